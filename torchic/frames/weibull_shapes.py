"""A stratified Weibull fit's baselines, and the tests of equal shapes (Gu et al. 2014)."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import chi2

from torchic.frames.record import Fit, NestedLikelihoods
from torchic.inference.equal_shapes import equal_shape_log_likelihood
from torchic.inference.wald import wald_statistic
from torchic.models import Parametric
from torchic.solvers.parametric.problem import ParametricProblem, ParametricSolution
from torchic.solvers.problem import Solved


def _model(fit: Fit) -> Parametric:
    assert isinstance(fit.model, Parametric)
    return fit.model


def nested_likelihoods(fit: Fit, solved: Solved) -> NestedLikelihoods:
    """NaN if the fit itself has no maximum."""
    model = _model(fit)
    rows = fit.rows
    if not fit.convergence.converged:
        return NestedLikelihoods(math.nan, math.nan)
    reduced = null = fit.log_likelihood
    if model.n_strata > 1:
        assert isinstance(solved.problem, ParametricProblem)
        assert isinstance(solved.solution, ParametricSolution)
        reduced = equal_shape_log_likelihood(solved.problem, solved.solution)
    if model.n_features > 0:
        without_covariates = replace(rows.subjects, x=rows.subjects.x[:, :0])
        null_model = Parametric(0, model.dist, model.link, model.n_strata)
        _, solution = null_model.fit_rows(replace(rows, subjects=without_covariates))
        null = float(solution.outcome.log_likelihood)
    return NestedLikelihoods(reduced, null)


def log_likelihoods(fit: Fit) -> pd.Series:
    assert fit.nested is not None
    values = {"full": fit.log_likelihood, "reduced": fit.nested.reduced, "null": fit.nested.null}
    return pd.Series(values)


def shapes_and_rates(fit: Fit) -> pd.DataFrame:
    """At covariates of zero, each stratum's S(t) = exp(-rate t^shape)."""
    model = _model(fit)
    strata = fit.schema.strata
    log_scale, log_shape = model.baseline.detach().numpy().T
    shape = np.exp(log_shape)
    eta = -float(model.x_mean @ model.coef.detach())
    log_rate = eta - shape * log_scale if model.link == "ph" else -shape * (log_scale + eta)
    index = pd.Index(strata.labels).set_names(list(strata.names)) if strata.names else ["all"]
    return pd.DataFrame({"shape": shape, "rate": np.exp(log_rate)}, index)


def shape_tests(fit: Fit) -> pd.DataFrame:
    """Wald's, on each log shape less the first, and the likelihood ratio's."""
    assert fit.nested is not None
    model = _model(fit)
    log_shapes = model.baseline.detach()[:, 1]
    differences = log_shapes[1:] - log_shapes[0]
    places = slice(model.n_features + 1, None, 2)
    covariance = fit.covariance[places, places]
    spread = covariance[1:, 1:] - covariance[1:, :1] - covariance[:1, 1:] + covariance[0, 0]
    wald = wald_statistic(differences, spread)
    ratio = max(0, 2 * (fit.log_likelihood - fit.nested.reduced))
    freedom = len(differences)
    table = {"test_statistic": [wald, ratio], "df": freedom, "p": chi2.sf([wald, ratio], freedom)}
    return pd.DataFrame(table, index=["wald", "likelihood_ratio"])
