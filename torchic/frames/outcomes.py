"""A fit against observed rows: its score, their residuals, and imputed event times."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic import limits
from torchic.errors import DataError, StatisticalWarning, check_choice, check_count, warn
from torchic.frames.reading import Table
from torchic.frames.record import Fit, index_of
from torchic.inference import cautions, imputation, residuals
from torchic.inference.bootstrap import fix_seed
from torchic.inference.concordance import concordance
from torchic.rows import Rows
from torchic.windows import refuse_uncertain_origins


def observed_rows(fit: Fit, df: Any) -> Rows:
    """Those of ``df``, or the fitted rows if it is None."""
    if df is None:
        return fit.rows
    return fit.model.checked_rows(Table.with_outcomes(df, fit.schema).inputs())


def weighted_rows(fit: Fit, df: Any, *, with_groups: bool = False) -> Rows:
    """The same, without the rows of weight zero, and ready for a fit."""
    if df is None:
        return fit.rows
    inputs = Table.with_weight(df, fit.schema).inputs(with_groups=with_groups)
    return fit.model.checked_rows(inputs).for_fit()


def score(fit: Fit, df: Any, scoring_method: str) -> float:
    check_choice("scoring_method", scoring_method, ("log_likelihood", "concordance_index"))
    by_cluster = fit.model.has_frailty and scoring_method == "log_likelihood"
    rows = weighted_rows(fit, df, with_groups=by_cluster)
    if scoring_method == "concordance_index":
        if rows.subjects.paths is not None:
            raise DataError(
                "'concordance_index' needs one score for each subject, and episodes have several; "
                "use 'log_likelihood'."
            )
        return concordance(rows, _longevity(fit, rows))
    values = fit.model.row_log_likelihood(rows).numpy()
    if by_cluster:
        return float(values.sum() / rows.frequencies.sum())
    if impossible := int((values == -math.inf).sum()):
        warn(
            f"The fit gives no probability to {impossible} of these rows, as a step baseline "
            "does between its masses, so the score is -inf. Use 'concordance_index'.",
            RuntimeWarning,
        )
    return float(np.average(values, weights=rows.frequencies.numpy()))


def _longevity(fit: Fit, rows: Rows) -> Tensor:
    """Curves may cross between strata, or with further predictors. Subjects are then ranked at the
    middle time."""
    has_only_eta = len(fit.schema.design.codings) == 1
    if has_only_eta and rows.subjects.strata is None:
        sign = -1 if fit.model.link == "ph" else 1
        return sign * fit.model.linear_predictor(rows.subjects)
    middle = torch.tensor([[np.median(fit.timeline)]], dtype=torch.float64)
    _, log_survival = fit.model.curves(rows.subjects).log_tails(middle)
    return log_survival[:, 0]


def residual_frame(fit: Fit, df: Any, kind: str) -> pd.DataFrame:
    check_choice("kind", kind, residuals.KINDS)
    rows = observed_rows(fit, df)
    values = residuals.residuals(fit.model, rows, kind).numpy()
    names = ["lower", "upper"] if kind == "cox_snell_interval" else [kind]
    return pd.DataFrame(values, index_of(rows), names)


def imputed_frame(
    fit: Fit, rows: Rows, method: str, n_samples: int, seed: int | None, expand: bool
) -> pd.DataFrame:
    """Rows by samples."""
    check_choice("method", method, ("median", "fixed", "full"))
    refuse_uncertain_origins(rows, "impute")
    if fit.model.has_frailty:
        raise DataError("impute cannot honour a frailty: it would draw a cluster's rows apart.")
    check_count("n_samples", n_samples, 1)
    if method == "median":
        n_samples = 1
    if expand:
        rows = imputation.copies_of(rows, n_samples)
    has_sampling_weights = fit.robust and fit.schema.roles.cluster is None
    draws_copies = method != "median" and not has_sampling_weights
    if draws_copies and (caution := cautions.shared_draws(rows)):
        warn(caution, StatisticalWarning)
    limits.check_prediction(len(rows), n_samples)

    rng = np.random.default_rng(fix_seed(seed))
    parameters = _drawn_parameters(fit, n_samples, rng) if method == "full" else None
    draws = None if method == "median" else rng
    times = imputation.impute(fit.model, rows, n_samples, parameters, draws)
    return pd.DataFrame(times.numpy(), index=index_of(rows))


def _drawn_parameters(fit: Fit, size: int, rng: np.random.Generator) -> Tensor | None:
    """[size, P], from the bootstrap in use or else from the normal approximation."""
    estimate = fit.model.parameter_vector()
    if len(estimate) == 0:
        return None
    if fit.bootstrap is not None and (draws := fit.bootstrap.draws) is not None:
        return draws[rng.integers(len(draws), size=size)]
    is_infinite = fit.model.infinite_parameters()
    covariance = fit.covariance.masked_fill(is_infinite | is_infinite[:, None], 0)
    return imputation.normal_draws(estimate, covariance, size, rng)
