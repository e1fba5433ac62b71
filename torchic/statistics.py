"""Tests between groups, and between nested fits."""

from operator import itemgetter
from typing import Any

import numpy as np
import torch
from lifelines.statistics import StatisticalResult
from scipy.stats import chi2
from torch import Tensor

from torchic.errors import DataError, check_choice, check_count
from torchic.fitters import columns
from torchic.fitters.parametric import ParametricFitter
from torchic.fitters.semiparametric import SemiParametricFitter
from torchic.fitters.state import index_of
from torchic.inference.bootstrap import fix_seed
from torchic.inference.residuals import residuals
from torchic.models import NPMLE
from torchic.models.parametric_problem import absorbs_shifts
from torchic.ops.segments import segment_sum
from torchic.rows import Rows

__all__ = ["likelihood_ratio_test", "logrank_test"]

# The families that each built-in one is a special case of, and the links that give it one model.
_WIDER = {
    "exponential": ("weibull", "gamma", "generalized_gamma"),
    **dict.fromkeys(("weibull", "gamma", "lognormal"), ("generalized_gamma",)),
}
_SAME_LINKS = {"exponential": {"ph", "aft"}, "weibull": {"ph", "aft"}, "loglogistic": {"po", "aft"}}


@torch.no_grad()
def _rank_scores(rows: Rows, scores: str, closed: str) -> np.ndarray:
    """Each row's score under the NPMLE of all groups together."""
    model = NPMLE(closed).fit(rows.left, rows.right)
    if scores == "finkelstein":
        return residuals(model, rows, "martingale")[:, 0].numpy()
    cuts = model._curves(rows.subjects).cuts(rows.left[:, None], rows.right[:, None])
    (low, high), masses = (cut[:, 0].numpy() for cut in cuts), model.masses.numpy()
    survival = np.append(masses[::-1].cumsum()[::-1], 0.0)
    if scores == "wilcoxon":
        return survival[low] + survival[high] - 1
    # Sun's score has the sum of the discrete hazards where Finkelstein's has -log S.
    weighted = survival * np.append(0.0, (masses / survival[:-1]).cumsum())
    return (weighted[high] - weighted[low]) / (survival[low] - survival[high])


def logrank_test(
    left: Any,
    right: Any,
    groups: Any,
    *,
    scores: str = "sun",
    n_permutations: int | None = None,
    seed: int | None = None,
    closed: str = "right",
) -> StatisticalResult:
    """Whether two or more groups share one distribution of times.

    ``scores`` is "sun" or "finkelstein" (log-rank), or "wilcoxon" (more weight on early times). The
    p-value is from the permutation central limit theorem, or from ``n_permutations`` shuffles of
    the labels. Both assume that the groups are visited alike.
    """
    check_choice("scores", scores, ("sun", "finkelstein", "wilcoxon"))
    rows, labels = (
        columns.read_intervals(left, right),
        columns.levels(columns.as_series(groups, "groups"), "groups"),
    )
    codes, k = labels.codes.astype(np.int64), len(labels.categories)
    if len(codes) != len(rows):
        raise DataError(f"'groups' has {len(codes)} rows, and the intervals have {len(rows)}.")
    if k < 2:
        raise DataError("'groups' has one level; a test needs two or more.")
    values = _rank_scores(rows, scores, closed)
    values, sizes = values - values.mean(), np.bincount(codes)
    if (variance := values.var(ddof=1)) < 1e-20:
        raise DataError(
            "One time lies in every row's interval, so the data cannot rank the groups."
        )

    def statistic(assigned: np.ndarray) -> float:
        return float((np.bincount(assigned, values) ** 2 / sizes).sum() / variance)

    observed, null = statistic(codes), "chi squared"
    p_value = float(chi2.sf(observed, k - 1))
    if n_permutations is not None:
        check_count("n_permutations", n_permutations, 1)
        rng, null = np.random.default_rng(fix_seed(seed)), f"{n_permutations} permutations"
        as_large = sum(
            statistic(rng.permutation(codes)) >= observed - 1e-9 for _ in range(n_permutations)
        )
        p_value = (1 + as_large) / (1 + n_permutations)
    details = {"scores": scores, "null_distribution": null, "degrees_of_freedom": k - 1}
    return StatisticalResult(p_value, observed, test_name="generalized_logrank_test", **details)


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
    statistic = max(0.0, 2 * gain)
    details = {"null_distribution": "chi squared", "degrees_of_freedom": freedom}
    return StatisticalResult(
        float(chi2.sf(statistic, freedom)), statistic, test_name="likelihood_ratio_test", **details
    )
