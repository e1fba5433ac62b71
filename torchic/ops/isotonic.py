"""Isotonic regression by pooling adjacent violators."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.devices import cast
from torchic.errors import DataError
from torchic.ops.looped import Looped
from torchic.ops.native import dense, kernels
from torchic.ops.segments import run_numbers, segment_sum, take
from torchic.rows import as_tensor, has_values, working_type


def batched_pava(y: Tensor, weights: Tensor, segments: Tensor | None = None) -> Tensor:
    """PAVA of each row of ``y`` [B, m] in log2(m) rounds, none of which looks at the host.

    Two neighbouring monotone halves merge into min(left, c) and max(right, c), where c is the mean
    of what it pools. ``segments`` holds non-decreasing labels: values pool within one only.
    """
    size, m = y.shape
    rounds = max(m - 1, 0).bit_length()
    spare = (0, 2**rounds - m)
    segments = torch.zeros_like(y, dtype=torch.int64) if segments is None else segments
    y, weights, segments = pad(y, spare), pad(weights, spare), pad(segments, spare, value=-1)

    def halves(values: Tensor, half: int) -> Tensor:
        """[B, pairs, 2, half], each half read outward from the junction."""
        left, right = values.reshape(size, -1, 2, half).unbind(2)
        return torch.stack([left.flip(-1), right], 2)

    for half in (2**k for k in range(rounds)):
        value, weight, label = (halves(part, half) for part in (y, weights, segments))
        # How far each value overshoots the junction; this falls outward in both halves.
        junction = value.narrow(3, 0, 1).narrow(2, 0, 1)
        sign = 1 - 2 * torch.arange(2, device=y.device).view(2, 1)
        joined = label == label.narrow(3, 0, 1).flip(2)
        height = ((value - junction) * sign).where(joined, -math.inf)
        mass = pad(weight.cumsum(-1), (1, 0))
        moment = pad((weight * height.where(joined, 0.0)).cumsum(-1), (1, 0))
        # A value is pooled if, were c that value, the other half would outweigh its own.
        reach = torch.searchsorted(-height.flip(2), height)
        own = moment.narrow(-1, 0, half) - height * mass.narrow(-1, 0, half)
        other = moment.flip(2).gather(-1, reach) + height * mass.flip(2).gather(-1, reach)
        pooled = joined & (other > own)
        total = (weight * pooled).sum((2, 3), keepdim=True)
        excess = (weight * (value - junction)).where(pooled, 0.0).sum((2, 3), keepdim=True)
        level = junction + excess / total
        merged = torch.where(joined & (total > 0) & ((value - level) * sign > 0), level, value)
        left, right = merged.unbind(2)
        y = torch.cat([left.flip(-1), right], -1).reshape(size, -1)
    return y.narrow(1, 0, m)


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
