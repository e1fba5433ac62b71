"""The regression fitters' shared base: from a frame to a fit and its coefficients."""

import math
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic.errors import NotFittedError
from torchic.fitters.lifelines_compat import RegressionCompat
from torchic.frames import columns
from torchic.frames.record import FitState
from torchic.frames.schema import Schema
from torchic.inference.imputation import normal_draws
from torchic.inference.sandwich import sandwich
from torchic.models import BatchFit
from torchic.plots.regression import Plots
from torchic.rows import Rows
from torchic.solvers.problem import Problem, Solution


class Regression(Plots, RegressionCompat):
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
        robust: bool = False,
        show_progress: bool = False,
    ) -> Self:
        """Fit to the rows (lower, upper]; a missing end is censored, and equal ends are exact.

        ``formula`` is formulaic's: None takes every column without another role, and "1" none.
        ``strata`` names the columns whose levels get a baseline each. Weights are frequencies;
        ``robust`` or ``cluster_col`` gives the sandwich covariance, which suits sampling weights.
        """
        roles = weights_col, entry_col, offset_col, cluster_col, _as_list(strata)
        schema = Schema("interval", (lower_bound_col, upper_bound_col), *roles)
        return self._fit_frame(df, schema, formula, robust, show_progress)

    def fit(self, df: Any, duration_col: Any, event_col: Any = None, **options: Any) -> Self:
        """Fit to right-censored durations, with the options of ``fit_interval_censoring``."""
        return self._fit_durations("right", df, (duration_col, event_col), **options)

    fit_right_censoring = fit

    def fit_left_censoring(
        self, df: Any, duration_col: Any, event_col: Any = None, **options: Any
    ) -> Self:
        """Fit to left-censored durations, with the options of ``fit_interval_censoring``."""
        return self._fit_durations("left", df, (duration_col, event_col), **options)

    @property
    def formula_(self) -> str | None:
        """The formula that predictions evaluate; None where they only look up columns."""
        return self._fitted.schema.coding.formula

    @property
    def bootstrap_params_(self) -> pd.DataFrame:
        """The estimates of the latest bootstrap's replicates that converged, one to a row."""
        draws = (self._fitted.set_aside or self._fitted).draws
        if draws is None:
            raise NotFittedError("Call bootstrap first.")
        return pd.DataFrame(draws.numpy(), columns=self._parameter_names(), copy=True)

    def _build(self, n_features: int, n_strata: int, closed: str) -> Any:
        """A new model."""
        raise NotImplementedError

    def _fit_durations(
        self,
        censoring: str,
        df: Any,
        outcome: tuple[Any, Any],
        *,
        formula: str | None = None,
        weights_col: Any = None,
        strata: Any = None,
        entry_col: Any = None,
        offset_col: Any = None,
        cluster_col: Any = None,
        robust: bool = False,
        show_progress: bool = False,
    ) -> Self:
        schema = Schema(
            censoring, outcome, weights_col, entry_col, offset_col, cluster_col, _as_list(strata)
        )
        return self._fit_frame(df, schema, formula, robust, show_progress)

    def _fit_frame(
        self, df: Any, schema: Schema, formula: str | None, robust: bool, show_progress: bool
    ) -> Self:
        df = schema.with_weight(columns.as_frame(df))
        x = schema.learn(df, formula)
        # A duration's censoring has one meaning, whatever `closed` says of intervals.
        closed = getattr(self, "closed", "right") if schema.censoring == "interval" else "right"
        model = self._build(x.shape[1], schema.n_strata, closed)
        rows, clusters = schema.rows(df, model, x).for_fit(), schema.clusters(df)
        return self._fit_state(
            FitState(model, schema, rows, clusters, bool(robust) or clusters is not None),
            show_progress,
        )

    def _fit_state(self, state: FitState, show_progress: bool = False) -> Self:
        """Fits the state's new model to its rows."""
        problem, solution = state.model.fit_rows(state.rows, show_progress)
        with torch.no_grad():
            state.covariance = state.model.covariance
            if state.robust:
                state.covariance = sandwich(
                    problem.influence(solution), state.rows.frequencies, state.clusters
                )
            state.notes["mean_offset"] = state.rows.mean_offset
            state.notes |= self._further_results(state, problem, solution)
        state.warn_of_cautions()
        self._state = state
        if show_progress:
            print(f"Log-likelihood {self.log_likelihood_:.6f}, {self.convergence_}")
        return self

    def _further_results(
        self, state: FitState, problem: Problem, solution: Solution
    ) -> dict[str, Any]:
        return {}

    def _refit(self, rows: Rows) -> Self:
        """A fitter like this one, on other rows of the same design."""
        state = self._fitted
        model = type(state.model)(**state.model.options())
        fresh = FitState(model, state.schema, rows, state.clusters, state.robust)
        return type(self)(**self.options())._fit_state(fresh)

    def _draws_of(self, fits: BatchFit) -> Tensor:
        return fits.coef

    def _absorb(self, replicates: Any) -> dict[str, Any]:
        draws = torch.cat([self._draws_of(fits)[fits.converged] for fits in replicates])
        deviations = draws - torch.from_numpy(draws.numpy().mean(0))
        scale = draws.new_full([len(draws)], 1 / math.sqrt(len(draws) - 1))
        return {"draws": draws, "covariance": sandwich(deviations, scale, None)}

    def _draw_parameters(self, size: int, rng: np.random.Generator) -> Tensor | None:
        draws, estimate = self._fitted.draws, self.model_.parameter_vector()
        if len(estimate) == 0:
            return None
        if draws is not None:
            return draws[rng.integers(len(draws), size=size)]
        return normal_draws(estimate, self._covariance, size, rng)


def _as_list(strata: Any) -> list[Any]:
    if strata is None:
        return []
    return list(dict.fromkeys(strata)) if pd.api.types.is_list_like(strata) else [strata]
