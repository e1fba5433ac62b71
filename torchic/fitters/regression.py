"""What every regression fitter has: fits from a frame, estimates, predictions and plots."""

from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchic.fitters.base import Fitter
from torchic.fitters.lifelines_compat import RegressionCompat
from torchic.frames import estimates, fitting, outcomes, predictions
from torchic.frames.design import MAIN
from torchic.frames.reading import read_to_fit
from torchic.frames.record import Fit
from torchic.frames.report import Report
from torchic.frames.roles import Censoring, Roles
from torchic.frames.schema import Schema
from torchic.inputs import Inputs
from torchic.models import SurvivalModel
from torchic.plots import regression as plots
from torchic.solvers.problem import Solved


class Regression(Fitter, RegressionCompat):
    """A fitter with covariates. ``predict_survival_function`` describes what predictions take."""

    # Fitting

    def fit_interval_censoring(
        self,
        df: Any,
        lower_bound_col: Any,
        upper_bound_col: Any,
        *,
        formula: str | None = None,
        weights_col: Any = None,
        strata: Any = None,
        entry_col: Any = None,
        offset_col: Any = None,
        cluster_col: Any = None,
        id_col: Any = None,
        start_col: Any = None,
        stop_col: Any = None,
        robust: bool = False,
        show_progress: bool = False,
    ) -> Self:
        """Fit to the rows (lower, upper]; a missing end is censored, and equal ends are exact.

        ``formula`` is formulaic's: None takes every column without another role, and "1" none.
        ``strata`` names the columns whose levels get a baseline each. Weights are frequencies;
        ``robust`` or ``cluster_col`` gives the sandwich covariance, which suits sampling weights.

        With ``id_col``, ``start_col`` and ``stop_col``, a row is an episode: its covariates and
        offset hold on (start, stop], and all else belongs to its subject. The first start is the
        entry, and a subject's episodes must run on to its last finite bound.
        """
        return self._fit(
            df,
            "interval",
            (lower_bound_col, upper_bound_col),
            formula=formula,
            weights_col=weights_col,
            strata=strata,
            entry_col=entry_col,
            offset_col=offset_col,
            cluster_col=cluster_col,
            id_col=id_col,
            start_col=start_col,
            stop_col=stop_col,
            robust=robust,
            show_progress=show_progress,
        )

    def fit(self, df: Any, duration_col: Any, event_col: Any = None, **options: Any) -> Self:
        """Fit to right-censored durations, with the options of ``fit_interval_censoring``."""
        return self._fit(df, "right", (duration_col, event_col), **options)

    fit_right_censoring = fit

    def fit_left_censoring(
        self, df: Any, duration_col: Any, event_col: Any = None, **options: Any
    ) -> Self:
        """Fit to left-censored durations, with the options of ``fit_interval_censoring``."""
        return self._fit(df, "left", (duration_col, event_col), **options)

    def _fit(
        self,
        df: Any,
        censoring: Censoring,
        outcome: tuple[Any, Any],
        *,
        robust: bool = False,
        show_progress: bool = False,
        **columns: Any,
    ) -> Self:
        """``columns`` holds the formulas, and the columns of the roles."""
        formulas = self._take_formulas(columns)
        roles = Roles.from_keywords(censoring, outcome, columns)
        schema, inputs = read_to_fit(df, roles, formulas)
        return self._fit_inputs(schema, inputs, robust, show_progress)

    def _fit_inputs(
        self, schema: Schema, inputs: Inputs, robust: bool, show_progress: bool
    ) -> Self:
        model = self._new_model(schema)
        rows = model.checked_rows(inputs).for_fit()
        robust = bool(robust) or (rows.cluster is not None and not model.has_frailty)
        fit, solved = fitting.fitted(model, schema, rows, self.alpha, robust, show_progress)
        self._record = self._completed(fit, solved)
        if show_progress:
            print(f"Log-likelihood {fit.log_likelihood:.6f}, {fit.convergence}")
        return self

    def _take_formulas(self, keywords: dict[str, Any]) -> dict[str, str | None]:
        """The formula of each linear predictor, by its name, taken out of a fit's keywords."""
        return {MAIN: keywords.pop("formula", None)}

    def _new_model(self, schema: Schema) -> SurvivalModel:
        raise NotImplementedError

    def _completed(self, fit: Fit, solved: Solved) -> Fit:
        """The record, with whatever else this fitter works out at once."""
        return fit

    # Estimates

    @property
    def formula_(self) -> str | None:
        """The formula that predictions evaluate; None where they only look up columns."""
        return self.record_.schema.design.formula

    @property
    def params_(self) -> pd.Series:
        """The coefficients, then any parameters of the baseline."""
        return estimates.params(self.record_)

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """The covariance of ``params_``, from the source that ``print_summary`` names."""
        return estimates.variance_matrix(self.record_)

    @property
    def standard_errors_(self) -> pd.Series:
        """The roots of the diagonal of ``variance_matrix_``."""
        return estimates.standard_errors(self.record_)

    @property
    def confidence_intervals_(self) -> pd.DataFrame:
        """Normal limits about the estimate."""
        return estimates.confidence_intervals(self.record_)

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each of ``params_``, with its error, limits and test, in lifelines' columns."""
        return estimates.summary(self.record_)

    @property
    def bootstrap_params_(self) -> pd.DataFrame:
        """The estimates of the latest bootstrap's replicates that converged, one to a row."""
        return estimates.bootstrap_params(self.record_)

    def profile_intervals(self) -> pd.DataFrame:
        """Likelihood-ratio limits, ``lower`` and ``upper``, for each coefficient.

        They follow a skewed likelihood, as with few events. Under separation one is infinite.
        """
        return estimates.profile_intervals(self.record_)

    def print_summary(
        self, decimals: int = 4, style: str | None = None, columns: Any = None, **extra: Any
    ) -> None:
        """``style`` is "ascii" or "html"; by default, whichever suits. ``columns`` picks from
        ``summary``, and further keywords are added to the heading."""
        report = self._report(columns)
        report.heading |= {name: str(value) for name, value in extra.items()}
        report.show(decimals, style)

    def _repr_html_(self) -> str | None:
        return None if self._record is None else self._report(None).html(4)

    def _report(self, columns: Any) -> Report:
        return Report.of(self.record_, type(self).__name__, columns)

    # Predictions

    def predict_survival_function(
        self, df: Any, times: Any = None, *, within: str = "upper", conditional_after: Any = None
    ) -> pd.DataFrame:
        """Times by subjects. ``df`` needs the fit's covariate, offset and stratum columns.

        For a step baseline, ``within`` puts each mass at its interval's "upper" or "lower" end, or
        spreads it ("linear"). After a fit to episodes, a ``df`` of episodes gives a curve for each
        id, along its covariates. ``conditional_after`` is a time that the subjects are known to
        have survived, or one for each; times then count from it.
        """
        return np.exp(
            -predictions.cumulative_hazard(self.record_, df, times, within, conditional_after)
        )

    def predict_cumulative_hazard(
        self, df: Any, times: Any = None, *, within: str = "upper", conditional_after: Any = None
    ) -> pd.DataFrame:
        """-log of ``predict_survival_function``, with the same arguments."""
        return predictions.cumulative_hazard(self.record_, df, times, within, conditional_after)

    def predict_survival_interval(
        self, df: Any, times: Any = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Pointwise lower and upper confidence limits, each times by subjects.

        A step baseline has likelihood-ratio limits. If its fit is robust, pairwise or bootstrapped,
        this refits the replicates of the latest bootstrap instead, or 200 of its own.
        """
        return predictions.survival_interval(self.record_, df, times)

    def predict_percentile(
        self, df: Any, p: float = 0.5, *, within: str = "upper", conditional_after: Any = None
    ) -> pd.Series:
        """The time at which survival falls to ``p``."""
        return predictions.percentile(self.record_, df, p, within, conditional_after)

    def predict_percentile_interval(self, df: Any, p: float = 0.5) -> pd.DataFrame:
        """``predict_percentile`` as ``estimate``, with ``lower`` and ``upper`` confidence limits.

        A parametric fit's are normal in log time. A step baseline's are where the limits of the
        curve fall to ``p``, and infinite where one never does.
        """
        return predictions.percentile_interval(self.record_, df, p)

    def predict_median(
        self, df: Any, *, within: str = "upper", conditional_after: Any = None
    ) -> pd.Series:
        """The time at which survival falls to a half."""
        return self.predict_percentile(df, 0.5, within=within, conditional_after=conditional_after)

    def predict_linear(self, df: Any) -> pd.Series:
        """eta = (x - mean x) @ coef + offset, for each row, be it a subject or an episode."""
        return predictions.linear_predictor(self.record_, df)

    def score(self, df: Any, scoring_method: str = "log_likelihood") -> float:
        """The mean log-likelihood of the rows, or their "concordance_index"; higher is better."""
        return outcomes.score(self.record_, df, scoring_method)

    def compute_residuals(self, df: Any, kind: str) -> pd.DataFrame:
        """For the rows of ``df``, or the fitted rows if it is None.

        "cox_snell_interval" is the cumulative hazard at each end (columns ``lower`` and ``upper``),
        "cox_snell" its conditional mean, and "martingale" one minus that; "deviance" is the signed
        root of twice the log-likelihood that the row could gain.
        """
        return outcomes.residual_frame(self.record_, df, kind)

    # Plots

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
        return plots.plot_estimates(self.record_, columns, ax, hazard_ratios, style)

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
        return plots.plot_survival(self.record_, df, ax, times, ci_show, style)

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
        return plots.plot_partial_effects(
            self.record_, covariates, values, plot_baseline, ax, times, y, style
        )

    plot_covariate_groups = plot_partial_effects_on_outcome  # its former name in lifelines
