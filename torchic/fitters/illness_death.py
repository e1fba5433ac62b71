"""The regression of illness, and of death with and without it."""

import math
from typing import Any, Self

import pandas as pd
from matplotlib.axes import Axes
from torch import Tensor

from torchic.errors import DataError, check_choice
from torchic.fitters.transitions import TransitionRegression
from torchic.frames import transitions
from torchic.frames.roles import Roles
from torchic.frames.schema import Schema
from torchic.models import IllnessDeath
from torchic.models.illness_death import STATES
from torchic.models.transitions import Probability
from torchic.plots.stacked import plot_courses
from torchic.solvers.transitions.courses import Courses
from torchic.solvers.transitions.illness_death import ILLNESS, TRANSITIONS


class IllnessDeathFitter(TransitionRegression):
    """Markov proportional hazards of "illness", "death" and "death_after_illness", for an illness
    that is seen only at visits, so that some die of it or with it undiagnosed.

    ``dist`` is any baseline on positive times. ``knots`` is as for ``ParametricFitter``, or a dict
    of such by transition.

    >>> from torchic import simulate
    >>> df = simulate.illness_death(300, seed=0)
    >>> fit = IllnessDeathFitter()
    >>> fit = fit.fit_interval_censoring(df, "left", "right", exit_col="exit", death_col="died")
    >>> fit.params_.index.tolist()[:3]
    ['illness: x', 'death: x', 'death_after_illness: x']
    """

    model_class = IllnessDeath

    def fit_interval_censoring(  # type: ignore[override]
        self,
        df: Any,
        lower_bound_col: Any,
        upper_bound_col: Any,
        *,
        exit_col: Any,
        death_col: Any,
        formula: str | dict[str, str] | None = None,
        entry_col: Any = None,
        **options: Any,
    ) -> Self:
        """The bounds are those of the illness. ``exit_col`` is the exact end of follow-up, and
        ``death_col`` says whether it was a death. Someone last seen healthy may have fallen ill at
        any time up to the exit. Everyone is healthy at entry.

        ``formula`` may be a dict by transition; one that is left out has no covariates. The other
        options are ``weights_col``, ``strata``, ``offset_col``, ``cluster_col`` and ``robust``.
        """
        columns = {"exit_col": exit_col, "death_col": death_col, "entry_col": entry_col}
        outcome = (lower_bound_col, upper_bound_col)
        return self._fit(df, "interval", outcome, formula=formula, **columns, **options)

    def _transitions_in(self, df: Any, roles: Roles) -> tuple[Any, tuple[Any, ...], list[str]]:
        if roles.exit is None or roles.death is None:
            raise DataError("IllnessDeathFitter needs exit_col and death_col.")
        return df, (), list(TRANSITIONS)

    def _new_model(self, schema: Schema) -> IllnessDeath:
        return IllnessDeath(**self._sizes(schema))

    def predict_state_probability(
        self, df: Any, state: str, times: Any = None, *, conditional_after: Any = None
    ) -> pd.DataFrame:
        """The probability of being "healthy", "ill" or "dead": times by subjects."""
        return transitions.probability(self.record_, df, _state(state), times, conditional_after)

    def predict_state_probability_interval(
        self, df: Any, state: str, times: Any = None, *, conditional_after: Any = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Its pointwise lower and upper confidence limits, by the delta method on the logit."""
        which = _state(state)
        return transitions.probability_interval(self.record_, df, which, times, conditional_after)

    def predict_lifetime_risk(
        self, df: Any, horizon: float = math.inf, *, conditional_after: Any = None
    ) -> pd.DataFrame:
        """The probability of falling ill before death and within ``horizon``, as ``estimate``,
        with ``lower`` and ``upper`` confidence limits."""
        return transitions.risk(self.record_, df, _ever_ill, horizon, conditional_after)

    def predict_time_in_state(
        self, df: Any, state: str, horizon: float, *, conditional_after: Any = None
    ) -> pd.DataFrame:
        """The expected time spent in a state within ``horizon``, as ``estimate``, with ``lower``
        and ``upper`` confidence limits. That of "dead" is the time lost."""
        which = _state(state)
        return transitions.time_in_state(self.record_, df, which, horizon, conditional_after)

    def plot_state_probabilities(
        self,
        df: Any = None,
        ax: Axes | None = None,
        *,
        times: Any = None,
        conditional_after: Any = None,
        **style: Any,
    ) -> Axes:
        """The three states, stacked, for the one row of ``df`` or for the mean subject."""
        fit = self.record_
        return plot_courses(fit, STATES, df, ax, times, conditional_after, "probability", style)


def _state(name: str) -> Probability:
    check_choice("state", name, STATES)
    return STATES[name]


def _ever_ill(courses: Courses, times: Tensor) -> Tensor:
    return courses.incidence(ILLNESS, times)
