"""Everything of lifelines' that is private, and that its functions read from a fitter."""

from collections.abc import Hashable
from typing import Any

import pandas as pd
from lifelines import KaplanMeierFitter
from lifelines.fitters import RegressionFitter
from lifelines.utils import CensoringType

from torchic.frames import npmle
from torchic.frames.record import Fit
from torchic.hosts import isolated


class _Common:
    _record: Fit | None

    @property
    def _censoring_type(self) -> CensoringType | None:
        return None if self._record is None else CensoringType(self._record.schema.roles.censoring)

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
    def _label(self) -> Hashable:
        return self.label

    @property
    @isolated
    def _cumulative_sq_(self) -> pd.Series:
        """Var(S) / S^2."""
        return npmle.relative_variance(self.record_)


class RegressionCompat(_Common, RegressionFitter):
    _label = None

    def _outcome_column(self, which: int, interval: bool) -> Hashable:
        roles = self.record_.schema.roles
        if (roles.censoring == "interval") != interval:
            raise AttributeError(
                "This fit has no such column: duration_col and event_col belong to fit and "
                "fit_left_censoring, and the two bound columns to fit_interval_censoring."
            )
        return roles.outcome[which]

    duration_col = property(lambda self: self._outcome_column(0, False))
    event_col = property(lambda self: self._outcome_column(1, False))
    lower_bound_col = property(lambda self: self._outcome_column(0, True))
    upper_bound_col = property(lambda self: self._outcome_column(1, True))
