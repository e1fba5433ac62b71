"""The plot of an NPMLE, with the options of lifelines' Kaplan-Meier plot."""

from typing import Any

import numpy as np
import pandas as pd
from lifelines.plotting import add_at_risk_counts
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from torchic.fitters import drawing


def plot_npmle(
    fitter: Any,
    ax: Axes | None,
    cumulative: bool,
    *,
    label: Any = None,
    ci_show: bool | None = None,
    ci_alpha: float = 0.15,
    ci_only_lines: bool = False,
    ci_legend: bool = False,
    at_risk_counts: bool = False,
    show_censors: bool = False,
    censor_styles: dict[str, Any] | None = None,
    loc: slice | None = None,
    iloc: slice | None = None,
    logx: bool = False,
    legend: bool = True,
    **style: Any,
) -> Axes:
    if loc is not None and iloc is not None:
        raise ValueError("Give loc or iloc, not both.")

    def shown(frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.iloc[iloc] if iloc is not None else frame.loc[loc or slice(None)]
        return 1 - frame if cumulative else frame

    bounds, label = shown(fitter.survival_bounds_), fitter.label if label is None else label
    ax, times = drawing.axes(ax, style), bounds.index.to_numpy()
    colour = drawing.draw_steps(ax, times, bounds["upper"], bounds["lower"], label, **style)
    if ci_show is None:
        ci_show = fitter._has_greenwood_limits or "band" in fitter._fitted.notes
    if ci_show:
        lower, upper = shown(fitter.confidence_interval_).to_numpy().T
        mark: Artist
        if ci_only_lines:
            mark = ax.step(times, np.c_[lower, upper], where="post", c=colour, lw=1, alpha=0.6)[0]
        else:
            mark = drawing.draw_band(ax, times, lower, upper, colour, True, ci_alpha)
        if ci_legend:
            mark.set_label(drawing.text(f"{label}, {100 * (1 - fitter.alpha):g}% limits"))
    if show_censors:
        at = np.intersect1d(fitter.event_table.query("censored > 0").index, times)
        marks = {"marker": "+", "linestyle": "none", "color": colour} | (censor_styles or {})
        ax.plot(at, bounds["upper"].loc[at], **marks)
    if logx:
        ax.set_xscale("log")
    drawing.finish(ax, "time", "cumulative incidence" if cumulative else "survival", legend)
    if at_risk_counts:
        add_at_risk_counts(fitter, labels=[drawing.text(label)], ax=ax, fig=ax.figure)
    return ax
