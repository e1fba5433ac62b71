"""The plots of an NPMLE, with the options of lifelines' Kaplan-Meier plots."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from torchic.frames import npmle
from torchic.frames.record import Band, Fit
from torchic.plots import drawing
from torchic.plots.at_risk import draw_at_risk_counts
from torchic.plots.time_axis import Span, span_of_fit


def plot_npmle(
    fit: Fit,
    own_label: object,
    ax: Axes | None,
    cumulative: bool,
    *,
    label: Any = None,
    ci_show: bool | None = None,
    ci_alpha: float = drawing.BAND_OPACITY,
    ci_only_lines: bool = False,
    ci_legend: bool = False,
    at_risk_counts: bool = False,
    show_censors: bool = False,
    censor_styles: dict[str, Any] | None = None,
    loc: slice | None = None,
    iloc: slice | None = None,
    legend: bool = True,
    **style: Any,
) -> Axes:
    with_limits = ci_show is None or ci_show
    label = own_label if label is None else label
    survival = npmle.survival_bounds(fit)
    if with_limits:
        survival = _with_limits(survival, npmle.band(fit))
    survival = _sliced(survival, loc, iloc)
    shown = 1 - survival if cumulative else survival
    times = shown.index.to_numpy()

    ax = drawing.axes(ax, style)
    with drawing.showing(ax, _span(fit)):
        colour = drawing.draw_steps(ax, times, shown["upper"], shown["lower"], label, **style)
        if with_limits:
            name = drawing.limits_name(fit.alpha)
            mark = _draw_limits(ax, shown, colour, name, ci_alpha, ci_only_lines)
            if ci_legend:
                mark.set_label(drawing.text(f"{label}, {name}"))
        if show_censors:
            heights = _at_censored_times(shown["upper"], npmle.event_table(fit))
            _mark_censored(ax, heights, colour, censor_styles)
    drawing.finish(ax, "time", "cumulative incidence" if cumulative else "survival", legend)
    if at_risk_counts:
        draw_at_risk_counts(ax, [npmle.event_table(fit)], [drawing.text(label)])
    return ax


def plot_loglogs(
    fit: Fit,
    own_label: object,
    loc: slice | None = None,
    iloc: slice | None = None,
    show_censors: bool = False,
    censor_styles: dict[str, Any] | None = None,
    ax: Axes | None = None,
    *,
    label: Any = None,
    legend: bool = True,
    **style: Any,
) -> Axes:
    """log(-log S) against log t, where both are finite. ``style`` goes to pandas' ``plot``."""
    survival = _sliced(npmle.survival_bounds(fit), loc, iloc)["upper"]
    survival = survival[(survival.index > 0) & _span(fit).holds(survival.index.to_numpy())]
    levels = np.log(-np.log(survival.where((survival > 0) & (survival < 1))))

    ax = drawing.axes(ax, style)
    colour = drawing.pick_colour(ax, style)
    name = drawing.text(own_label if label is None else label)
    if len(levels):
        style = {"drawstyle": "steps-post"} | style
        levels.rename(np.log).plot(ax=ax, color=colour, label=name, **style)
    if show_censors:
        heights = _at_censored_times(levels, npmle.event_table(fit)).rename(np.log)
        _mark_censored(ax, heights, colour, censor_styles)
    return drawing.finish(ax, "log time", "log cumulative hazard", legend)


def _span(fit: Fit) -> Span:
    """A timeline that the user chose is shown whole."""
    rows = fit.kept_rows
    timeline = fit.timeline
    if rows is not None and not np.isin(timeline[timeline != 0], fit.event_times).all():
        return Span()
    return span_of_fit(rows, timeline)


def _sliced(frame: pd.DataFrame, loc: slice | None, iloc: slice | None) -> pd.DataFrame:
    if loc is not None and iloc is not None:
        raise ValueError("Give loc or iloc, not both.")
    return frame.iloc[iloc] if iloc is not None else frame.loc[loc or slice(None)]


def _with_limits(bounds: pd.DataFrame, band: Band) -> pd.DataFrame:
    """Adds the limits that hold from each time to the next."""
    between = drawing.lower_limit_between(band.lower, *bounds[["upper", "lower"]].to_numpy().T)
    return bounds.assign(lower_limit=between, upper_limit=band.upper)


def _draw_limits(
    ax: Axes, shown: pd.DataFrame, colour: Any, name: str, opacity: float, only_lines: bool
) -> Artist:
    times = shown.index.to_numpy()
    lower, upper = shown[["lower_limit", "upper_limit"]].to_numpy().T
    if only_lines:
        return ax.step(times, np.c_[lower, upper], where="post", c=colour, lw=1, alpha=0.6)[0]
    return drawing.draw_band(
        ax, times, lower, upper, colour, steps=True, name=name, opacity=opacity
    )


def _at_censored_times(curve: pd.Series, event_table: pd.DataFrame) -> pd.Series:
    return curve[curve.index.isin(event_table.index[event_table["censored"] > 0])]


def _mark_censored(ax: Axes, heights: pd.Series, colour: Any, style: dict[str, Any] | None) -> None:
    marks = {"marker": "+", "linestyle": "none", "color": colour} | (style or {})
    ax.plot(heights.index.to_numpy(), heights.to_numpy(), **marks)
