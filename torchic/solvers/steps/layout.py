"""The levels of a batch of step baselines, for the tensor solver: the twin of csrc/steps/rows.h.

Each fit keeps the intervals that its own weighted rows need, packed at the front of m slots. A slot
holds the level just above its interval. The last of a stratum is that of probability 1, and is not
free; the others are the unknowns.
"""

import copy

import torch
from torch import Tensor

from torchic.kernels.links import IDENTITY, Ends, Link
from torchic.kernels.segments import run_numbers, segment_sum, shifted, take

STARTING_EM_STEPS = 3


def _latest(mask: Tensor) -> Tensor:
    """[B, m]: the last position up to each one where ``mask`` holds, or -1."""
    position = torch.arange(mask.shape[-1], device=mask.device)
    return position.where(mask, -1).cummax(-1).values


class StepLayout:
    """Where each of n rows finds its two levels, in each of B fits."""

    def __init__(self, first: Tensor, last: Tensor, stratum: Tensor, weights: Tensor) -> None:
        """``stratum`` [m] labels the intervals; ``weights`` is [B, n]."""
        m = len(stratum)
        self.m = m
        self.stratum = stratum

        # Mass is needed only where a row ends after another has started.
        latest_start = _latest(segment_sum(weights, first, m) > 0)
        has_end = segment_sum(weights, last, m) > 0
        previous_end = shifted(_latest(has_end), 1, fill=-1)
        kept = has_end & (latest_start > previous_end)
        self.slot = kept.cumsum(-1) - 1  # of the level just above each interval; -1 before any
        slot = self.slot.clamp(min=0)

        # By slot, [B, m].
        self.owner = segment_sum((stratum + 1) * kept, slot, m) - 1  # its stratum; -1 if unused
        self.free = (self.owner >= 0) & (self.owner == shifted(self.owner, -1, fill=-1))
        self.segments = run_numbers(self.owner, ~self.free)  # levels are ordered within one
        # The interval that a slot's level is read from. Mass in a dropped interval belongs to the
        # kept one below it, until a row starts.
        position = torch.arange(m, device=first.device)
        readable = position.where(latest_start <= _latest(kept), 0)
        self.source = torch.zeros_like(slot).scatter_reduce(1, slot, readable, "amax")

        # By row, [B, n]. A row without a free level says nothing, and loses its weight.
        below = take(self.slot - kept.long(), first)
        self.lower = below.clamp(min=0)
        self.upper = take(slot, last)
        self.has_lower = (below >= 0) & take(self.free, self.lower) & (weights > 0)
        self.has_upper = take(self.free, self.upper) & (weights > 0)
        self.weights = weights * (self.has_lower | self.has_upper)

    def select(self, fits: Tensor) -> "StepLayout":
        """The layout of some of the batch."""
        part = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor) and value.ndim == 2:
                setattr(part, name, value[fits])
        return part

    def ends(self, levels: Tensor, eta: Tensor | float = 0.0) -> Ends:
        """[B, n]: the rows' ends under ``levels`` [B, m]."""
        lower = take(levels, self.lower)
        upper = take(levels, self.upper)
        gap = (upper - lower).where(self.has_lower & self.has_upper, 1.0)
        return Ends(lower + eta, upper + eta, gap, self.has_lower, self.has_upper)

    def by_level(self, at_lower: Tensor, at_upper: Tensor) -> Tensor:
        """Terms of the rows' two ends, [B, n] or [B, p, n], summed by level."""
        lower = self.lower if at_lower.ndim == 2 else self.lower.unsqueeze(1)
        upper = self.upper if at_upper.ndim == 2 else self.upper.unsqueeze(1)
        return segment_sum(at_lower, lower, self.m) + segment_sum(at_upper, upper, self.m)

    def read(self, baseline: Tensor) -> Tensor:
        """Levels [B, m] from one baseline [m] over all the intervals."""
        return take(baseline.expand_as(self.source), self.source).where(self.free, 0.0)

    def write(self, levels: Tensor, link: Link) -> Tensor:
        """[B, m]: the baseline just above each interval; NaN in a stratum without weight."""
        slot = self.slot.clamp(min=0)
        next_slot = (self.slot + 1).clamp(max=self.m - 1)
        has_begun = (self.slot >= 0) & (take(self.owner, slot) == self.stratum)
        is_to_come = take(self.owner, next_slot) == self.stratum
        baseline = take(levels.where(self.free, link.top), slot)
        baseline = baseline.where(has_begun, link.bottom)
        return baseline.where(has_begun | is_to_come, torch.nan)

    def cdf(self, masses: Tensor) -> Tensor:
        """Levels as probabilities, from positive masses [B, m] on any scale."""
        stratum = run_numbers(self.owner)
        stratum_mass = take(segment_sum(masses, stratum, self.m), stratum)
        shares = masses / stratum_mass
        return (shares.cumsum(-1) - stratum).where(self.free, 0.0)  # each earlier one adds 1

    def em_step(self, cdf: Tensor) -> Tensor:
        """Turnbull's self-consistency step.

        Each mass is multiplied by its cover: the sum of w / P(row) over the rows that cover it.
        From one interval to the next, that changes by the rows that start and end between them.
        """
        probability = IDENTITY.probability(self.ends(cdf))
        share = (self.weights / probability).where(self.weights > 0, 0.0)
        starting = segment_sum(share * self.has_lower, self.lower, self.m)
        ending = segment_sum(share, self.upper, self.m)

        stratum = run_numbers(self.owner)
        from_bottom = segment_sum(share * ~self.has_lower, take(stratum, self.upper), self.m)
        first_cover = take(from_bottom, stratum)
        is_first = ~shifted(self.free, 1, fill=False)
        cover = (shifted(starting - ending, 1) + first_cover * is_first).cumsum(-1)
        cover = cover.maximum(1e-13 * first_cover).clamp(min=1e-200)  # against rounding to 0

        masses = cdf.where(self.free, 1.0) - shifted(cdf, 1)
        return self.cdf(masses * cover)

    def starting_levels(self, link: Link) -> Tensor:
        """[B, m]: a few EM steps of the NPMLE, on the scale of ``link``."""
        # Of m intervals, about 4 m^(1/3) end up with mass; one that is all of some row is sure to.
        adjacent = self.has_lower & (self.upper == self.lower + 1)
        is_row = segment_sum(self.weights * adjacent, self.upper, self.m) > 0
        uniform = self.cdf(torch.ones_like(self.slot, dtype=self.weights.dtype))
        cdf = self.cdf(1 + is_row.to(uniform) * self.m ** (2 / 3) / 4)
        for _ in range(STARTING_EM_STEPS):
            cdf = self.em_step(cdf).lerp(uniform, 1e-6)  # the trace keeps every gap open
        return link.level(cdf.log(), torch.log1p(-cdf)).where(self.free, 0.0)
