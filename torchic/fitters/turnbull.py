"""The NPMLE, as a lifelines univariate fitter."""

from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from torchic.errors import DataError
from torchic.fitters.base import Fitter
from torchic.fitters.lifelines_compat import UnivariateCompat
from torchic.frames import columns, padding
from torchic.frames.columns import duration_bounds
from torchic.frames.curves import as_times
from torchic.frames.event_table import expected_event_table
from torchic.frames.record import FitState
from torchic.frames.schema import Schema
from torchic.inputs import make_rows
from torchic.models import NPMLE
from torchic.plots.npmle import plot_loglogs, plot_npmle
from torchic.rows import Rows, Subjects

_ANYONE = Subjects(torch.empty(1, 0, dtype=torch.float64))


class TurnbullFitter(Fitter, UnivariateCompat):
    """Turnbull's estimator of a survival curve; on right-censored data, Kaplan-Meier.

    >>> fit = TurnbullFitter().fit_interval_censoring([0, 1, 1], [1, 2, 2])
    >>> fit.turnbull_intervals_.round(3)
       lower  upper   mass
    0    0.0    1.0  0.333
    1    1.0    2.0  0.667
    """

    def __init__(self, closed: str = "right", alpha: float = 0.05, label: Any = None) -> None:
        super().__init__(alpha)
        self.closed, self._given_label = NPMLE(closed).closed, label

    def fit_interval_censoring(
        self,
        lower_bound: Any,
        upper_bound: Any,
        *,
        weights: Any = None,
        timeline: Any = None,
        label: Any = None,
    ) -> Self:
        """Rows go by position. ``timeline`` sets the times of the frames; by default, every end."""
        lower_bound, upper_bound, weights = padding.loose_without_empty_rows(
            lower_bound=lower_bound, upper_bound=upper_bound, weights=weights
        )
        given = [
            columns.as_series(*pair)
            for pair in ((lower_bound, "lower_bound"), (upper_bound, "upper_bound"))
        ]
        names = _name(given[0], "lower_bound"), _name(given[1], "upper_bound")
        bounds = map(columns.numbers, given, names)
        return self._fit(
            Schema("interval", names), bounds, given[0].index, weights, timeline, label
        )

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
        return self._fit_durations(
            "right", durations, event_observed, entry, weights, timeline, label
        )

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
        return self._fit_durations(
            "left", durations, event_observed, entry, weights, timeline, label
        )

    def _fit_durations(
        self, censoring: str, durations: Any, events: Any, entry: Any, weights: Any, *rest: Any
    ) -> Self:
        if entry is not None:
            raise DataError(
                "The NPMLE cannot honour 'entry'; ParametricFitter allows left truncation."
            )
        durations, events, weights = padding.loose_without_empty_rows(
            durations=durations, event_observed=events, weights=weights
        )
        times = columns.as_series(durations, "durations")
        events = None if events is None else columns.as_series(events, "event_observed")
        names = (
            _name(times, "durations"),
            None if events is None else _name(events, "event_observed"),
        )
        return self._fit(
            Schema(censoring, names),
            duration_bounds(times, events, censoring, names),
            times.index,
            weights,
            *rest,
        )

    def _fit(
        self, schema: Schema, bounds: Any, index: pd.Index, weights: Any, timeline: Any, label: Any
    ) -> Self:
        if weights is not None:
            weights = columns.as_series(weights, "weights")
            schema.weights = _name(weights, "weights")
            weights = torch.from_numpy(columns.numbers(weights, schema.weights))
        notes = {"label": label} | (
            {} if timeline is None else {"timeline": np.unique(as_times(timeline))}
        )
        left, right = map(torch.from_numpy, bounds)
        rows = (
            make_rows(left, right, weights=weights, names=schema.names(index))
            .with_weight()
            .for_fit()
        )
        padding.warn_of_totals(left.numpy(), schema.outcome[0], index)
        model = NPMLE(self.closed if schema.censoring == "interval" else "right")
        model.fit_rows(rows)
        self._state = FitState(model, schema, rows, notes=notes)
        return self

    @property
    def label(self) -> Any:
        fitted = None if self._state is None else self._state.notes["label"]
        return next(
            label for label in (fitted, self._given_label, "NPMLE_estimate") if label is not None
        )

    @property
    def timeline(self) -> np.ndarray:
        notes = self._fitted.notes
        if "timeline" not in notes:
            notes["timeline"] = self._event_times
        return notes["timeline"].copy()

    @property
    def turnbull_intervals_(self) -> pd.DataFrame:
        """The intervals with mass."""
        baseline = self.model_.baseline
        parts = {"lower": baseline.lower, "upper": baseline.upper, "mass": self.model_.masses}
        return pd.DataFrame({name: part.detach().numpy() for name, part in parts.items()})

    @property
    def survival_function_(self) -> pd.DataFrame:
        """Right-continuous, with each mass at its interval's upper end."""
        return self._frame({self.label: self._survival(self.timeline)})

    @property
    def cumulative_density_(self) -> pd.DataFrame:
        return 1 - self.survival_function_

    @property
    def survival_bounds_(self) -> pd.DataFrame:
        """The curves with every mass at its interval's lower, and at its upper end."""
        return self._frame({end: self._survival(self.timeline, end) for end in ("lower", "upper")})

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """Pointwise limits: Greenwood's on right-censored data, else the likelihood ratio's. After
        ``bootstrap``, they come from its replicates."""
        lower, upper, _ = self._band()
        level = f"{1 - self.alpha:g}"
        return self._frame(
            {f"{self.label}_lower_{level}": lower, f"{self.label}_upper_{level}": upper}
        )

    confidence_interval_survival_function_ = confidence_interval_

    @property
    def confidence_interval_cumulative_density_(self) -> pd.DataFrame:
        limits = self.confidence_interval_
        return pd.DataFrame(1 - limits.to_numpy()[:, ::-1], limits.index, limits.columns)

    @property
    def event_table(self) -> pd.DataFrame:
        """Expected counts: an event known only to an interval is shared among its times."""
        return expected_event_table(self.model_, self._fitted.rows, self._event_times)

    @property
    def median_survival_time_(self) -> float:
        return self.percentile(0.5)

    @property
    def conditional_time_to_event_(self) -> pd.DataFrame:
        """The median of the time that remains, for a subject alive at each time."""
        survival = self._survival(self.timeline)
        remaining = self.model_.quantile(1 - survival / 2)[0].detach().numpy() - self.timeline
        name = f"{self.label} - Conditional median duration remaining to event"
        return self._frame({name: np.where(survival > 0, remaining, np.nan)})

    def percentile(self, p: float) -> float:
        """The first time at which survival is at most ``p``."""
        return self.model_.quantile(1 - p).item()

    def predict(self, times: Any, interpolate: bool = False) -> Any:
        """Survival: a number for one time, else a Series. ``interpolate`` spreads the masses."""
        grid = as_times(times)
        values = self._survival(grid, "linear" if interpolate else "upper")
        return values[0] if len(grid) == 1 else pd.Series(values, grid, name=self.label)

    def survival_function_at_times(
        self, times: Any, label: Any = None, *, within: str = "upper"
    ) -> pd.Series:
        grid = as_times(times)
        return pd.Series(
            self._survival(grid, within), grid, name=self.label if label is None else label
        )

    def cumulative_density_at_times(self, times: Any, label: Any = None) -> pd.Series:
        return 1 - self.survival_function_at_times(times, label)

    def plot_survival_function(self, ax: Axes | None = None, **options: Any) -> Axes:
        """The curve and its limits, with a hatched box where the data do not say how it falls.

        Takes lifelines' ``label``, ``ci_show``, ``ci_alpha``, ``ci_only_lines``, ``ci_legend``,
        ``at_risk_counts``, ``show_censors``, ``censor_styles``, ``loc``, ``iloc``, ``logx`` and
        ``legend``, and a line's style.
        """
        return plot_npmle(self, ax, False, **options)

    plot = plot_survival_function

    def plot_cumulative_density(self, ax: Axes | None = None, **options: Any) -> Axes:
        """As ``plot_survival_function``."""
        return plot_npmle(self, ax, True, **options)

    def plot_loglogs(self, *args: Any, **options: Any) -> Axes:
        """log(-log S) against log t, with lifelines' options. Under PH, curves are parallel."""
        return plot_loglogs(self, *args, **options)

    def _no_hazard(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("The NPMLE has no hazard or density; ParametricFitter has both.")

    hazard_at_times = cumulative_hazard_at_times = _no_hazard
    plot_hazard = plot_cumulative_hazard = plot_density = _no_hazard

    @property
    def _event_times(self) -> np.ndarray:
        ends = self._fitted.ends
        return np.union1d(ends, [0.0]) if self._fitted.origin == 0 or len(ends) == 0 else ends

    @property
    def _has_greenwood_limits(self) -> bool:
        counts = self._fitted.counts
        return (
            self._fitted.plan is None and counts["left-censored"] + counts["interval-censored"] == 0
        )

    def _frame(self, data: dict[Any, np.ndarray]) -> pd.DataFrame:
        return pd.DataFrame(data, index=pd.Index(self.timeline, name="timeline"))

    def _survival(self, times: np.ndarray, within: str = "upper") -> np.ndarray:
        return (
            self.model_.log_survival(torch.from_numpy(times), within=within)[0]
            .detach()
            .exp()
            .numpy()
        )

    def _band(self) -> np.ndarray:
        """[3, T]: the two limits, and the variance of the curve."""
        notes = self._fitted.notes
        if notes.get("band_alpha") != self.alpha:
            notes.update(self._band_notes())
        return notes["band"]

    def _band_notes(self, replicates: Any = None) -> dict[str, Any]:
        band = self._band_at(self.timeline, replicates)
        return {"band": band, "band_alpha": self.alpha}

    def _band_at(self, times: np.ndarray, replicates: Any = None) -> np.ndarray:
        if replicates is None and self._has_greenwood_limits:
            return self._greenwood(times)
        lower, upper = torch.cat(self._step_band(_ANYONE, times, replicates)).numpy()
        return np.stack([lower, upper, ((upper - lower) / (2 * self._z)) ** 2])

    def _greenwood(self, times: np.ndarray) -> np.ndarray:
        """On the scale of log(-log S), as in lifelines."""
        table, survival = self.event_table, self._survival(times)
        events, at_risk = table["observed"], table["at_risk"]
        if self.model_.closed in ("left", "both"):  # a row censored at t may still fail at t
            at_risk = at_risk - table["censored"]
        steps = (events / (at_risk * (at_risk - events))).where(
            at_risk - events > 1e-9 * at_risk, 0.0
        )
        ratio = steps.cumsum().reindex(times, method="ffill").fillna(0.0).to_numpy()
        inside = (survival > 0) & (survival < 1)
        power = np.exp(-self._z * np.sqrt(ratio) / np.log(np.where(inside, survival, 0.5)))
        return np.stack([survival**power, survival ** (1 / power), ratio * survival**2])

    def _relative_variance(self) -> pd.Series:
        """At every end, since lifelines interpolates it and a user's timeline may be coarse."""
        times = self.timeline if self._fitted.kept_rows is None else self._event_times
        band = self._band() if np.array_equal(times, self.timeline) else self._band_at(times)
        survival = self._survival(times)
        return pd.Series(band[2] / np.where(survival > 0, survival, 1) ** 2, times)

    def options(self) -> dict[str, Any]:
        return {"closed": self.closed, "alpha": self.alpha, "label": self._given_label}

    def _absorb(self, replicates: Any) -> dict[str, Any]:
        return {"notes": self._fitted.notes | self._band_notes(replicates)}

    def _prepare_to_save(self, include_data: bool) -> None:
        super()._prepare_to_save(include_data)
        if not include_data:
            _ = self.timeline, self._fitted.kept_rows is None or self._band()

    def _read(self, df: Any) -> Rows:
        """The columns named as in the fit, or else the only two, or ``left`` and ``right``."""
        df, schema = columns.as_frame(df), self._fitted.schema
        if not all(name is None or schema.has(df, name) for name in schema.outcome):
            has_pair = (
                df.shape[1] == 2 and schema.censoring == "interval" and not schema.has(df, "left")
            )
            schema = Schema("interval", tuple(df.columns) if has_pair else ("left", "right"))
        return Schema(schema.censoring, schema.outcome).rows(df, self.model_)


def _name(values: pd.Series | None, default: str) -> Any:
    return default if values is None or values.name is None else values.name
