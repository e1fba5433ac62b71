"""The NPMLE, as a lifelines univariate fitter."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchic.fitters.base import Fitter
from torchic.fitters.lifelines_compat import UnivariateCompat
from torchic.frames import fitting, loose, npmle
from torchic.frames.curves import as_times
from torchic.frames.record import Memo
from torchic.frames.roles import Censoring
from torchic.models import NPMLE
from torchic.models.semiparametric import check_step_options
from torchic.plots import npmle as plots
from torchic.rows import Rows


class TurnbullFitter(Fitter, UnivariateCompat):
    """Turnbull's estimator of a survival curve; on right-censored data, Kaplan-Meier.

    >>> fit = TurnbullFitter().fit_interval_censoring([0, 1, 1], [1, 2, 2])
    >>> fit.turnbull_intervals_.round(3)
       lower  upper   mass
    0    0.0    1.0  0.333
    1    1.0    2.0  0.667
    """

    model_class = NPMLE

    def __init__(self, closed: str = "right", alpha: float = 0.05, label: Any = None) -> None:
        super().__init__(alpha)
        check_step_options(closed=closed)
        self.closed = closed
        self._given_label = label

    def options(self) -> dict[str, Any]:
        return {"closed": self.closed, "alpha": self.alpha, "label": self._given_label}

    def fit_interval_censoring(
        self,
        lower_bound: Any,
        upper_bound: Any,
        *,
        weights: Any = None,
        entry: Any = None,
        timeline: Any = None,
        label: Any = None,
    ) -> Self:
        """Rows go by position. ``timeline`` sets the times of the frames; by default, every end.

        A subject is known to be event-free at its ``entry``, and is at risk only after it.
        """
        outcome = {"lower_bound": lower_bound, "upper_bound": upper_bound}
        return self._fit("interval", outcome, weights, entry, timeline, label)

    def fit(
        self,
        durations: Any,
        event_observed: Any = None,
        timeline: Any = None,
        entry: Any = None,
        label: Any = None,
        *,
        weights: Any = None,
    ) -> Self:
        """Right-censored durations, as in lifelines."""
        outcome = {"durations": durations, "event_observed": event_observed}
        return self._fit("right", outcome, weights, entry, timeline, label)

    def fit_left_censoring(
        self,
        durations: Any,
        event_observed: Any = None,
        timeline: Any = None,
        entry: Any = None,
        label: Any = None,
        *,
        weights: Any = None,
    ) -> Self:
        """Left-censored durations, as in lifelines."""
        outcome = {"durations": durations, "event_observed": event_observed}
        return self._fit("left", outcome, weights, entry, timeline, label)

    def _fit(
        self,
        censoring: Censoring,
        outcome: dict[str, Any],
        weights: Any,
        entry: Any,
        timeline: Any,
        label: Hashable,
    ) -> Self:
        schema, inputs = loose.read_to_fit(censoring, outcome, weights=weights, entry=entry)
        times = None if timeline is None else np.unique(as_times(timeline))
        model = NPMLE(schema.roles.closed_side(self.closed))
        rows = model.checked_rows(inputs).with_weight().for_fit()
        fit, _ = fitting.fitted(model, schema, rows, self.alpha)
        self._record = replace(fit, label=label, memo=Memo(timeline=times))
        return self

    @property
    def label(self) -> Any:
        """The curve's name, in frames and legends."""
        if self._record is not None and self._record.label is not None:
            return self._record.label
        return "NPMLE_estimate" if self._given_label is None else self._given_label

    @property
    def turnbull_intervals_(self) -> pd.DataFrame:
        """The intervals with mass."""
        return npmle.turnbull_intervals(self.record_)

    @property
    def survival_function_(self) -> pd.DataFrame:
        """Right-continuous, with each mass at its interval's upper end."""
        fit = self.record_
        return npmle.along_timeline(fit, {self.label: npmle.survival(fit, fit.timeline)})

    @property
    def cumulative_density_(self) -> pd.DataFrame:
        """One less ``survival_function_``."""
        return 1 - self.survival_function_

    @property
    def survival_bounds_(self) -> pd.DataFrame:
        """The curves with every mass at its interval's lower, and at its upper end."""
        return npmle.survival_bounds(self.record_)

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """Pointwise limits: Greenwood's on right-censored data, else the likelihood ratio's. After
        ``bootstrap``, they come from its replicates."""
        band = npmle.band(self.record_)
        level = f"{1 - self.alpha:g}"
        lower = f"{self.label}_lower_{level}"
        upper = f"{self.label}_upper_{level}"
        return npmle.along_timeline(self.record_, {lower: band.lower, upper: band.upper})

    @property
    def confidence_interval_survival_function_(self) -> pd.DataFrame:
        """The same as ``confidence_interval_``."""
        return self.confidence_interval_

    @property
    def confidence_interval_cumulative_density_(self) -> pd.DataFrame:
        """The limits of ``cumulative_density_``."""
        limits = self.confidence_interval_
        return pd.DataFrame(1 - limits.to_numpy()[:, ::-1], limits.index, limits.columns)

    @property
    def event_table(self) -> pd.DataFrame:
        """Expected counts: an event known only to an interval is shared among its times."""
        return npmle.event_table(self.record_)

    @property
    def median_survival_time_(self) -> float:
        """The first time at which survival is at most a half."""
        return self.percentile(0.5)

    @property
    def conditional_time_to_event_(self) -> pd.DataFrame:
        """The median of the time that remains, for a subject alive at each time."""
        name = f"{self.label} - Conditional median duration remaining to event"
        return npmle.along_timeline(self.record_, {name: npmle.remaining_medians(self.record_)})

    def percentile(self, p: float) -> float:
        """The first time at which survival is at most ``p``."""
        return self.model_.quantile(1 - p).item()

    def predict(
        self, times: Any, interpolate: bool = False, *, conditional_after: Any = None
    ) -> Any:
        """Survival: a number for one time, else a Series. ``interpolate`` spreads the masses.

        With ``conditional_after``, it is that of a subject alive then, and times count from then.
        """
        within = "linear" if interpolate else "upper"
        values = self.survival_function_at_times(times, within=within)
        if conditional_after is not None:
            grid = as_times(values.index)
            values[:] = npmle.conditional_survival(self.record_, grid, within, conditional_after)
        return values.iloc[0] if len(values) == 1 else values

    def survival_function_at_times(
        self, times: Any, label: Any = None, *, within: str = "upper"
    ) -> pd.Series:
        """``within`` puts each mass at its "upper" or "lower" end, or spreads it ("linear")."""
        grid = as_times(times)
        values = npmle.survival(self.record_, grid, within)
        return pd.Series(values, grid, name=self.label if label is None else label)

    def cumulative_density_at_times(self, times: Any, label: Any = None) -> pd.Series:
        """One less ``survival_function_at_times``."""
        return 1 - self.survival_function_at_times(times, label)

    def plot_survival_function(self, ax: Axes | None = None, **options: Any) -> Axes:
        """The curve and its limits, with a hatched box where the data do not say how it falls.

        Takes lifelines' ``label``, ``ci_show``, ``ci_alpha``, ``ci_only_lines``, ``ci_legend``,
        ``at_risk_counts``, ``show_censors``, ``censor_styles``, ``loc``, ``iloc``, ``logx`` and
        ``legend``, and a line's style.
        """
        return plots.plot_npmle(self.record_, self.label, ax, False, **options)

    plot = plot_survival_function

    def plot_cumulative_density(self, ax: Axes | None = None, **options: Any) -> Axes:
        """As ``plot_survival_function``."""
        return plots.plot_npmle(self.record_, self.label, ax, True, **options)

    def plot_loglogs(self, *args: Any, **options: Any) -> Axes:
        """log(-log S) against log t, with lifelines' options. Under PH, curves are parallel."""
        return plots.plot_loglogs(self.record_, self.label, *args, **options)

    def _no_hazard(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("The NPMLE has no hazard or density; ParametricFitter has both.")

    hazard_at_times = cumulative_hazard_at_times = _no_hazard
    plot_hazard = plot_cumulative_hazard = plot_density = _no_hazard

    def _observed_rows(self, df: Any) -> Rows:
        fit = self.record_
        return fit.rows if df is None else fit.model.checked_rows(loose.read_again(df, fit.schema))
