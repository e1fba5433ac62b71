"""The NPMLE's masses as a differentiable function of the weights."""

from typing import Any

import torch
from torch import Tensor

from torchic import limits
from torchic.devices import cast, device_for
from torchic.errors import DataError, warn
from torchic.inputs import check_weights
from torchic.kernels.links import IDENTITY
from torchic.kernels.segments import segment_sum, shifted, take
from torchic.kernels.turnbull import Ranges
from torchic.ops.first_order import first_order
from torchic.ops.looped import Looped
from torchic.rows import Names
from torchic.solvers.outcome import CONVERGED
from torchic.solvers.steps.data import StepData
from torchic.solvers.steps.laplacian import Laplacian
from torchic.tensors import as_tensor, as_vector, working_type


def _implicit_gradient(
    grad: Tensor, weights: Tensor, first: Tensor, last: Tensor, masses: Tensor
) -> Tensor:
    """[B, n]: the gradient in ``weights``, from ``grad`` [B, m], that in the ``masses``.

    On the support, the score in the levels (the values of the cdf) stays zero as the weights
    change. So d levels / d w_i = A^-1 s_i, with A the negative Hessian and s_i row i's score.
    """
    n_levels = masses.shape[1] + 1
    support = masses > 0
    rank = support.cumsum(1)  # level k lies above the k-th interval with mass
    lower = take(rank - support.long(), first)
    upper = take(rank, last)
    cdf = segment_sum(masses, rank, n_levels).cumsum(1)
    probability = take(cdf, upper) - take(cdf, lower)
    row_score = (1 / probability).where(upper > lower, 0.0)

    # The lowest level is 0 and the highest is 1. A row with one free level adds to the diagonal
    # there, and a row with two is an edge.
    level = torch.arange(n_levels, device=rank.device)
    free = (level > 0) & (level < rank[:, -1:])
    has_lower = take(free, lower)
    has_upper = take(free, upper)
    curvature = weights * row_score.square()
    only_level = lower.where(has_lower, upper)
    ground = segment_sum(curvature * (has_lower ^ has_upper), only_level, n_levels)
    coupling = curvature * (has_lower & has_upper)
    matrix = Laplacian(ground.where(free, 1.0), lower, upper, coupling)

    by_mass = segment_sum(grad * support, rank, n_levels)
    by_level = (by_mass - shifted(by_mass, -1)) * free
    iterations = 8
    solved = matrix.solve(by_level.unsqueeze(1), iterations)
    while (solved.shrinkage > 1e-24).any() and iterations < 8192:
        iterations *= 4
        solved = matrix.solve(by_level.unsqueeze(1), iterations)
    response = solved.solution.squeeze(1)
    return (take(response, upper) - take(response, lower)) * row_score


class _ImplicitGradient(Looped):
    """Its solver looks at values, which a backward pass under ``torch.func.jacrev`` cannot."""

    forward = staticmethod(_implicit_gradient)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)


class _Emicm(Looped):
    @staticmethod
    def forward(weights: Tensor, first: Tensor, last: Tensor, m: int) -> Tensor:
        check_weights(weights, Names())
        mend = "Each fit needs a row with weight."
        Names().refuse(weights.sum(1) == 0, "'weights' is all zero", mend)
        ranges = Ranges(first, last, bounds=first.new_tensor([0, m]), m=m)
        no_covariates = weights.new_empty(len(first), 0)
        fits = StepData(ranges, IDENTITY, no_covariates).fit(weights)
        if (fits.outcome.status != CONVERGED).any():
            warn("EMICM stopped short of the maximum; weights may differ by too many digits.")
        return fits.levels - shifted(fits.levels, 1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        weights, first, last, _ = inputs
        ctx.save_for_backward(weights, first, last, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        weights, first, last, masses = ctx.saved_tensors  # a checkpoint hands them out only once
        gradient = _ImplicitGradient.apply(grad, weights, first, last, masses)
        return first_order(gradient, "emicm", grad, weights), None, None, None


def emicm(first: Any, last: Any, weights: Any = None) -> Tensor:
    """The NPMLE's masses [m], for rows that cover the intervals ``first`` to ``last``.

    ``weights`` [B, n] gives masses [B, m]. Differentiable in the weights, with the support held
    fixed: a row of weight 0 that covers no mass has the gradient 0.

    >>> emicm([0, 1, 0], [0, 1, 1], [1.0, 3.0, 1.0])
    tensor([0.2500, 0.7500], dtype=torch.float64)
    """
    first = as_vector(first, "first")
    last = as_vector(last, "last", len(first))
    dtype, device = working_type(weights, first.long(), last.long())
    if len(first) == 0:
        raise DataError("There are no rows to fit.")
    fractional = (first != first.long()) | (last != last.long())
    bad = (first < 0) | (first > last) | fractional
    Names().refuse(bad, "'first' and 'last' are not a range of indices", "See turnbull_intervals.")
    m = int(last.max()) + 1
    limits.check("intervals", m, limits.ROWS, "Number them from 0, without gaps.")
    weights = torch.ones_like(first) if weights is None else as_tensor(weights, "weights")
    if weights.ndim not in (1, 2) or weights.shape[-1] != len(first):
        raise DataError(
            f"'weights' must be [n] or [B, n], n = {len(first)}; got {list(weights.shape)}."
        )
    wide_device = device_for(torch.float64, device)
    batch = cast(weights, torch.float64, wide_device).reshape(-1, len(first))
    first = first.long().to(wide_device)
    last = last.long().to(wide_device)
    masses = _Emicm.apply(batch, first, last, m)
    return cast(masses.reshape(*weights.shape[:-1], m), dtype, device)
