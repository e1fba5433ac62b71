"""Isotonic regression by pooling adjacent violators (PAVA)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.kernels.native import dense, has_kernels, kernels
from torchic.kernels.segments import segment_sum, shifted
from torchic.tensors import has_values

SWEEPS = 4  # between two waits for the device
MOST_WAITS = 4


def isotonic_fit(y: Tensor, weights: Tensor | None) -> Tensor:
    """The non-decreasing f that minimises sum w (y - f)^2, for each row of ``y`` [B, m]."""
    weights = None if weights is None else weights.to(_working_type(y))
    wide = y.to(_working_type(y))
    if has_kernels(y.device):
        fitted = kernels.pava(dense(wide), dense(weights))
    else:
        fitted = batched_pava(wide, torch.ones_like(wide) if weights is None else weights)
    return fitted.to(y.dtype)


def _working_type(y: Tensor) -> torch.dtype:
    return torch.float64 if y.is_cpu else y.dtype


def pool_numbers(y: Tensor, segments: Tensor) -> Tensor:
    """[B, m]: each value's pool, where just the neighbours of a segment that tie or cross pool."""
    continues_segment = segments == shifted(segments, 1, fill=-2)
    starts = (y > shifted(y, 1)) | ~continues_segment
    return starts.cumsum(1) - 1


def violations(y: Tensor, segments: Tensor) -> Tensor:
    """[B, m]: whether each value lies below the one before it in its segment."""
    return (segments == shifted(segments, 1, fill=-2)) & (y < shifted(y, 1))


class Pooled(NamedTuple):
    fitted: Tensor  # [B, m]
    most_pools: int  # no row has more


def sweeping_pava(y: Tensor, weights: Tensor, segments: Tensor) -> Pooled:
    """As ``batched_pava``, in far fewer operations where few pools are left, but with waits.

    A sweep pools all adjacent violators at once. After a few, the arrays shrink to the pools that
    are left. Sweeps can need m rounds, so what they leave undone goes to ``batched_pava``.
    """
    width = y.shape[1]
    place = torch.arange(width, device=y.device).expand_as(y)  # of each value, among the pools
    moments = weights * y
    for _ in range(MOST_WAITS):
        for _ in range(SWEEPS):
            pool = pool_numbers(y, segments)
            place = pool.gather(1, place)
            moments = segment_sum(moments, pool, width)
            weights = segment_sum(weights, pool, width)
            segments = torch.full_like(segments, -1).scatter_(1, pool, segments)
            y = moments / weights.clamp(min=1e-300)
        if not has_values(y):
            break
        last_place = place.select(1, -1).max()
        last_place, n_violations = torch.stack([last_place, violations(y, segments).sum()]).tolist()
        width = last_place + 1
        y, moments, weights, segments = (
            part.narrow(1, 0, width) for part in (y, moments, weights, segments)
        )
        if n_violations == 0:
            return Pooled(y.gather(1, place), width)
    return Pooled(batched_pava(y, weights, segments).gather(1, place), width)


def batched_pava(y: Tensor, weights: Tensor, segments: Tensor | None = None) -> Tensor:
    """PAVA of each row of ``y`` [B, m] in log2(m) rounds, none of which looks at the host.

    Each round merges neighbouring blocks that are already monotone. ``segments`` [B, m] holds
    labels that come in runs: values pool within one only.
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
