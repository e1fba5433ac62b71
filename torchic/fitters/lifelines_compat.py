"""Everything of lifelines' that is private, and that its functions read from a fitter."""

from typing import Any

import pandas as pd
from lifelines import KaplanMeierFitter
from lifelines.fitters import RegressionFitter
from lifelines.utils import CensoringType


class _Common:
    _state: Any

    @property
    def _censoring_type(self) -> CensoringType | None:
        return None if self._state is None else CensoringType(self._state.schema.censoring)

    @_censoring_type.setter
    def _censoring_type(self, value: Any) -> None:
        """lifelines sets this before it fits; ours follows the fit."""

    @property
    def _class_name(self) -> str:
        return type(self).__name__


class UnivariateCompat(_Common, KaplanMeierFitter):
    """Of the base classes, only KaplanMeierFitter gets its restricted mean summed exactly."""

    _estimation_method = _estimate_name = "survival_function_"

    @property
    def _label(self) -> Any:
        return self.label

    @property
    def _cumulative_sq_(self) -> pd.Series:
        """Var(S) / S^2."""
        return self._relative_variance()


class RegressionCompat(_Common, RegressionFitter):
    _label = None

    def _outcome_column(self, which: int, interval: bool) -> Any:
        schema = self._fitted.schema
        if (schema.censoring == "interval") != interval:
            raise AttributeError(
                "This fit has no such column: duration_col and event_col belong to fit and "
                "fit_left_censoring, and the two bound columns to fit_interval_censoring."
            )
        return schema.outcome[which]

    duration_col = property(lambda self: self._outcome_column(0, False))
    event_col = property(lambda self: self._outcome_column(1, False))
    lower_bound_col = property(lambda self: self._outcome_column(0, True))
    upper_bound_col = property(lambda self: self._outcome_column(1, True))
