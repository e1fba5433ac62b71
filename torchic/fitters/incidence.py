"""The NPMLE of cumulative incidence, as a fitter."""

from typing import Any, NamedTuple, NoReturn, Self

import pandas as pd
import torch
from matplotlib.axes import Axes

from torchic.errors import DataError
from torchic.fitters.base import Fitter
from torchic.frames import fitting, incidence, outcomes
from torchic.frames.curves import as_times
from torchic.models import CumulativeIncidence
from torchic.plots import incidence as plots


class _Band(NamedTuple):
    """Limits along the timeline, and what they were worked out for."""

    alpha: float
    plan: object
    lower: pd.DataFrame
    upper: pd.DataFrame


class CumulativeIncidenceFitter(Fitter):
    """The probability of an event of each cause by each time, with no model for it.

    On exact and right-censored times it is Aalen and Johansen's estimate.

    >>> fit = CumulativeIncidenceFitter()
    >>> fit = fit.fit_interval_censoring([0, 0, 1, 2], [1, 1, 2, None], ["a", "b", "a", None])
    >>> fit.predict(2).iloc[0].round(3).to_dict()
    {'a': 0.5, 'b': 0.25}
    """

    model_class = CumulativeIncidence
    _band: _Band | None = None

    def __init__(self, closed: str = "right", alpha: float = 0.05) -> None:
        super().__init__(alpha)
        self.closed = CumulativeIncidence(closed=closed).closed

    def options(self) -> dict[str, Any]:
        return {"closed": self.closed, "alpha": self.alpha}

    def fit_interval_censoring(
        self, lower_bound: Any, upper_bound: Any, cause: Any, *, weights: Any = None
    ) -> Self:
        """Rows go by position. A ``cause`` is any label. It is ignored on a right-censored row;
        missing on another, it is unknown, which is taken to be independent of the true cause."""
        schema, inputs = incidence.read_to_fit(lower_bound, upper_bound, cause, weights)
        model = CumulativeIncidence(schema.causes, self.closed)
        rows = model.checked_rows(inputs).with_weight().for_fit()
        self._record, _ = fitting.fitted(model, schema, rows, self.alpha)
        self._band = None
        return self

    @property
    def causes_(self) -> list[Any]:
        """The labels of the causes, in the order of the frames' columns."""
        return list(self.model_.causes)

    @property
    def turnbull_intervals_(self) -> pd.DataFrame:
        """The intervals with mass, each with its ``cause``. One beyond the follow-up has none."""
        return incidence.turnbull_intervals(self.record_)

    @property
    def cumulative_density_(self) -> pd.DataFrame:
        """A column for each cause, with each mass at its interval's upper end."""
        return incidence.incidence(self.record_, self.timeline)

    @property
    def survival_function_(self) -> pd.DataFrame:
        """The probability of no event of any cause."""
        times = self.timeline
        survival = self.model_.log_survival(torch.from_numpy(times))[0].exp().numpy()
        return pd.DataFrame({"no event": survival}, pd.Index(times, name="timeline"))

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """Pointwise limits along the timeline, in columns such as ``a_lower_0.95``.

        They are solved at 10 to 40 times, and filled in conservatively; see ``predict_interval``.
        """
        band = self._limits_along_timeline()
        level = f"{1 - self.alpha:g}"
        sides = {"lower": band.lower, "upper": band.upper}
        pairs = [(cause, side) for cause in self.causes_ for side in sides]
        return pd.DataFrame({f"{c}_{side}_{level}": sides[side][c] for c, side in pairs})

    confidence_interval_cumulative_density_ = confidence_interval_

    @property
    def summary(self) -> pd.DataFrame:
        """For each cause: its known events, and its incidence at the last time, with limits."""
        return incidence.summary(self.record_)

    def predict(self, times: Any, *, within: str = "upper") -> pd.DataFrame:
        """Times by causes, with each mass at its interval's "upper" or "lower" end."""
        return incidence.incidence(self.record_, as_times(times), within)

    def predict_interval(self, times: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lower and upper limits of ``predict``, by the likelihood ratio. After ``bootstrap``,
        they are the quantiles of its replicates."""
        return incidence.limits(self.record_, as_times(times))

    def score(self, df: Any) -> float:
        """The mean log-likelihood of a frame whose columns are named as the fit's were."""
        return outcomes.score(self.record_, df, "log_likelihood")

    def impute(self, *args: Any, **options: Any) -> NoReturn:
        """Not built."""
        raise DataError("impute is not built for CumulativeIncidenceFitter; TurnbullFitter has it.")

    def plot(
        self, ax: Axes | None = None, *, stacked: bool = True, ci_show: bool = False, **style: Any
    ) -> Axes:
        """The causes' incidences, each on top of the last. If not ``stacked``, each has its own
        curve, with hatched boxes where the data leave it undetermined, and can have ``ci_show``."""
        if stacked and ci_show:
            raise ValueError("A stacked plot has no room for limits; use stacked=False.")
        fit = self.record_
        if stacked:
            return plots.plot_stacked_steps(fit, ax, style)
        band = self._limits_along_timeline() if ci_show else None
        return plots.plot_steps(fit, None if band is None else (band.lower, band.upper), ax, style)

    plot_cumulative_density = plot_cumulative_incidence = plot

    def _limits_along_timeline(self) -> _Band:
        fit = self.record_
        plan = fit.bootstrap and fit.bootstrap.plan
        if self._band is None or (self._band.alpha, self._band.plan) != (fit.alpha, plan):
            self._band = _Band(fit.alpha, plan, *incidence.limits(fit, fit.timeline, on_grid=True))
        return self._band
