"""The generalized log-rank test: scores from the NPMLE, and their permutation distribution."""

from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch

from torchic import limits
from torchic.errors import DataError
from torchic.inference.residuals import residuals
from torchic.models import NPMLE
from torchic.progress import track
from torchic.rows import Rows

SCORES = ("sun", "finkelstein", "wilcoxon")


@torch.no_grad()
def rank_scores(rows: Rows, scores: str, closed: str) -> np.ndarray:
    """Each row's score under the NPMLE of all the rows."""
    model = NPMLE(closed).fit(rows.left, rows.right, weights=rows.weights)
    if scores == "finkelstein":
        return residuals(model, rows, "martingale")[:, 0].numpy()
    cuts = model.curves(rows.subjects).cuts(rows.left[:, None], rows.right[:, None])
    low, high = (cut[:, 0].numpy() for cut in cuts)
    masses = model.masses.numpy()
    survival = np.append(masses[::-1].cumsum()[::-1], 0.0)
    if scores == "wilcoxon":
        return survival[low] + survival[high] - 1
    # Sun's score has the sum of the discrete hazards where Finkelstein's has -log S.
    weighted = survival * np.append(0.0, (masses / survival[:-1]).cumsum())
    return (weighted[high] - weighted[low]) / (survival[low] - survival[high])


class _Stratum(NamedTuple):
    scores: np.ndarray  # centred
    groups: np.ndarray
    weights: np.ndarray


class RankTest:
    """The statistic U' V^- U, where U [k] sums the centred scores of each group.

    Labels are exchangeable within a stratum. One of N subjects, n [k] of them in each group, whose
    scores have the variance s², adds s² (diag(n) - n n' / N) to V. Weights are frequencies.
    """

    def __init__(
        self, rows: Rows, groups: np.ndarray, strata: np.ndarray, scores: str, closed: str
    ) -> None:
        self.n_groups = int(groups.max()) + 1
        self.strata: list[_Stratum] = []
        covariance = np.zeros((self.n_groups, self.n_groups))
        order = np.argsort(strata, kind="stable")
        for members in np.split(order, np.bincount(strata).cumsum()[:-1]):
            if len(np.unique(groups[members])) > 1:
                own = rows.map(itemgetter(torch.from_numpy(members)))
                covariance += self._add(own, groups[members], rank_scores(own, scores, closed))
        if not self.strata:
            raise DataError(
                "One time lies in every row's interval, or no stratum holds two groups that "
                "differ, so the data cannot rank the groups."
            )
        # Groups that never share a stratum cannot be compared, and lower the rank.
        spread = np.sqrt(covariance.diagonal()).clip(min=1e-150)
        values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
        kept = values > 1e-9
        self.freedom = int(kept.sum())
        self.whitening = vectors[:, kept] / np.sqrt(values[kept]) / spread[:, None]

    def _add(self, rows: Rows, groups: np.ndarray, scores: np.ndarray) -> np.ndarray | float:
        """Keeps a stratum whose scores differ, and returns its part of V."""
        weights = rows.frequencies.numpy()
        size = weights.sum()
        if size < 1 + 1e-9:
            raise DataError(
                "'weights' add up to 1 or less, in all or in a stratum. They count as frequencies, "
                "so they must add up to the number of subjects."
            )
        centred = scores - np.average(scores, weights=weights)
        variance = (weights * centred**2).sum() / (size - 1)
        if variance < 1e-20:
            return 0.0
        self.strata.append(_Stratum(centred, groups, weights))
        sizes = np.bincount(groups, weights, self.n_groups)
        return variance * (np.diag(sizes) - np.outer(sizes, sizes) / size)

    def _statistic(self, sums: np.ndarray) -> float:
        return float(np.square(sums @ self.whitening).sum())

    @property
    def statistic(self) -> float:
        sums = np.zeros(self.n_groups)
        for scores, groups, weights in self.strata:
            sums += np.bincount(groups, weights * scores, self.n_groups)
        return self._statistic(sums)

    def permutation_p_value(self, n_permutations: int, rng: np.random.Generator) -> float:
        """Shuffles the labels of subjects, not of rows, within each stratum."""
        scores, groups, weights = map(np.concatenate, zip(*self.strata, strict=True))
        if (weights % 1).any():
            raise DataError(
                "Permutations shuffle subjects, so 'weights' must be whole numbers; for others, "
                "leave out n_permutations."
            )
        mend = "Leave out n_permutations."
        limits.check("subjects to shuffle", int(weights.sum()), limits.ROWS, mend)
        copies = weights.astype(np.int64)
        scores = scores.repeat(copies)
        groups = groups.repeat(copies)

        # The strata of one size are the rows of a matrix, and are shuffled in one call.
        sizes = np.array([int(stratum.weights.sum()) for stratum in self.strata])
        starts = sizes.cumsum() - sizes
        blocks = [starts[sizes == size, None] + np.arange(size) for size in np.unique(sizes)]
        least = self.statistic - 1e-9
        as_large = 0
        for _ in track(range(n_permutations), "Permutations"):
            sums = np.zeros(self.n_groups)
            for block in blocks:
                shuffled = rng.permuted(groups[block], axis=1)
                sums += np.bincount(shuffled.ravel(), scores[block].ravel(), self.n_groups)
            as_large += self._statistic(sums) >= least
        return (1 + as_large) / (1 + n_permutations)
