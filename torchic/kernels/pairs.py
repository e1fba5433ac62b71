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
from torchic.kernels.native import has_kernels, kernels, matmul
from torchic.kernels.pair_terms import bounded_term, selection_term, unbounded_term

PAIRS_PER_CALL = 50_000_000  # between calls, Ctrl-C gets through and progress shows
PAIRS_PER_BLOCK = 1 << 15  # of the tensor twin, whose arrays then stay in the cache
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
    value: Tensor  # f; for the later role only
    own_twice: Tensor  # its second derivative in the row's score
    candidates: Tensor  # the weight of the candidate partners; for SELECTION only
    ordered: Tensor  # and of the ordered ones


class PairTable(NamedTuple):
    """What a pair's term needs of its rows."""

    left: Tensor
    right: Tensor
    later_odds: Tensor  # exp(selection score), as the later row
    earlier_odds: Tensor
    risk: Tensor  # exp(risk score)


class PairQuery(NamedTuple):
    loss: PairLoss
    role: Role
    odds_weighted: bool
    begin: int  # the rows whose sums are wanted
    end: int


def pair_sums(table: Tensor, columns: Tensor, query: PairQuery) -> Tensor:
    """[rows, 7, 1 + p]: the fields of ``PairSums``. The last four fill the first column only.

    ``table`` [5, n] stacks a ``PairTable``, and ``columns`` [1 + p, n] is the weighted design. The
    rows are in order of their right ends, and n is a multiple of four.
    """
    if not has_kernels(table.device):
        return tensor_pair_sums(table, columns, query)
    as_later = query.role is Role.LATER
    return kernels.pair_sums(
        table, columns, int(query.loss), as_later, query.odds_weighted, query.begin, query.end
    )


def tensor_pair_sums(table: Tensor, columns: Tensor, query: PairQuery) -> Tensor:
    """The twin of the kernel: a block of rows at a time, against all their possible partners."""
    width, n = columns.shape
    left, right, *_ = table
    sums = table.new_zeros(query.end - query.begin, len(PairSums._fields), width)
    rows_per_block = max(1, PAIRS_PER_BLOCK // n)
    for begin in range(query.begin, query.end, rows_per_block):
        end = min(begin + rows_per_block, query.end)
        if query.role is Role.EARLIER:
            partners = slice(begin, n)
        elif query.loss is PairLoss.SELECTION:
            partners = slice(0, end)
        else:
            partners = slice(0, int(torch.searchsorted(right, left[begin:end].max())))
        own = PairTable(*table[:, begin:end, None])
        other = PairTable(*table[:, None, partners])
        block = sums[begin - query.begin : end - query.begin]
        _sum_block(own, other, columns[:, partners].T, query, block)
    return sums


def _sum_block(
    own: PairTable, other: PairTable, columns: Tensor, query: PairQuery, sums: Tensor
) -> None:
    """Fills ``sums`` [r, 7, 1 + p], for rows [r, 1] with partners [1, k] and their ``columns``."""
    as_later = query.role is Role.LATER
    later, earlier = (own, other) if as_later else (other, own)
    weights = columns[:, 0]
    delta = (earlier.right < later.left).to(weights.dtype)

    if query.loss is PairLoss.SELECTION:
        starts_together = (earlier.left == later.left) & (later.right < math.inf)
        starts_first = (earlier.left < later.left) | starts_together
        factor = (starts_first & (earlier.right < later.right)).to(weights.dtype)
        term = selection_term(later.later_odds, earlier.earlier_odds, delta)
        sums[:, 5, 0] = factor @ weights
        sums[:, 6, 0] = delta @ weights
    else:
        odds_against = later.later_odds / earlier.earlier_odds  # (1 - pi) / pi
        factor = delta * (odds_against if query.odds_weighted else odds_against + 1)
        term_of = unbounded_term if query.loss is PairLoss.UNBOUNDED else bounded_term
        term = term_of(later.risk, earlier.risk)

    in_own, in_other = (term.later, term.earlier) if as_later else (term.earlier, term.later)
    own_twice = term.later_twice if as_later else term.earlier_twice
    sums[:, 0] = (factor * in_own) @ columns
    sums[:, 1] = (factor * in_other) @ columns
    sums[:, 2] = (factor * term.mixed) @ columns
    sums[:, 3, 0] = (factor * term.value) @ weights
    sums[:, 4, 0] = (factor * own_twice) @ weights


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
        n = len(self.order)
        rows_per_call = max(1, PAIRS_PER_CALL // n)
        parts = []
        for begin in range(0, n, rows_per_call):
            end = min(n, begin + rows_per_call)
            query = PairQuery(loss, role, odds_weighted, begin, end)
            parts.append(pair_sums(table, self._columns, query))
            self.on_progress(end - begin)
        sums = torch.cat(parts)
        by_column = sums[:, :3].unbind(1)
        plain = sums[:, 3:, 0].unbind(1)
        return PairSums(*by_column, *plain)
