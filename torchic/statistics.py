"""Tests between groups, of a fit's terms, and between nested fits."""

import math
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import torch
from lifelines.statistics import StatisticalResult
from scipy.stats import chi2
from scipy.stats import f as fisher
from torch import Tensor

from torchic.errors import DataError, StatisticalWarning, check_choice, check_count, warn
from torchic.fitters.parametric import ParametricFitter
from torchic.fitters.regression import Regression
from torchic.fitters.semiparametric import SemiParametricFitter
from torchic.frames import columns, padding
from torchic.frames.record import index_of
from torchic.frames.term_lookup import parameters_of
from torchic.hosts import isolated
from torchic.inference.bootstrap import fix_seed
from torchic.inference.cautions import LEAST_COVERAGE
from torchic.inference.ranks import SCORES, RankTest
from torchic.inference.wald import wald_statistic
from torchic.kernels.segments import segment_sum
from torchic.rows import Rows
from torchic.solvers.parametric.problem import absorbs_shifts

__all__ = ["likelihood_ratio_test", "logrank_test", "wald_test"]

# The families that each built-in one is a special case of, and the links that give it one model.
_WIDER = {
    "exponential": ("weibull", "gamma", "generalized_gamma"),
    **dict.fromkeys(("weibull", "gamma", "lognormal"), ("generalized_gamma",)),
}
_SAME_LINKS = {"exponential": {"ph", "aft"}, "weibull": {"ph", "aft"}, "loglogistic": {"po", "aft"}}


def _codes(values: Any, name: str, kept: np.ndarray) -> np.ndarray:
    """From 0, for the ``kept`` rows of a column, or of a frame whose columns are crossed."""
    if isinstance(values, pd.DataFrame) and values.shape[1] > 1:
        parts = [_codes(column, name, kept) for _, column in values.items()]
        return np.unique(np.stack(parts, 1), axis=0, return_inverse=True)[1].ravel()
    labels = columns.as_series(values, name)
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
    rows = columns.read_intervals(left, right, weights)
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
    >>> fit = SemiParametricFitter("po").fit_interval_censoring(load_diabetes(), "left", "right")
    >>> round(wald_test(fit, "gender").p_value, 4)
    0.0041
    """
    if not isinstance(fit, Regression):
        raise TypeError(f"The test takes a regression fitter; got {type(fit).__name__}.")
    if not fit.convergence_.converged:
        raise DataError("A fit that has not converged has no estimates to test.")
    state = fit._fitted
    names = fit.params_.index.tolist()
    wanted = list(terms) if pd.api.types.is_list_like(terms) else [terms]
    if not wanted:
        raise ValueError("terms must name at least one term.")
    positions = parameters_of(wanted, state.schema.coding, names)
    freedom = len(positions)
    estimate = torch.tensor(fit.params_.to_numpy()[positions])
    covariance = torch.tensor(fit.variance_matrix_.to_numpy()[np.ix_(positions, positions)])
    statistic = wald_statistic(estimate, covariance)

    n_units = state.n_units
    if math.isnan(statistic) or (n_units is not None and n_units <= freedom):
        raise DataError(
            f"The covariance of these {freedom} parameters is singular, as when they outnumber the "
            "clusters or the bootstrap's replicates. Test fewer at once."
        )
    state.warn_of_cautions()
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


def _aligned(rows: Rows, like: Rows) -> Rows | None:
    """``rows`` in the order of ``like``, if the two hold the same outcomes."""
    own, wanted = index_of(rows), index_of(like)
    orders = [rows]
    if own.is_unique and len(own) == len(wanted):
        orders.append(rows.map(itemgetter(own.get_indexer(wanted))))

    def outcomes(of: Rows) -> Tensor:
        return torch.stack(
            [
                of.left,
                of.right,
                of.frequencies,
                0 * of.frequencies if of.entry is None else of.entry,
            ]
        )

    return next((one for one in orders if torch.equal(outcomes(one), outcomes(like))), None)


def _within_design(small: Rows, large: Rows, groups: Tensor) -> bool:
    """Whether the larger design, with an intercept in each group, can give the smaller's eta."""
    inner, outer = small.subjects, large.subjects
    offsets = [
        torch.zeros_like(small.left) if part.offset is None else part.offset
        for part in (inner, outer)
    ]
    both = torch.cat([outer.x.T, inner.x.T, (offsets[0] - offsets[1])[None]])
    scale = both.std(1, keepdim=True).clamp(min=1e-300)
    sizes = groups.bincount()
    both = both - (segment_sum(both, groups, len(sizes)) / sizes)[:, groups]
    basis, targets = np.split((both / scale).numpy().T, [outer.x.shape[1]], 1)
    return bool(
        np.abs(targets - basis @ np.linalg.lstsq(basis, targets, rcond=None)[0]).max() < 1e-5
    )


def _why_not_nested(reduced: Any, full: Any) -> str | None:
    small, large, a, b = reduced._fitted, full._fitted, reduced.model_, full.model_
    if isinstance(reduced, ParametricFitter) != isinstance(full, ParametricFitter):
        return "one baseline is parametric and the other is not"
    if isinstance(reduced, ParametricFitter):
        if b.dist != a.dist and b.dist not in _WIDER.get(a.dist, ()):
            return f"{a.dist} is not a special case of {b.dist}"
        if not set(small.schema.strata) <= set(large.schema.strata):
            return "the full model lacks strata of the reduced one"
    elif set(small.schema.strata) != set(large.schema.strata) or a.closed != b.closed:
        return "their step baselines differ in strata or in 'closed'"
    has_effects = a.n_features > 0 or small.schema.offset is not None
    dist = getattr(a, "dist", "")
    one_shape = a.n_strata == 1 or dist == "exponential"
    interchangeable = (
        one_shape and small.schema.offset is None and {a.link, b.link} == _SAME_LINKS.get(dist)
    )
    if a.link != b.link and has_effects and not interchangeable:
        return "their links differ"
    if small.kept_rows is None or large.kept_rows is None:
        return None if small.counts == large.counts else "they were fitted to different rows"
    if (rows := _aligned(small.rows, large.rows)) is None:
        return "they were fitted to different rows, or to rows in another order and index"
    strata = large.rows.subjects.stratum_codes
    crossed = len((strata * a.n_strata + rows.subjects.stratum_codes).unique())
    if crossed > b.n_strata or (not dist and a.n_strata != b.n_strata):
        return "their strata have the same names, but divide the rows differently"
    absorbs = not dist or absorbs_shifts(b.family, b.link)
    if not _within_design(rows, large.rows, strata if absorbs else 0 * strata):
        return "the full model's covariates do not span the reduced one's"
    shifted = not np.isclose(small.notes["mean_offset"], large.notes["mean_offset"])
    if shifted and not absorbs:
        return "this baseline cannot absorb the mean of the offset; centre the offset"
    return None


@isolated
def likelihood_ratio_test(reduced: Any, full: Any) -> StatisticalResult:
    """Twice the log-likelihood that a larger fit to the same rows gains, against chi-squared."""
    for fit in (reduced, full):
        if not isinstance(fit, ParametricFitter | SemiParametricFitter):
            raise TypeError(
                f"The test takes maximum-likelihood regressions; got {type(fit).__name__}."
            )
        if not fit.convergence_.converged:
            raise DataError("A fit that has not converged has no maximum to compare.")
        if fit._fitted.robust:
            raise DataError("The test does not hold with clusters or sampling weights; use Wald's.")
    freedom, gain = (
        len(full.params_) - len(reduced.params_),
        full.log_likelihood_ - reduced.log_likelihood_,
    )
    reason = (
        "the second must have more parameters" if freedom < 1 else _why_not_nested(reduced, full)
    )
    if reason is None and gain < -1e-6:
        reason = "the full model has the lower likelihood"
    if reason is not None:
        raise DataError(f"The fits are not nested: {reason}.")
    full._fitted.warn_of_cautions()
    statistic = max(0.0, 2 * gain)
    details = {"null_distribution": "chi squared", "degrees_of_freedom": freedom}
    return StatisticalResult(
        float(chi2.sf(statistic, freedom)), statistic, test_name="likelihood_ratio_test", **details
    )
