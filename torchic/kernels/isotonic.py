"""Isotonic regression by pooling adjacent violators (PAVA)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.kernels.native import dense, kernels, uses_kernels


def isotonic_fit(y: Tensor, weights: Tensor | None) -> Tensor:
    """The non-decreasing f that minimises sum w (y - f)^2, for each row of ``y`` [B, m]."""
    if not uses_kernels("auto", y.device):
        return batched_pava(y, torch.ones_like(y) if weights is None else weights)
    wide_weights = None if weights is None else weights.double()
    return kernels.pava(dense(y.double()), dense(wide_weights)).to(y.dtype)


def batched_pava(y: Tensor, weights: Tensor, segments: Tensor | None = None) -> Tensor:
    """PAVA of each row of ``y`` [B, m] in log2(m) rounds, none of which looks at the host.

    Each round merges neighbouring blocks that are already monotone. ``segments`` [B, m] holds
    non-decreasing labels: values pool within one only.
    """
    n_rows, m = y.shape
    if segments is None:
        segments = torch.zeros_like(y, dtype=torch.int64)
    rounds = max(m - 1, 0).bit_length()
    spare = (0, 2**rounds - m)
    y = pad(y, spare)
    weights = pad(weights, spare)
    segments = pad(segments, spare, value=-1)

    for half in (2**k for k in range(rounds)):
        merged = _merge(_outward(y, half), _outward(weights, half), _outward(segments, half))
        left, right = merged.unbind(2)
        y = torch.cat([left.flip(-1), right], -1).reshape(n_rows, -1)
    return y.narrow(1, 0, m)


def _outward(values: Tensor, half: int) -> Tensor:
    """[B, pairs, 2, half]: pairs of neighbouring blocks, each read outward from their junction."""
    left, right = values.reshape(len(values), -1, 2, half).unbind(2)
    return torch.stack([left.flip(-1), right], 2)


def _merge(value: Tensor, weight: Tensor, label: Tensor) -> Tensor:
    """Two monotone blocks become min(left, c) and max(right, c), with c the mean of the pool."""
    half = value.shape[-1]
    junction = value.narrow(3, 0, 1).narrow(2, 0, 1)
    sign = 1 - 2 * torch.arange(2, device=value.device).view(2, 1)
    joined = label == label.narrow(3, 0, 1).flip(2)

    # How far each value overshoots the junction; this falls outward in both blocks.
    height = ((value - junction) * sign).where(joined, -math.inf)
    mass = pad(weight.cumsum(-1), (1, 0))
    moment = pad((weight * height.where(joined, 0.0)).cumsum(-1), (1, 0))

    # A value is pooled if, were c that value, the other block would outweigh its own.
    reach = torch.searchsorted(-height.flip(2), height)
    own = moment.narrow(-1, 0, half) - height * mass.narrow(-1, 0, half)
    other = moment.flip(2).gather(-1, reach) + height * mass.flip(2).gather(-1, reach)
    pooled = joined & (other > own)

    total = (weight * pooled).sum((2, 3), keepdim=True)
    excess = (weight * (value - junction)).where(pooled, 0.0).sum((2, 3), keepdim=True)
    mean = junction + excess / total
    violates = joined & (total > 0) & ((value - mean) * sign > 0)
    return torch.where(violates, mean, value)
