"""A regression's parameters and their uncertainty, as frames."""

import math

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from torchic.errors import DataError, NotFittedError, StatisticalWarning, warn
from torchic.frames.record import Fit
from torchic.inference.bias import jackknife_bias, likely_relative_bias
from torchic.inference.bootstrap import fix_seed
from torchic.inference.profile import profile_limits
from torchic.models import SemiParametric, SmoothModel

MOST_FAILED_REFITS = 0.2  # of a jackknife, before it warns


def params(fit: Fit) -> pd.Series:
    values = fit.model.parameter_vector().numpy()
    return pd.Series(values, fit.parameter_names, name="coef", copy=True)


def variance_matrix(fit: Fit) -> pd.DataFrame:
    names = fit.parameter_names
    return pd.DataFrame(fit.covariance.numpy(), names, names, copy=True)


def standard_errors(fit: Fit) -> pd.Series:
    return pd.Series(
        fit.covariance.diagonal().sqrt().numpy(), fit.parameter_names, name="se", copy=False
    )


def confidence_intervals(fit: Fit) -> pd.DataFrame:
    """Normal limits about the estimate."""
    estimate = params(fit)
    margin = fit.z * standard_errors(fit)
    lower = estimate - margin
    upper = estimate + margin
    return pd.DataFrame({f"{fit.level} lower-bound": lower, f"{fit.level} upper-bound": upper})


def summary(fit: Fit) -> pd.DataFrame:
    """With lifelines' columns."""
    coef = params(fit).to_numpy()
    error = standard_errors(fit).to_numpy()
    lower, upper = confidence_intervals(fit).to_numpy().T
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        z = coef / error
        log_p = math.log(2) + log_ndtr(-np.abs(z))
        table = {
            "coef": coef,
            "exp(coef)": np.exp(coef),
            "se(coef)": error,
            f"coef lower {fit.level}": lower,
            f"coef upper {fit.level}": upper,
            f"exp(coef) lower {fit.level}": np.exp(lower),
            f"exp(coef) upper {fit.level}": np.exp(upper),
            "cmp to": np.zeros_like(coef),
            "z": z,
            "p": np.exp(log_p),
            "-log2(p)": -log_p / math.log(2),
        }
    return pd.DataFrame(table, index=fit.parameter_names)


def aic(fit: Fit) -> float:
    return 2 * _n_parameters(fit) - 2 * fit.log_likelihood


def bic(fit: Fit) -> float:
    """The sample size is the total weight."""
    return math.log(sum(fit.counts)) * _n_parameters(fit) - 2 * fit.log_likelihood


def _n_parameters(fit: Fit) -> int:
    if not isinstance(fit.model, SmoothModel):
        raise AttributeError("A step baseline has no fixed number of parameters, so no AIC or BIC.")
    return len(fit.covariance)


def bootstrap_params(fit: Fit) -> pd.DataFrame:
    """Of the latest bootstrap, whether or not it is in use."""
    latest = fit.set_aside or fit.bootstrap
    if latest is None or latest.draws is None:
        raise NotFittedError("Call bootstrap first.")
    return pd.DataFrame(latest.draws.numpy(), columns=fit.parameter_names, copy=True)


def profile_intervals(fit: Fit) -> pd.DataFrame:
    if not fit.model.maximises_likelihood:
        raise DataError(
            f"{type(fit.model).__name__} maximises no likelihood, so it has no profile; use "
            "confidence_intervals_, or SemiParametricFitter."
        )
    if fit.robust:
        raise DataError(
            "Likelihood-ratio limits do not hold with clusters or sampling weights; use "
            "confidence_intervals_, or bootstrap()."
        )
    limits = profile_limits(fit.model, fit.rows, fit.z)
    return pd.DataFrame(limits.numpy(), fit.parameter_names[: len(limits)], ["lower", "upper"])


def bias_corrected_summary(fit: Fit, seed: int | None) -> pd.DataFrame:
    assert isinstance(fit.model, SemiParametric)
    if not fit.convergence.converged:
        raise DataError("A fit that has not converged has no estimate to correct.")
    rng = np.random.default_rng(fix_seed(seed))
    found = jackknife_bias(fit.model, fit.rows, fit.robust, fit.covariance, rng)
    if found.failed_share > MOST_FAILED_REFITS:
        warn(
            f"{found.failed_share:.0%} of the jackknife's refits have no maximum, so the estimates "
            "rest on very few rows and the correction is rough. See profile_intervals().",
            StatisticalWarning,
        )
    coef = params(fit)
    corrected = coef - found.bias.numpy()
    margin = fit.z * standard_errors(fit)
    table = {
        "coef": coef,
        "bias": found.bias.numpy(),
        "corrected": corrected,
        "lower": corrected - margin,
        "upper": corrected + margin,
    }
    return pd.DataFrame(table)


def likely_bias(fit: Fit) -> float:
    """As a share of the coefficients' size; 0 for a model that has no correction."""
    model = fit.model
    if fit.memo.likely_bias is None and fit.kept_rows and isinstance(model, SemiParametric):
        fit.memo.likely_bias = likely_relative_bias(model, fit.rows)
    return fit.memo.likely_bias or 0.0
