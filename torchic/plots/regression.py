"""A regression's plots. Each takes and returns ``ax``."""

from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from torchic import limits
from torchic.errors import DataError, check_choice, listing
from torchic.frames import columns
from torchic.frames.curves import as_times
from torchic.frames.predictions import Predictions
from torchic.frames.schema import Schema
from torchic.models.semiparametric import StepModel
from torchic.plots import drawing, legends
from torchic.plots.time_axis import Span, band_times, smooth_times, span_of_fit
from torchic.rows import Subjects

EFFECTS = {"ph": "hazard ratio", "po": "odds ratio of survival", "aft": "time ratio"}
QUANTITIES = {"survival_function": "survival", "cumulative_hazard": "cumulative hazard"}
LARGEST_LOG_RATIO = 100.0  # a log axis cannot place its ticks much beyond this


class Plots(Predictions):
    def plot(
        self,
        columns: Any = None,
        ax: Axes | None = None,
        *,
        hazard_ratios: bool = False,
        **style: Any,
    ) -> Axes:
        """The coefficients, or the parameters named in ``columns``, with confidence limits.

        ``hazard_ratios`` draws exp(coef), on a log axis.
        """
        names = self._fitted.schema.coding.names or list(self.params_.index)
        names = (
            names if columns is None else [columns] if isinstance(columns, str) else list(columns)
        )
        if unknown := [name for name in names if name not in self.params_.index]:
            raise DataError(
                f"The fit has no {listing(unknown)}; it has {listing(self.params_.index, 20)}."
            )
        ax = drawing.axes(ax, style)
        table = self.confidence_intervals_.loc[names].set_axis(["lower", "upper"], axis=1)
        _draw_estimates(ax, table.assign(estimate=self.params_), hazard_ratios, style)
        if set(names) <= set(self._fitted.schema.coding.names):
            effect = ("" if hazard_ratios else "log ") + EFFECTS[self.model_.link]
        else:
            effect = "exponential of the estimate" if hazard_ratios else "estimate"
        return drawing.finish(ax, f"{effect} ({100 * (1 - self.alpha):g}% CI)", "")

    def plot_survival_function(
        self,
        df: Any = None,
        ax: Axes | None = None,
        *,
        times: Any = None,
        ci_show: bool | None = None,
        **style: Any,
    ) -> Axes:
        """A curve for each row of ``df``; by default the mean subject's, in each stratum.

        Curves are labelled by the covariates that differ, unless the index is named or holds
        words. Bands are shown by default for a parametric fit of a few curves.
        """
        if df is None:
            subjects, labels = self._mean_subjects()
            title = None
        else:
            df = self._fitted.schema.to_predict(df)
            subjects, _, index = self._cross(df, [])
            labels = legends.row_labels(index, _covariates(self._fitted.schema, df))
            title = ", ".join(str(name) for name in index.names if name is not None) or None
        ax = drawing.axes(ax, style)
        self._draw(ax, subjects, labels, times, ci_show, "survival_function", style)
        return drawing.finish(ax, "time", "survival", title=title)

    def plot_partial_effects_on_outcome(
        self,
        covariates: Any,
        values: Any,
        plot_baseline: bool = True,
        ax: Axes | None = None,
        times: Any = None,
        y: str = "survival_function",
        **style: Any,
    ) -> Axes:
        """Curves as ``covariates`` (columns of the frame) take each of ``values``.

        The design's other columns stay at their means. A column that interacts with these takes its
        median, or its commonest level. The baseline is the mean subject. A stratified fit is drawn
        for each stratum.
        """
        check_choice("y", y, QUANTITIES)
        coding = self._fitted.schema.coding
        covariates = list(covariates) if isinstance(covariates, list | tuple) else [covariates]
        covariates = [self._fitted.schema.own_name(name) for name in covariates]
        if unknown := [name for name in covariates if name not in coding.variables]:
            raise DataError(
                f"No covariate {listing(unknown)} among {listing(coding.variables, 20)}."
            )
        grid = pd.DataFrame(
            np.array(values, dtype=object).reshape(-1, len(covariates)), columns=covariates
        )
        varied = [bool(set(read) & set(covariates)) for read in coding.sources]
        rest = {name: value for name, value in coding.typical.items() if name not in covariates}
        design = coding.apply(grid.infer_objects().join(pd.DataFrame(rest, grid.index)))
        x = torch.from_numpy(design).where(torch.tensor(varied), self.model_.x_mean)
        settings = [
            ", ".join(f"{n}={v}" for n, v in zip(covariates, row, strict=True))
            for row in grid.to_numpy()
        ]
        ax, (means, strata) = drawing.axes(ax, style), self._mean_subjects()
        for code, stratum in enumerate(strata):
            labels = (
                settings if means.strata is None else [f"{label}; {stratum}" for label in settings]
            )
            subjects = replace(means.map(itemgetter([code] * len(x))), x=x)
            self._draw(ax, subjects, labels, times, False, y, style)
        if plot_baseline:
            dotted = {"color": "black", "linestyle": ":"}
            self._draw(ax, means, strata, times, False, y, dotted, boxes=False)
        return drawing.finish(ax, "time", QUANTITIES[y])

    plot_covariate_groups = plot_partial_effects_on_outcome  # its former name in lifelines

    def _mean_subjects(self) -> tuple[Subjects, list[Any]]:
        schema, subjects = self._fitted.schema, self._fitted.mean_subjects()
        if schema.n_strata == 1:
            return subjects, ["mean subject" if subjects.x.shape[1] else "fit"]
        return subjects, [schema.describe_stratum(k) for k in range(schema.n_strata)]

    @torch.no_grad()
    def _draw(
        self,
        ax: Axes,
        subjects: Subjects,
        labels: list[Any],
        times: Any,
        ci_show: bool | None,
        y: str,
        style: dict[str, Any],
        boxes: bool = True,
    ) -> None:
        steps = isinstance(self.model_, StepModel)
        ci_show = not steps and len(labels) <= 6 if ci_show is None else ci_show

        def log_survival(at: np.ndarray, within: str = "upper") -> np.ndarray:
            limits.check_prediction(len(subjects), len(at))
            curves = self.model_.curves(subjects, within)
            return curves.log_tails(torch.from_numpy(at)[None])[1].numpy()

        if times is not None:
            span = Span()
            grid = np.sort(as_times(times))
        else:
            grid = self.timeline
            span = span_of_fit(self._fitted.kept_rows, grid)
            if not steps:
                grid = smooth_times(span, grid[-1], lambda at: np.exp(log_survival(at)))
            elif ci_show:
                grid = band_times(grid, self._fitted.rows)
        transform = np.exp if y == "survival_function" else np.negative
        main = transform(log_survival(grid))
        other = transform(log_survival(grid, "lower")) if steps and boxes else main

        band = self._survival_limits(subjects, grid) if ci_show else None
        name = drawing.limits_name(self.alpha)
        style = ({} if steps else {"drawstyle": "default"}) | style
        given = style.pop("label", None)
        with drawing.showing(ax, span):
            for k, own_label in enumerate(labels):
                label = own_label if given is None else given
                colour = drawing.draw_steps(ax, grid, main[k], other[k], label, **style)
                if band is not None:
                    lower, upper = (limit[k].numpy() for limit in band)
                    if steps:
                        lower = drawing.lower_limit_between(lower, main[k], other[k])
                    drawing.draw_band(ax, grid, lower, upper, colour, steps=steps, name=name)


def _covariates(schema: Schema, df: pd.DataFrame) -> dict[Any, pd.Series]:
    """The columns on which a curve depends."""
    names = [*schema.coding.variables, *schema.strata, schema.offset]
    return {name: columns.column(df, name) for name in names if name is not None}


def _draw_estimates(ax: Axes, table: pd.DataFrame, as_ratios: bool, style: dict[str, Any]) -> None:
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
