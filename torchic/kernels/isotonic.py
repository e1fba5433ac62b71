"""Isotonic regression by pooling adjacent violators."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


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
