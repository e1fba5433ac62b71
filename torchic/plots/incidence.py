"""The NPMLE of cumulative incidence, stacked or as a curve for each cause."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchic.frames.incidence import incidence
from torchic.frames.record import Fit
from torchic.plots import drawing
from torchic.plots.stacked import plot_stack
from torchic.plots.time_axis import span_of_fit

AXES = ("time", "cumulative incidence")
OVERHANG = 0.03  # of the axis, beyond the last time, so that the last step shows


def plot_stacked_steps(fit: Fit, ax: Axes | None, style: dict[str, Any]) -> Axes:
    times = fit.timeline
    times = times[np.abs(times) <= span_of_fit(fit.kept_rows, times).greatest]
    times = np.append(times, times[-1] + OVERHANG * (times[-1] - times[0] or 1))
    return plot_stack(incidence(fit, times), ax, style, names=AXES, steps=True)


def plot_steps(
    fit: Fit, band: tuple[pd.DataFrame, pd.DataFrame] | None, ax: Axes | None, style: dict[str, Any]
) -> Axes:
    """``band`` holds the lower and the upper limits along the timeline."""
    ax = drawing.axes(ax, style)
    times = fit.timeline
    latest = incidence(fit, times)
    earliest = incidence(fit, times, "lower")
    name = drawing.limits_name(fit.alpha)
    with drawing.showing(ax, span_of_fit(fit.kept_rows, times)):
        for k, cause in enumerate(latest.columns):
            curve = latest.iloc[:, k].to_numpy()
            other = earliest.iloc[:, k].to_numpy()
            colour = drawing.draw_steps(ax, times, curve, other, cause, **style)
            if band is not None:
                lower, upper = (limit.iloc[:, k].to_numpy() for limit in band)
                upper = 1 - drawing.lower_limit_between(1 - upper, 1 - curve, 1 - other)
                drawing.draw_band(ax, times, lower, upper, colour, steps=True, name=name)
    return drawing.finish(ax, *AXES)
