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
from torchic.fitters import drawing
from torchic.fitters.frames import as_times
from torchic.fitters.prediction import Predictions
from torchic.models.semiparametric import StepModel
from torchic.rows import Subjects

EFFECTS = {"ph": "hazard ratio", "po": "odds ratio of survival", "aft": "time ratio"}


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
        ax, places = drawing.axes(ax, style), np.arange(len(names))[::-1]
        style = {"color": drawing.pick_colour(ax, style), "fmt": "s", "capsize": 3} | style
        table = self.summary.loc[names].to_numpy().T
        centre, low, high = table[[1, 5, 6]] if hazard_ratios else table[[0, 3, 4]]
        ax.errorbar(centre, places, xerr=[centre - low, high - centre], **style)
        ax.axvline(int(hazard_ratios), color="grey", linestyle="--", linewidth=1)
        ax.set_xscale("log" if hazard_ratios else "linear")
        ax.set_yticks(places, [drawing.text(name) for name in names])
        effect = ("" if hazard_ratios else "log ") + EFFECTS[self.model_.link]
        ax.set_ylim(-0.7, len(names) - 0.3)
        return drawing.finish(
            ax,
            f"{effect} ({100 * (1 - self.alpha):g}% CI)",
            "",
        )

    def plot_survival_function(
        self,
        df: Any = None,
        ax: Axes | None = None,
        *,
        times: Any = None,
        ci_show: bool | None = None,
        **style: Any,
    ) -> Axes:
        """A curve for each row of ``df``, labelled by its index; by default the mean subject's, in
        each stratum. Bands are shown by default for a parametric fit of a few curves."""
        if df is None:
            subjects, labels = self._mean_subjects()
        else:
            subjects, _, index = self._cross(df, [])
            labels = list(index)
        return self._draw(
            drawing.axes(ax, style), subjects, labels, times, ci_show, "survival_function", style
        )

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
        check_choice("y", y, ("survival_function", "cumulative_hazard"))
        coding = self._fitted.schema.coding
        covariates = list(covariates) if isinstance(covariates, list | tuple) else [covariates]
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
            self._draw(
                ax,
                means,
                strata,
                times,
                False,
                y,
                {"color": "black", "linestyle": ":"},
                boxes=False,
            )
        return ax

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
    ) -> Axes:
        steps = isinstance(self.model_, StepModel)
        grid = self.timeline if steps else np.linspace(0, self.timeline[-1], 300)
        grid = grid if times is None else np.sort(as_times(times))
        limits.check_prediction(len(subjects), len(grid))

        def curves(within: str) -> np.ndarray:
            log_survival = self.model_._curves(subjects, within).log_tails(
                torch.from_numpy(grid)[None]
            )[1]
            return (log_survival.exp() if y == "survival_function" else -log_survival).numpy()

        main, other = curves("upper"), curves("lower" if steps and boxes else "upper")
        ci_show = not steps and len(labels) <= 6 if ci_show is None else ci_show
        band = self._survival_limits(subjects, grid) if ci_show else None
        style = ({} if steps else {"drawstyle": "default"}) | style
        given = style.pop("label", None)
        for k, label in enumerate(labels):
            colour = drawing.draw_steps(
                ax, grid, main[k], other[k], label if given is None else given, **style
            )
            if band is not None:
                drawing.draw_band(ax, grid, band[0][k], band[1][k], colour, steps)
        return drawing.finish(
            ax, "time", "survival" if y == "survival_function" else "cumulative hazard"
        )
