"""Tests between groups, of a fit's terms and assumptions, and between nested fits."""

import math
from typing import Any

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult
from scipy.stats import chi2
from scipy.stats import f as fisher

from torchic.errors import DataError, StatisticalWarning, check_choice, check_count, warn
from torchic.frames import columns, padding, proportional
from torchic.frames.containers import as_series
from torchic.frames.fitting import warn_of_cautions
from torchic.frames.loose import read_intervals
from torchic.frames.nesting import why_not_nested
from torchic.frames.record import Fit, regression_record
from torchic.frames.term_lookup import parameters_of
from torchic.hosts import isolated
from torchic.inference.bootstrap import fix_seed
from torchic.inference.cautions import LEAST_COVERAGE
from torchic.inference.ranks import SCORES, RankTest
from torchic.inference.wald import wald_statistic
from torchic.solvers.solution import TIE

__all__ = ["likelihood_ratio_test", "logrank_test", "proportional_hazard_test", "wald_test"]


def _codes(values: Any, name: str, kept: np.ndarray) -> np.ndarray:
    """From 0, for the ``kept`` rows of a column, or of a frame whose columns are crossed."""
    if isinstance(values, pd.DataFrame) and values.shape[1] > 1:
        parts = [_codes(column, name, kept) for _, column in values.items()]
        return np.unique(np.stack(parts, 1), axis=0, return_inverse=True)[1].ravel()
    labels = as_series(values, name)
    if len(labels) != len(kept):
        raise DataError(f"{name!r} has {len(labels)} rows, and the intervals have {len(kept)}.")
    return columns.levels(labels[kept], name).codes.astype(np.int64)


@isolated
def logrank_test(
    left: Any,
    right: Any,
    groups: Any,
    *,
    scores: str = "sun",
    n_permutations: int | None = None,
    seed: int | None = None,
    closed: str = "right",
    weights: Any = None,
    strata: Any = None,
) -> StatisticalResult:
    """Whether two or more groups share one distribution of times.

    ``scores`` is "sun" or "finkelstein" (log-rank), or "wilcoxon" (more weight on early times). The
    p-value is from the permutation central limit theorem, or from ``n_permutations`` shuffles of
    the labels. Both assume that the groups are visited alike.

    ``weights`` are frequencies. ``strata`` is a column, or a frame of several: each stratum has its
    own NPMLE, and labels are shuffled within it.
    """
    check_choice("scores", scores, SCORES)
    left, right, groups, weights, strata = padding.loose_without_empty_rows(
        left=left, right=right, groups=groups, weights=weights, strata=strata
    )
    rows = read_intervals(left, right, weights)
    kept = rows.frequencies.numpy() > 0
    group_codes = _codes(groups, "groups", kept)
    if group_codes.max() == 0:
        raise DataError("'groups' has one level; a test needs two or more.")
    stratum_codes = 0 * group_codes if strata is None else _codes(strata, "strata", kept)
    test = RankTest(rows.with_weight(), group_codes, stratum_codes, scores, closed)
    if n_permutations is None:
        null = "chi squared"
        p_value = float(chi2.sf(test.statistic, test.freedom))
    else:
        check_count("n_permutations", n_permutations, 1)
        null = f"{n_permutations} permutations"
        p_value = test.permutation_p_value(n_permutations, np.random.default_rng(fix_seed(seed)))
    details = {"scores": scores, "null_distribution": null, "degrees_of_freedom": test.freedom}
    return StatisticalResult(
        p_value, test.statistic, test_name="generalized_logrank_test", **details
    )


def _n_units(fit: Fit) -> int | None:
    """How many clusters, rows or replicates the covariance is the spread of, if it is one."""
    counts = [fit.n_clusters] if fit.robust or fit.bootstrap is not None else []
    if fit.robust and fit.kept_rows is not None:
        counts.append(len(fit.kept_rows))
    if fit.bootstrap is not None and fit.bootstrap.draws is not None:
        counts.append(len(fit.bootstrap.draws))
    return min((count for count in counts if count is not None), default=None)


def _wald_size(freedom: int, n_units: int) -> float:
    """How often a 5% test rejects a true hypothesis, if its covariance is the spread of so many
    units. The statistic is then about Hotelling's T²."""
    spare = n_units - freedom
    critical = chi2.isf(0.05, freedom) * spare / (freedom * n_units)
    return float(fisher.sf(critical, freedom, spare))


@isolated
def wald_test(fit: Any, terms: Any) -> StatisticalResult:
    """Whether all the coefficients of a term, or of a list of terms, are zero.

    A term is one of the formula's ("site", "bs(dose, df=4)", "a:b"), a column of the frame, or a
    name in ``params_``. The covariance is the fit's own, so the test follows ``robust``,
    ``cluster_col`` and ``bootstrap``.

    >>> from lifelines.datasets import load_diabetes
    >>> from torchic import SemiParametricFitter
    >>> fit = SemiParametricFitter("po").fit_interval_censoring(load_diabetes(), "left", "right")
    >>> round(wald_test(fit, "gender").p_value, 4)
    0.0041
    """
    record = regression_record(fit, "The test")
    if not record.convergence.converged:
        raise DataError("A fit that has not converged has no estimates to test.")
    names = record.parameter_names.tolist()
    wanted = list(terms) if pd.api.types.is_list_like(terms) else [terms]
    if not wanted:
        raise ValueError("terms must name at least one term.")
    positions = parameters_of(wanted, record.schema.design, names)
    freedom = len(positions)
    estimate = record.model.parameter_vector()[positions]
    covariance = record.covariance[positions][:, positions]
    statistic = wald_statistic(estimate, covariance)

    n_units = _n_units(record)
    if math.isnan(statistic) or (n_units is not None and n_units <= freedom):
        raise DataError(
            f"The covariance of these {freedom} parameters is singular, as when they outnumber the "
            "clusters or the bootstrap's replicates. Test fewer at once."
        )
    warn_of_cautions(record)
    if n_units is not None and (size := _wald_size(freedom, n_units)) > 1 - LEAST_COVERAGE:
        warn(
            f"A covariance from {n_units} clusters, rows or replicates is too rough to test "
            f"{freedom} parameter(s): a 5% test would reject about {size:.0%} of true hypotheses.",
            StatisticalWarning,
        )
    details = {
        "null_distribution": "chi squared",
        "degrees_of_freedom": freedom,
        "parameters": [names[j] for j in positions],
    }
    p_value = float(chi2.sf(statistic, freedom))
    return StatisticalResult(p_value, statistic, test_name="wald_test", **details)


@isolated
def proportional_hazard_test(fit: Any, time_transform: str = "rank") -> pd.DataFrame:
    """The score test of beta + gamma g(t) at gamma = 0, for each coefficient and for all at once.

    g is the time's "rank" among the events, its "log", or the "identity". The test has a step
    baseline, whichever the fit has. It follows ``robust`` and ``cluster_col``.

    >>> from torchic import SemiParametricFitter, simulate
    >>> df = simulate.visits(300, seed=0)
    >>> fit = SemiParametricFitter().fit_interval_censoring(df, "left", "right")
    >>> proportional_hazard_test(fit)["df"].to_dict()
    {'x1': 1, 'x2': 1, 'global': 2}
    """
    record = regression_record(fit, "The test")
    tests = proportional.trend_test(record, time_transform)
    warn_of_cautions(record)
    return tests


@isolated
def likelihood_ratio_test(reduced: Any, full: Any) -> StatisticalResult:
    """Twice the log-likelihood that a larger fit to the same rows gains, against chi-squared.

    A frailty's variance of 0 is on a boundary. To test it, the law is the even mixture of the
    chi-squared laws with and without its degree of freedom (Self and Liang 1987).
    """
    small = _maximum_likelihood_record(reduced)
    large = _maximum_likelihood_record(full)
    freedom = len(large.covariance) - len(small.covariance)
    gain = large.log_likelihood - small.log_likelihood
    reason = "the second must have more parameters" if freedom < 1 else why_not_nested(small, large)
    if reason is None and gain < -1e-6:
        reason = "the full model has the lower likelihood"
    if reason is not None:
        raise DataError(f"The fits are not nested: {reason}.")
    warn_of_cautions(large)
    statistic = max(0.0, 2 * gain)
    p_value = float(chi2.sf(statistic, freedom))
    null = "chi squared"
    if _frees_a_variance(small, large):
        null = f"half chi squared({freedom - 1}), half chi squared({freedom})"
        is_nil = freedom == 1 and gain < TIE
        without = float(chi2.sf(statistic, freedom - 1)) if freedom > 1 else 0.0
        p_value = 1.0 if is_nil else (p_value + without) / 2
    details = {"null_distribution": null, "degrees_of_freedom": freedom}
    return StatisticalResult(p_value, statistic, test_name="likelihood_ratio_test", **details)


def _frees_a_variance(small: Fit, large: Fit) -> bool:
    """Nested fits; a frailty whose variance is fixed is not nested over one without."""
    return large.model.has_frailty and not small.model.has_frailty


def _maximum_likelihood_record(fitter: Any) -> Fit:
    fit = regression_record(fitter, "The test")
    if not fit.model.maximises_likelihood:
        raise TypeError(
            f"The test takes maximum-likelihood regressions; got {type(fitter).__name__}."
        )
    if not fit.convergence.converged:
        raise DataError("A fit that has not converged has no maximum to compare.")
    if fit.robust:
        raise DataError("The test does not hold with clusters or sampling weights; use Wald's.")
    return fit
