"""The two stratified Weibull models of Gu et al. (2014)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2

from torchic.errors import DataError, check_choice, warn
from torchic.fitters.parametric import ParametricFitter
from torchic.frames.record import FitState
from torchic.frames.report import BASELINE_TITLE
from torchic.inference.equal_shapes import equal_shape_log_likelihood
from torchic.inference.wald import wald_statistic
from torchic.solvers.problem import Solution


class StratifiedWeibullFitter(ParametricFitter):
    """A shape and a rate for each stratum, with coefficients shared on the hazard scale ("ph", as
    in R's straweib) or on the time scale ("aft", as in survreg)."""

    def __init__(self, link: str = "ph", alpha: float = 0.05) -> None:
        check_choice("link", link, ("ph", "aft"))
        super().__init__("weibull", link, alpha)

    @property
    def weibull_params_(self) -> pd.DataFrame:
        """At covariates of zero, each stratum's S(t) = exp(-rate t^shape)."""
        model, schema = self.model_, self._fitted.schema
        log_scale, log_shape = model.baseline.detach().numpy().T
        shape, eta = np.exp(log_shape), -float(model.x_mean @ model.coef.detach())
        log_rate = eta - shape * log_scale if self.link == "ph" else -shape * (log_scale + eta)
        index = (
            pd.Index(schema.stratum_labels).set_names(schema.strata) if schema.strata else ["all"]
        )
        return pd.DataFrame({"shape": shape, "rate": np.exp(log_rate)}, index)

    @property
    def log_likelihoods_(self) -> pd.Series:
        """Of the ``full`` model, the ``reduced`` one with equal shapes, and the ``null`` one, which
        has the strata and no covariates."""
        return pd.Series({"full": self.log_likelihood_, **self._fitted.notes["log_likelihoods"]})

    def test_equal_shapes(self) -> pd.DataFrame:
        """Whether the strata's hazards are proportional. The Wald test is on the log shapes, and
        is NaN where their covariance is singular."""
        if self._fitted.schema.n_strata < 2:
            raise DataError("A test of equal shapes needs at least two strata.")
        if self._fitted.robust:
            warn(
                "The likelihood-ratio test ignores clusters and sampling weights; use Wald's.",
                RuntimeWarning,
            )
        self._fitted.warn_of_cautions()
        return self._shape_tests()

    def _shape_tests(self) -> pd.DataFrame:
        shapes = slice(self.model_.n_features + 1, None, 2)
        logs = self.model_.baseline.detach()[:, 1]
        covariance = self._covariance[shapes, shapes]
        differences = logs[1:] - logs[0]
        spread = covariance[1:, 1:] - covariance[1:, :1] - covariance[:1, 1:] + covariance[0, 0]
        full, reduced, _ = self.log_likelihoods_
        statistics = [wald_statistic(differences, spread), max(0, 2 * (full - reduced))]
        table = {
            "test_statistic": statistics,
            "df": len(differences),
            "p": chi2.sf(statistics, len(differences)),
        }
        return pd.DataFrame(table, index=["wald", "likelihood_ratio"])

    def options(self) -> dict[str, Any]:
        return {"link": self.link, "alpha": self.alpha}

    def _further_results(self, state: FitState, problem: Any, solution: Solution) -> dict[str, Any]:
        rows, reduced, null = state.rows, state.model.log_likelihood, state.model.log_likelihood
        if not state.model.convergence.converged:
            return {"log_likelihoods": {"reduced": np.nan, "null": np.nan}}
        if state.model.n_strata > 1:
            reduced = equal_shape_log_likelihood(problem, solution)
        if state.model.n_features:
            model = self._build(0, state.model.n_strata, "right")
            model.fit_rows(replace(rows, subjects=replace(rows.subjects, x=rows.subjects.x[:, :0])))
            null = model.log_likelihood
        return {"log_likelihoods": {"reduced": reduced, "null": null}}

    def _heading(self) -> dict[str, str]:
        values = ", ".join(f"{value:.3f} ({name})" for name, value in self.log_likelihoods_.items())
        return super()._heading() | {"model": type(self).__name__, "log-likelihood": values}

    def _tables(self, columns: Any) -> dict[str, pd.DataFrame]:
        schema, shown = self._fitted.schema, self.weibull_params_
        if schema.strata:
            shown.index = [schema.describe_stratum(k) for k in range(schema.n_strata)]
        tables = super()._tables(columns)
        del tables[BASELINE_TITLE]
        tables["Weibull baselines, at covariates of zero"] = shown
        if schema.n_strata > 1 and self.convergence_.converged:
            tables["Tests of equal shapes"] = self._shape_tests().iloc[
                : 1 if self._fitted.robust else 2
            ]
        return tables
