"""Probabilities of causes or states, stacked on one another."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from torchic.errors import DataError
from torchic.frames.curves import as_times, survived_times
from torchic.frames.reading import Table
from torchic.frames.record import Fit
from torchic.frames.transitions import model_of
from torchic.models.transitions import Probability
from torchic.plots import drawing
from torchic.plots.time_axis import span_of_fit

POINTS = 200  # of a smooth curve
OPACITY = 0.75
HATCHES = (None, "..", "xx")  # for each round of the colours


def plot_stack(
    curves: pd.DataFrame,
    ax: Axes | None,
    style: dict[str, Any],
    *,
    names: tuple[str, str],
    steps: bool = False,
) -> Axes:
    """An area for each column of ``curves``, the first at the bottom. ``names`` are the axes'."""
    ax = drawing.axes(ax, style)
    times = curves.index.to_numpy()
    tops = curves.cumsum(axis=1).to_numpy().T
    bottoms = tops - curves.to_numpy().T
    for k in reversed(range(len(tops))):  # so that the legend has the order of the areas
        rounds, place = divmod(k, len(drawing.PALETTE))
        own: dict[str, Any] = {
            "facecolor": drawing.PALETTE[place],
            "edgecolor": "white",
            "linewidth": 0.5,
            "hatch": HATCHES[rounds % len(HATCHES)],
            "alpha": OPACITY,
            "step": "post" if steps else None,
            "label": drawing.text(curves.columns[k]),
        }
        area = ax.fill_between(times, bottoms[k], tops[k], **own | style)
        area.sticky_edges.x[:] = [times[0], times[-1]]
        area.sticky_edges.y[:] = [0, 1]
    return drawing.finish(ax, *names)


def plot_courses(
    fit: Fit,
    probabilities: Mapping[Any, Probability],
    df: Any,
    ax: Axes | None,
    times: Any,
    conditional_after: Any,
    quantity: str,
    style: dict[str, Any],
) -> Axes:
    """For the one subject of ``df``, or for the mean subject. Time is on the fit's own scale."""
    subjects = fit.mean_subjects() if df is None else Table.to_predict(df, fit.schema).subjects()
    if len(subjects) != 1:
        raise DataError(
            f"A stacked plot is of one subject, and there are {len(subjects)}; give df with a "
            "single row, which names any stratum."
        )
    since = survived_times(0.0 if conditional_after is None else conditional_after, 1)
    start = float(since)
    if times is None:
        span = span_of_fit(fit.kept_rows, fit.timeline)
        last = min(span.greatest, fit.timeline[-1])
        grid = (last - start if last > start else start) * np.linspace(0, 1, POINTS) ** 1.5
    else:
        grid = np.sort(as_times(times))

    model = model_of(fit)
    courses = model.courses(subjects, since)
    curves = {
        label: model.probabilities(which, courses, torch.from_numpy(grid))[0, 0].numpy()
        for label, which in probabilities.items()
    }
    if start > 0:
        quantity += f", given no event by {start:g}"
    return plot_stack(pd.DataFrame(curves, start + grid), ax, style, names=("time", quantity))
