"""Heller's objective as a loss."""

from typing import Any

import torch
from torch import Tensor

from torchic.devices import CPU, cast, cast_like
from torchic.inputs import Inputs, make_rows
from torchic.kernels.pairs import PairLoss, Pairs, Role
from torchic.ops.first_order import first_order
from torchic.ops.looped import Looped
from torchic.rows import Names
from torchic.tensors import as_tensor, as_vector, working_type


def _loss_and_slope(pairs: Pairs, score: Tensor, gamma: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean over ordered pairs, and its gradient [n] in the scores."""
    risk = score[pairs.order]
    scores = pairs.scores(risk - risk.median(), gamma)
    later = pairs.sums(PairLoss.UNBOUNDED, scores, Role.LATER)
    earlier = pairs.sums(PairLoss.UNBOUNDED, scores, Role.EARLIER)

    # At equal scores every term is minus a quarter of its pair's weight.
    at_ties = pairs.sums(PairLoss.UNBOUNDED, pairs.scores(None, gamma), Role.LATER)
    pair_weight = -4 * pairs.weights @ at_ties.value
    scale = -pairs.weights / pair_weight if pair_weight > 0 else 0 * pairs.weights

    loss = scale @ later.value
    slope = scale * (later.own[:, 0] + earlier.own[:, 0])
    return loss, pairs.in_given_order(slope)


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
        given = Inputs(left, right, x, weights=weights, offset=score, names=Names(offset="score"))
        n_features = 0 if gamma is None else len(gamma) - 1
        rows = make_rows(given, n_features=n_features, dtype=torch.float64)
        rows = rows.for_fit().map(Tensor.cpu)
        centred = rows.subjects.x - rows.subjects.x.mean(0)
        pairs = Pairs(rows.left, rows.right, centred, rows.frequencies)
        loss, slope = _loss_and_slope(pairs, cast(score, torch.float64, CPU), gamma)
        return cast_like(loss, score), cast_like(slope, score)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        score, *_ = inputs
        _, slope = output
        ctx.mark_non_differentiable(slope)
        ctx.save_for_backward(slope, score)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, unused: Tensor) -> tuple[Tensor | None, ...]:
        slope, score = ctx.saved_tensors
        in_score = first_order(grad * slope, "The pairwise loss", score)
        return in_score, None, None, None, None, None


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
