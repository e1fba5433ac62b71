"""The clusters' effects under a shared frailty."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchic.frames import frailty
from torchic.frames.record import regression_record
from torchic.hosts import isolated
from torchic.plots import drawing

MOST_LABELS = 30


@isolated
def frailty_plot(fitter: Any, *, ax: Axes | None = None) -> Axes:
    """Each cluster's posterior mean effect, in rising order, with its posterior limits."""
    fit = regression_record(fitter, "frailty_plot")
    law = frailty.model_of(fit).form.frailty
    assert law is not None
    table = frailty.effects(fit).sort_values("frailty", kind="stable")
    ranks = np.arange(1, len(table) + 1)
    is_labelled = len(table) <= MOST_LABELS

    ax = drawing.axes(ax)
    colour = drawing.PALETTE[0]
    ax.axhline(law.neutral, color="black", linewidth=0.8, linestyle=":")
    limits = f"{fit.level} posterior limits"
    bars = table[["lower", "upper"]].assign(gap=np.nan).to_numpy().ravel()
    ax.plot(ranks.repeat(3), bars, color=colour, alpha=0.35, label=limits)
    size = 5 if is_labelled else 2.5
    ax.plot(ranks, table["frailty"], "o", color=colour, markersize=size, label="posterior mean")
    if law.neutral == 1:  # a ratio
        ax.set_yscale("log")
    if is_labelled:
        ax.set_xticks(ranks, [drawing.text(label) for label in table.index], rotation=90)
    cluster = table.index.name if is_labelled else f"{table.index.name}, by rank"
    return drawing.finish(ax, cluster, f"frailty ({law.in_words})")
