"""Isotonic regression by pooling adjacent violators."""

import math
from typing import Any

import torch
from torch import Tensor

from torchic.devices import cast
from torchic.errors import DataError
from torchic.kernels.isotonic import batched_pava
from torchic.kernels.native import dense, kernels
from torchic.kernels.segments import run_numbers, segment_sum, take
from torchic.ops.looped import Looped
from torchic.tensors import as_tensor, has_values, working_type


class _Pava(Looped):
    @staticmethod
    def forward(y: Tensor, weights: Tensor | None) -> Tensor:
        if y.device.type != "cpu":
            return batched_pava(y, torch.ones_like(y) if weights is None else weights)
        wide = None if weights is None else weights.double()
        return kernels.pava(dense(y.double()), dense(wide)).to(y.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor | None], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None]:
        y, given, fitted = ctx.saved_tensors
        weights = torch.ones_like(y) if given is None else given
        pool, m = run_numbers(fitted), y.shape[-1]
        share = take(segment_sum(grad, pool, m), pool) / take(segment_sum(weights, pool, m), pool)
        return weights * share, None if given is None else (y - fitted) * share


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
    return _Pava.apply(cast(y, dtype, device).reshape(shape), weights).reshape(y.shape)
