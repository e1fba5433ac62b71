"""Sums over pairs of rows, for Heller's estimator; csrc/pairs.h defines the objectives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic import limits
from torchic.devices import CPU, cast, cast_like
from torchic.ops.first_order import first_order
from torchic.ops.looped import Looped
from torchic.ops.native import kernels, matmul
from torchic.rows import Names, as_tensor, as_vector, make_rows, working_type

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


def _loss_and_slope(pairs: Pairs, score: Tensor, gamma: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean over ordered pairs, and its gradient [n] in the scores."""
    risk = score[pairs.order]
    scores = pairs.scores(risk - risk.median(), gamma)
    later, earlier = (pairs.sums(UNBOUNDED, scores, role) for role in (True, False))
    # At equal scores every term is a quarter of its pair's weight.
    count = -4 * pairs.weights @ pairs.sums(UNBOUNDED, pairs.scores(None, gamma), True).value
    scale = -pairs.weights / count if count > 0 else 0 * pairs.weights
    slope = scale * (later.own[:, 0] + earlier.own[:, 0])
    return scale @ later.value, slope[pairs.order.argsort()]


class _PairwiseLoss(Looped):
    @staticmethod
    def forward(
        score: Tensor,
        left: Tensor,
        right: Tensor,
        weights: Tensor | None,
        x: Tensor | None,
        gamma: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """The loss, and for ``backward`` its gradient."""
        rows = make_rows(
            left,
            right,
            x,
            weights=weights,
            offset=score,
            n_features=0 if gamma is None else len(gamma) - 1,
            names=Names(offset="score"),
            dtype=torch.float64,
        )
        rows = rows.for_fit().map(Tensor.cpu)
        centred = rows.subjects.x - rows.subjects.x.mean(0)
        pairs = Pairs(rows.left, rows.right, centred, rows.frequencies)
        loss, slope = _loss_and_slope(pairs, cast(score, torch.float64, CPU), gamma)
        return cast_like(loss, score), cast_like(slope, score)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        _, slope = output
        ctx.mark_non_differentiable(slope)
        ctx.save_for_backward(slope, inputs[0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, unused: Tensor) -> tuple[Tensor | None, ...]:
        slope, score = ctx.saved_tensors
        return first_order(grad * slope, "The pairwise loss", score), *[None] * 5


@torch.compiler.disable
def pairwise_loss(
    score: Any, left: Any, right: Any, *, weights: Any = None, x: Any = None, gamma: Any = None
) -> Tensor:
    """Heller's objective as a loss on log hazard ratios ``score`` [n].

    The mean of expit(score_i - score_j)^2 over the pairs in which i certainly fails after j, or 0
    if there is none. With ``x`` and the ``gamma`` of a fitted ``PairwiseCox``, each pair has the
    weight 1 / pi. Sums run on the CPU, in O(n) memory.

    >>> pairwise_loss(torch.zeros(2), [0.0, 2.0], [1.0, 3.0])
    tensor(0.2500)
    """
    if (x is None) != (gamma is None):
        raise ValueError("Give both x and gamma, or neither.")
    score = as_vector(score, "score")
    score = cast(score, *working_type(score))
    left = as_tensor(left, "left").detach()
    right = as_tensor(right, "right").detach()
    if weights is not None:
        weights = as_tensor(weights, "weights").detach()
    if gamma is not None:
        x = as_tensor(x, "x").detach()
        gamma = cast(as_vector(gamma, "gamma").detach(), torch.float64, CPU)
    loss, _ = _PairwiseLoss.apply(score, left, right, weights, x, gamma)
    return loss
