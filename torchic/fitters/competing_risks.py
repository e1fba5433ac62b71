"""A regression for each cause of an event."""

from typing import Any, Self

import pandas as pd
from matplotlib.axes import Axes

from torchic.errors import DataError
from torchic.fitters.transitions import TransitionRegression
from torchic.frames import transitions
from torchic.frames.causes import learn_causes
from torchic.frames.reading import Table
from torchic.frames.roles import Roles
from torchic.frames.schema import Schema
from torchic.models import CompetingRisks
from torchic.plots.stacked import plot_courses


class CompetingRisksFitter(TransitionRegression):
    """A proportional hazard for each cause, over baselines of any ``dist`` on positive times.

    ``knots`` is as for ``ParametricFitter``, or a dict of such by cause.

    >>> from torchic import simulate
    >>> df = simulate.competing_risks(300, seed=0)
    >>> fit = CompetingRisksFitter().fit_interval_censoring(df, "left", "right", cause_col="cause")
    >>> fit.params_.index.tolist()[:4]
    ['a: x', 'b: x', 'a: log_scale', 'a: log_shape']
    """

    model_class = CompetingRisks

    def fit_interval_censoring(  # type: ignore[override]
        self,
        df: Any,
        lower_bound_col: Any,
        upper_bound_col: Any,
        *,
        cause_col: Any,
        formula: str | dict[Any, str] | None = None,
        entry_col: Any = None,
        **options: Any,
    ) -> Self:
        """A cause is any label. It is ignored on a right-censored row; missing on another, it is
        unknown, which is taken to be independent of the true cause.

        ``formula`` may be a dict by cause; one that is left out has no covariates. The other
        options are ``weights_col``, ``strata``, ``offset_col``, ``cluster_col`` and ``robust``.
        """
        columns = {"cause_col": cause_col, "entry_col": entry_col, "formula": formula}
        return self._fit(df, "interval", (lower_bound_col, upper_bound_col), **columns, **options)

    def _transitions_in(self, df: Any, roles: Roles) -> tuple[Any, tuple[Any, ...], list[str]]:
        if roles.cause is None:
            raise DataError("CompetingRisksFitter needs cause_col.")
        if roles.has_episodes:
            raise DataError("CompetingRisksFitter cannot honour episodes; leave out id_col.")
        table = Table.with_weight(df, Schema(roles))
        causes = learn_causes(table.column(roles.cause), table.bounds()[1], roles.cause)
        return table.df, causes, [str(cause) for cause in causes]

    def _new_model(self, schema: Schema) -> CompetingRisks:
        return CompetingRisks(causes=schema.causes, **self._sizes(schema))

    @property
    def causes_(self) -> list[Any]:
        """The labels of the causes, in the order of their parameters."""
        return list(self.model_.causes)

    def predict_cumulative_incidence(
        self, df: Any, cause: Any, times: Any = None, *, conditional_after: Any = None
    ) -> pd.DataFrame:
        """The probability of an event of this cause by each time: times by subjects."""
        incidence = self.model_.incidence_of(cause)
        return transitions.probability(self.record_, df, incidence, times, conditional_after)

    def predict_cumulative_incidence_interval(
        self, df: Any, cause: Any, times: Any = None, *, conditional_after: Any = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Its pointwise lower and upper confidence limits, by the delta method on the logit."""
        which = self.model_.incidence_of(cause)
        return transitions.probability_interval(self.record_, df, which, times, conditional_after)

    def plot_cumulative_incidence(
        self,
        df: Any = None,
        ax: Axes | None = None,
        *,
        times: Any = None,
        conditional_after: Any = None,
        **style: Any,
    ) -> Axes:
        """The causes' incidences, stacked, for the one row of ``df`` or for the mean subject."""
        curves = {cause: self.model_.incidence_of(cause) for cause in self.causes_}
        quantity = "cumulative incidence"
        return plot_courses(self.record_, curves, df, ax, times, conditional_after, quantity, style)
