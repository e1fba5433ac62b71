"""A regression's own plots: its estimates, and its curves. Each takes and returns ``ax``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from torchic import limits
from torchic.errors import DataError, check_choice, listing
from torchic.frames import curve_limits, estimates
from torchic.frames.curves import as_times
from torchic.frames.design import MAIN
from torchic.frames.reading import Table
from torchic.frames.record import Fit
from torchic.frames.report import shifts_location
from torchic.models.semiparametric import StepModel
from torchic.plots import drawing, legends
from torchic.plots.time_axis import Span, band_times, smooth_times, span_of_fit
from torchic.rows import Subjects

EFFECTS = {"ph": "hazard ratio", "po": "odds ratio of survival", "aft": "time ratio"}
QUANTITIES = {"survival_function": "survival", "cumulative_hazard": "cumulative hazard"}
LARGEST_LOG_RATIO = 100.0  # a log axis cannot place its ticks much beyond this
MOST_BANDS = 6  # that are drawn unasked

Style = dict[str, Any]  # matplotlib's keywords for a line


@dataclass(frozen=True)
class Lines:
    """What to draw for each subject: the quantity ``y``, at ``times`` or at those that suit."""

    subjects: Subjects
    labels: Sequence[object]
    times: Any
    y: str = "survival_function"
    with_limits: bool = False
    with_boxes: bool = True  # where a step baseline leaves the curve undetermined


def plot_estimates(fit: Fit, columns: Any, ax: Axes | None, as_ratios: bool, style: Style) -> Axes:
    known = fit.parameter_names
    if columns is None:
        names = fit.schema.design.names or list(known)
    else:
        names = [columns] if isinstance(columns, str) else list(columns)
    if unknown := [name for name in names if name not in known]:
        raise DataError(f"The fit has no {listing(unknown)}; it has {listing(known, 20)}.")

    ax = drawing.axes(ax, style)
    table = estimates.confidence_intervals(fit).set_axis(["lower", "upper"], axis=1)
    table["estimate"] = estimates.params(fit)
    _draw_estimates(ax, table.loc[names], as_ratios, style)
    effects = known[fit.schema.design.places.get(MAIN, slice(fit.model.n_features))]
    if set(names) <= set(effects) and not shifts_location(fit):
        quantity = ("" if as_ratios else "log ") + EFFECTS[fit.model.link]
    else:
        quantity = "exponential of the estimate" if as_ratios else "estimate"
    return drawing.finish(ax, f"{quantity} ({fit.level} CI)", "")


def plot_survival(
    fit: Fit, df: Any, ax: Axes | None, times: Any, ci_show: bool | None, style: Style
) -> Axes:
    title = None
    if df is None:
        subjects = fit.mean_subjects()
        labels = _mean_labels(fit)
    else:
        table = Table.to_predict(df, fit.schema)
        subjects = table.subjects()
        index = table.df.index
        covariates = {name: table.column(name) for name in fit.schema.subject_columns}
        labels = legends.row_labels(index, covariates)
        title = ", ".join(str(name) for name in index.names if name is not None) or None
    if ci_show is None:
        ci_show = not isinstance(fit.model, StepModel) and len(labels) <= MOST_BANDS
    ax = drawing.axes(ax, style)
    _draw_lines(ax, fit, Lines(subjects, labels, times, with_limits=ci_show), style)
    return drawing.finish(ax, "time", "survival", title=title)


def plot_partial_effects(
    fit: Fit,
    covariates: Any,
    values: Any,
    plot_baseline: bool,
    ax: Axes | None,
    times: Any,
    y: str,
    style: Style,
) -> Axes:
    check_choice("y", y, QUANTITIES)
    covariates = list(covariates) if isinstance(covariates, list | tuple) else [covariates]
    covariates = [fit.schema.own_name(name) for name in covariates]
    settings = np.array(values, dtype=object).reshape(-1, len(covariates))
    x = _design_with(fit, pd.DataFrame(settings, columns=covariates))
    names = [
        ", ".join(f"{name}={value}" for name, value in zip(covariates, row, strict=True))
        for row in settings
    ]

    ax = drawing.axes(ax, style)
    means = fit.mean_subjects()
    for code, stratum in enumerate(_mean_labels(fit)):
        labels = names if means.strata is None else [f"{name}; {stratum}" for name in names]
        subjects = replace(means.select(torch.full([len(x)], code)), x=x)
        _draw_lines(ax, fit, Lines(subjects, labels, times, y), style)
    if plot_baseline:
        baseline = Lines(means, _mean_labels(fit), times, y, with_boxes=False)
        _draw_lines(ax, fit, baseline, {"color": "black", "linestyle": ":"})
    return drawing.finish(ax, "time", QUANTITIES[y])


def _design_with(fit: Fit, settings: pd.DataFrame) -> torch.Tensor:
    """The mean subject's design [K, p], with the columns of ``settings`` at each of its K rows."""
    design = fit.schema.design
    if unknown := [name for name in settings.columns if name not in design.variables]:
        raise DataError(f"No covariate {listing(unknown)} among {listing(design.variables, 20)}.")
    rest = {name: value for name, value in design.typical.items() if name not in settings.columns}
    frame = settings.infer_objects().join(pd.DataFrame(rest, settings.index))
    varies = [bool(set(read) & set(settings.columns)) for read in design.sources]
    return torch.from_numpy(design.apply(frame)).where(torch.tensor(varies), fit.model.x_mean)


def _mean_labels(fit: Fit) -> list[Any]:
    if fit.schema.strata.count > 1:
        return fit.schema.strata.descriptions
    return ["mean subject" if fit.model.n_features else "fit"]


def _log_survival(
    fit: Fit, subjects: Subjects, times: np.ndarray, within: str = "upper"
) -> np.ndarray:
    limits.check_prediction(len(subjects), len(times))
    _, log_survival = fit.model.curves(subjects, within).log_tails(torch.from_numpy(times)[None])
    return log_survival.numpy()


def _times_to_draw(fit: Fit, lines: Lines) -> tuple[np.ndarray, Span]:
    if lines.times is not None:
        return np.sort(as_times(lines.times)), Span()
    times = fit.timeline
    span = span_of_fit(fit.kept_rows, times)
    if isinstance(fit.model, StepModel):
        return band_times(times, fit.rows) if lines.with_limits else times, span

    def survival(at: np.ndarray) -> np.ndarray:
        return np.exp(_log_survival(fit, lines.subjects, at))

    return smooth_times(
        span, times[-1], survival, times[0] if fit.model.on_real_line else None
    ), span


def _draw_lines(ax: Axes, fit: Fit, lines: Lines, style: Style) -> None:
    steps = isinstance(fit.model, StepModel)
    times, span = _times_to_draw(fit, lines)
    transform = np.exp if lines.y == "survival_function" else np.negative
    curves = boxes = transform(_log_survival(fit, lines.subjects, times))
    if steps and lines.with_boxes:
        boxes = transform(_log_survival(fit, lines.subjects, times, "lower"))
    band = None
    if lines.with_limits:
        band = curve_limits.survival_limits(fit, lines.subjects, torch.from_numpy(times))

    style = ({} if steps else {"drawstyle": "default"}) | style
    given_label = style.pop("label", None)
    name = drawing.limits_name(fit.alpha)
    with drawing.showing(ax, span):
        for k, own_label in enumerate(lines.labels):
            label = own_label if given_label is None else given_label
            colour = drawing.draw_steps(ax, times, curves[k], boxes[k], label, **style)
            if band is not None:
                lower, upper = (limit[k].numpy() for limit in band)
                if steps:
                    lower = drawing.lower_limit_between(lower, curves[k], boxes[k])
                drawing.draw_band(ax, times, lower, upper, colour, steps=steps, name=name)


def _draw_estimates(ax: Axes, table: pd.DataFrame, as_ratios: bool, style: Style) -> None:
    """A row for each ``estimate``, from ``lower`` to ``upper``. Limits that no axis can hold are a
    dotted line right across, since a point alone would look exact."""
    places = np.arange(len(table))[::-1]
    if as_ratios:
        table = np.exp(table.where(table.abs() < LARGEST_LOG_RATIO))
    table = table.where(np.isfinite(table))
    errors = [table["estimate"] - table["lower"], table["upper"] - table["estimate"]]
    style = {"color": drawing.pick_colour(ax, style), "fmt": "s", "capsize": 3} | style
    ax.errorbar(table["estimate"].to_numpy(), places, xerr=np.array(errors), **style)
    for place in places[table.isna().any(axis=1)]:
        ax.axhline(place, color=style["color"], linestyle=":")
    ax.axvline(int(as_ratios), color="grey", linestyle="--", linewidth=1)
    ax.set_xscale("log" if as_ratios else "linear")
    ax.set_yticks(places, [drawing.text(name) for name in table.index])
    ax.set_ylim(-0.7, len(table) - 0.3)
