"""Sums over pairs of rows, for Heller's estimator; csrc/pairs.h defines the objectives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic import limits
from torchic.kernels.native import kernels, matmul

SELECTION, UNBOUNDED, BOUNDED = range(3)
PAIRS_PER_CALL = 50_000_000  # between calls, Ctrl-C gets through and progress shows


def check_size(n: int) -> None:
    mend = "The work grows as their square; SemiParametric has no such limit."
    limits.check("rows for the pairwise estimator", n, limits.PAIRWISE_ROWS, mend)


class PairSums(NamedTuple):
    """For each row, sums over its partners of a pair's term f, weighted by the partner.

    The first three are [n, 1 + p]: times 1, and times the partner's covariates.
    """

    own: Tensor  # f's derivative in the row's score
    other: Tensor  # in the partner's
    mixed: Tensor  # in both
    value: Tensor
    own_twice: Tensor
    candidates: Tensor
    ordered: Tensor


class Pairs:
    """Rows on the CPU, in order of their right ends."""

    def __init__(
        self, left: Tensor, right: Tensor, x: Tensor, weights: Tensor, offset: Tensor | None = None
    ) -> None:
        check_size(len(left))
        self.order = right.argsort(stable=True)
        self.weights = weights[self.order]
        self.design = pad(x[self.order], (1, 0), value=1.0)
        self.offset = 0 * self.weights if offset is None else offset[self.order] - offset.median()
        self._spare = (0, -len(left) % 4)
        self._ends = pad(torch.stack([left, right])[:, self.order], self._spare, value=math.inf)
        self._columns = pad(self.design.T * self.weights, self._spare).contiguous()
        self.on_progress: Callable[[int], object] = lambda rows: None

    def sums(
        self, objective: int, scores: Tensor, as_later: bool, odds_weighted: bool = False
    ) -> PairSums:
        """``scores`` [3, n]: the selection score as the later and the earlier row, and the risk."""
        table = torch.cat([self._ends, pad(scores.clamp(-300, 300), self._spare).exp()])
        n = len(self.order)
        stride, parts = max(1, PAIRS_PER_CALL // n), []
        for begin in range(0, n, stride):
            query = objective, as_later, odds_weighted, begin, min(n, begin + stride)
            parts.append(kernels.pair_sums(table, self._columns, *query))
            self.on_progress(len(parts[-1]))
        sums = torch.cat(parts)
        return PairSums(*sums[:, :3].unbind(1), *sums[:, 3:, 0].unbind(1))

    def scores(self, risk: Tensor | None = None, gamma: Tensor | None = None) -> Tensor:
        """Without ``gamma``, every ordered pair is selected with probability 1."""
        zero = torch.zeros_like(self.weights)
        risk = zero if risk is None else risk + self.offset
        if gamma is None:
            return torch.stack([zero - 100, zero + 100, risk])
        earlier = matmul(self.design, gamma)
        return torch.stack([earlier - gamma[0], earlier, risk])
