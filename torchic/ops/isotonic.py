"""Isotonic regression by pooling adjacent violators."""

import math
from typing import Any

import torch
from torch import Tensor

from torchic.devices import cast
from torchic.errors import DataError
from torchic.kernels.isotonic import isotonic_fit
from torchic.kernels.segments import run_numbers, segment_sum, take
from torchic.ops.looped import Looped
from torchic.tensors import as_tensor, has_values, working_type


class _Pava(Looped):
    @staticmethod
    def forward(y: Tensor, weights: Tensor | None) -> Tensor:
        return isotonic_fit(y, weights)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor | None], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None]:
        """A fitted value is its pool's weighted mean, and the pools stay as they are."""
        y, given, fitted = ctx.saved_tensors
        weights = torch.ones_like(y) if given is None else given
        m = y.shape[-1]
        pool = run_numbers(fitted)
        pool_grad = take(segment_sum(grad, pool, m), pool)
        pool_weight = take(segment_sum(weights, pool, m), pool)
        per_weight = pool_grad / pool_weight
        in_weights = None if given is None else (y - fitted) * per_weight
        return weights * per_weight, in_weights


def pava(y: Any, weights: Any = None) -> Tensor:
    """The non-decreasing weighted least-squares fit along the last axis of ``y``.

    Differentiable in ``y`` and in ``weights``, which are positive and broadcast to ``y``.

    >>> pava(torch.tensor([1.0, 3.0, 2.0]))
    tensor([1.0000, 2.5000, 2.5000])
    """
    y = as_tensor(y, "y")
    if y.ndim == 0:
        raise DataError("'y' must have at least one axis.")
    dtype, device = working_type(y, weights)
    shape = (math.prod(y.shape[:-1]), y.shape[-1])
    if has_values(y) and not math.isfinite(y.detach().sum()) and not y.isfinite().all():
        raise DataError("'y' must be finite.")
    if weights is not None:
        weights = cast(as_tensor(weights, "weights"), dtype, device)
        if has_values(weights) and weights.numel():
            least, most = weights.detach().aminmax()
            if not (least > 0 and most < math.inf):
                raise DataError("'weights' must be positive and finite.")
        try:
            weights = weights.expand_as(y).reshape(shape)
        except RuntimeError:
            sizes = f"{list(weights.shape)} does not broadcast to that of 'y', {list(y.shape)}"
            raise DataError(f"The shape of 'weights' {sizes}.") from None
    sequences = cast(y, dtype, device).reshape(shape)
    return _Pava.apply(sequences, weights).reshape(y.shape)
