"""The levels of a batch of step baselines, for the tensor solver: the twin of csrc/steps/levels.h.

Each fit keeps the intervals that its own weighted rows need, packed at the front of m slots. A slot
holds the level just above its interval. The last of a stratum is that of probability 1, and is not
free; the others are the unknowns.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.segments import segment_sum, shifted, take, widest


def _latest(mask: Tensor) -> Tensor:
    """[B, m]: the last position up to each one where ``mask`` holds, or -1."""
    position = torch.arange(mask.shape[-1], device=mask.device)
    return position.where(mask, -1).cummax(-1).values


class RowLevels(NamedTuple):
    """Where each row finds its two levels in each fit, and whether they are free; all [B, n]."""

    lower: Tensor
    upper: Tensor
    has_lower: Tensor
    has_upper: Tensor


class StepLayout:
    """The slots of B fits, among the intervals of all the rows."""

    def __init__(self, first: Tensor, last: Tensor, stratum: Tensor, weights: Tensor) -> None:
        """``stratum`` labels the intervals; ``weights`` is [B, n]."""
        n_intervals = len(stratum)
        self.stratum = stratum

        # By interval. Mass is needed only where a row ends after another has started.
        latest_start = _latest(segment_sum(weights, first, n_intervals) > 0)
        has_end = segment_sum(weights, last, n_intervals) > 0
        previous_end = shifted(_latest(has_end), 1, fill=-1)
        self.kept = has_end & (latest_start > previous_end)
        self.slot = self.kept.cumsum(-1) - 1  # of the level just above it; -1 before any
        self.m = widest(self.slot.select(1, -1) + 1, at_most=n_intervals)
        slot = self.slot.clamp(min=0)

        # By slot, [B, m].
        self.owner = segment_sum((stratum + 1) * self.kept, slot, self.m) - 1  # -1 if unused
        self.free = (self.owner >= 0) & (self.owner == shifted(self.owner, -1, fill=-1))
        self.segments = 2 * self.owner + ~self.free  # levels are ordered within one
        # The interval that a slot's level is read from. Mass in a dropped interval belongs to the
        # kept one below it, until a row starts.
        position = torch.arange(n_intervals, device=first.device)
        readable = position.where(latest_start <= _latest(self.kept), 0)
        self.source = torch.zeros_like(self.owner).scatter_reduce(1, slot, readable, "amax")

    def select(self, fits: Tensor) -> "StepLayout":
        """The layout of some of the batch."""
        part = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor) and value.ndim == 2:
                setattr(part, name, value.index_select(0, fits))
        return part

    def row_levels(self, first: Tensor, last: Tensor) -> RowLevels:
        """For rows that cover the intervals from ``first`` to ``last`` [n]."""
        below = take(self.slot - self.kept.long(), first)
        lower = below.clamp(min=0)
        upper = take(self.slot.clamp(min=0), last)
        has_lower = (below >= 0) & take(self.free, lower)
        return RowLevels(lower, upper, has_lower, has_upper=take(self.free, upper))

    def read(self, baseline: Tensor) -> Tensor:
        """Levels [B, m] from one baseline over all the intervals."""
        return take(baseline.expand_as(self.slot), self.source).where(self.free, 0.0)

    def write(self, values: Tensor, bottom: float, top: float) -> Tensor:
        """Values by slot [B, m], as those just above each interval.

        They are ``bottom`` before a stratum's first mass, ``top`` from its last on, and NaN in a
        stratum without weight.
        """
        slot = self.slot.clamp(min=0)
        next_slot = (self.slot + 1).clamp(max=self.m - 1)
        has_begun = (self.slot >= 0) & (take(self.owner, slot) == self.stratum)
        is_to_come = take(self.owner, next_slot) == self.stratum
        by_interval = take(values.where(self.free, top), slot).where(has_begun, bottom)
        return by_interval.where(has_begun | is_to_come, torch.nan)
