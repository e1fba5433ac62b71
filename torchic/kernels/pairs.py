"""Sums over pairs of rows, for Heller's (2011) estimator, in O(n) memory.

The pair (i later, j earlier) is a candidate when R_j < R_i and L_j <= L_i, with L_j < L_i if i is
right-censored. It is ordered, Delta = 1, when R_j < L_i. pi and p are the ratios
exp(s_j) / (exp(s_i) + exp(s_j)) of the selection scores and of the risk scores.
"""

import math
from collections.abc import Callable
from enum import Enum, IntEnum
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic import limits
from torchic.kernels.native import kernels, matmul

PAIRS_PER_CALL = 50_000_000  # between calls, Ctrl-C gets through and progress shows
LARGEST_SCORE = 300.0  # the ratio of two exponentials is then finite


class PairLoss(IntEnum):
    """A pair's term f(s_i, s_j), to be maximised. The values are the kernel's codes."""

    SELECTION = 0  # Delta log(pi) - pi over the candidates, whose gradient is equation (7)
    UNBOUNDED = 1  # -(Delta / pi) (1 - p)^2, whose gradient is equation (8) as beta_2 grows
    # -(Delta / pi) ((1 - p c)^2 + (1 - p)^2 c^2) / 2, whose gradient is equation (8). Here
    # c = 1 - exp(-exp(s_i) - exp(s_j)), so log(beta_2) is the risk scores' intercept.
    BOUNDED = 2


class Role(Enum):
    """The place in its pairs of the row that a sum belongs to."""

    LATER = "later"
    EARLIER = "earlier"


class PairScores(NamedTuple):
    """Each has shape [n]."""

    as_later: Tensor  # the selection score of a row when it is the later one
    as_earlier: Tensor
    risk: Tensor


class PairSums(NamedTuple):
    """For each row, sums over its partners of a pair's term f, weighted by the partner.

    The first three are [n, 1 + p]: times 1, and times the partner's covariates. The rest are [n].
    """

    own: Tensor  # f's derivative in the row's score
    other: Tensor  # in the partner's
    mixed: Tensor  # in both
    value: Tensor  # f
    own_twice: Tensor  # its second derivative in the row's score
    candidates: Tensor  # the weight of the candidate partners; for SELECTION only
    ordered: Tensor  # and of the ordered ones


def check_size(n: int) -> None:
    mend = "The work grows as their square; SemiParametric has no such limit."
    limits.check("rows for the pairwise estimator", n, limits.PAIRWISE_ROWS, mend)


class Pairs:
    """n rows on the CPU. All that it holds and returns is in order of their right ends."""

    def __init__(
        self, left: Tensor, right: Tensor, x: Tensor, weights: Tensor, offset: Tensor | None = None
    ) -> None:
        check_size(len(left))
        self.order = right.argsort(stable=True)
        self.weights = weights[self.order]
        self.design = pad(x[self.order], (1, 0), value=1.0)  # [n, 1 + p]: ones, then x
        self.offset = 0 * self.weights if offset is None else offset[self.order] - offset.median()
        self.on_progress: Callable[[int], object] = lambda rows: None

        # The kernel reads four rows at a time. The spare ones have no weight.
        self._spare = (0, -len(left) % 4)
        ends = torch.stack([left, right])[:, self.order]
        self._ends = pad(ends, self._spare, value=math.inf)
        self._columns = pad(self.design.T * self.weights, self._spare).contiguous()

    def in_given_order(self, values: Tensor) -> Tensor:
        """``values`` [n, ...] in the order that the rows came in."""
        return values[self.order.argsort()]

    def scores(self, risk: Tensor | None = None, gamma: Tensor | None = None) -> PairScores:
        """From the linear predictor ``risk`` [n], and from logit(pi) = gamma' (1, x_j - x_i).

        Without ``gamma``, every ordered pair is selected with probability 1.
        """
        zero = torch.zeros_like(self.weights)
        risk = zero if risk is None else risk + self.offset
        if gamma is None:
            return PairScores(as_later=zero - 100, as_earlier=zero + 100, risk=risk)
        with_intercept = matmul(self.design, gamma)
        return PairScores(as_later=with_intercept - gamma[0], as_earlier=with_intercept, risk=risk)

    def sums(
        self, loss: PairLoss, scores: PairScores, role: Role, *, odds_weighted: bool = False
    ) -> PairSums:
        """``odds_weighted`` puts (1 - pi) / pi for 1 / pi: minus its derivative in logit(pi)."""
        bounded = torch.stack(scores).clamp(-LARGEST_SCORE, LARGEST_SCORE)
        table = torch.cat([self._ends, pad(bounded, self._spare).exp()])
        as_later = role is Role.LATER
        n = len(self.order)
        rows_per_call = max(1, PAIRS_PER_CALL // n)
        parts = []
        for begin in range(0, n, rows_per_call):
            end = min(n, begin + rows_per_call)
            parts.append(
                kernels.pair_sums(
                    table, self._columns, int(loss), as_later, odds_weighted, begin, end
                )
            )
            self.on_progress(end - begin)
        sums = torch.cat(parts)
        by_column = sums[:, :3].unbind(1)
        plain = sums[:, 3:, 0].unbind(1)
        return PairSums(*by_column, *plain)
