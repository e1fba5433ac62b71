"""The levels of a batch of step baselines, for the tensor solver: the twin of csrc/step_rows.h.

Each replicate keeps the intervals that its own weighted rows need, packed at the front of m slots.
"""

import copy

import torch
from torch import Tensor

from torchic.kernels.links import IDENTITY, Ends, Link
from torchic.kernels.segments import run_numbers, segment_sum, shifted, take


class StepLayout:
    def __init__(self, first: Tensor, last: Tensor, stratum: Tensor, weights: Tensor) -> None:
        """``stratum`` [m] labels the intervals; ``weights`` is [B, n]."""
        self.m = m = len(stratum)
        position = torch.arange(m, device=first.device)

        def latest(mask: Tensor) -> Tensor:
            return position.where(mask, -1).cummax(-1).values

        # Mass is needed only where a row ends after another has started.
        started, ends = (
            latest(segment_sum(weights, first, m) > 0),
            segment_sum(weights, last, m) > 0,
        )
        kept = ends & (started > shifted(latest(ends), 1, -1))
        self.slot = kept.cumsum(-1) - 1  # of the level just above each interval
        self.stratum = stratum
        self.owner = segment_sum((stratum + 1) * kept, self.slot.clamp(min=0), m) - 1
        self.free = (self.owner >= 0) & (self.owner == shifted(self.owner, -1, -1))
        self.segments = run_numbers(self.owner, ~self.free)
        # Mass in a dropped interval belongs to the kept one below it, until a row starts.
        source = position.where(started <= latest(kept), 0)
        slots = self.slot.clamp(min=0)
        self.source = torch.zeros_like(slots).scatter_reduce(1, slots, source, "amax")

        below = take(self.slot - kept.long(), first)
        self.lower, self.upper = below.clamp(min=0), take(slots, last)
        self.has_lower = (below >= 0) & take(self.free, self.lower) & (weights > 0)
        self.has_upper = take(self.free, self.upper) & (weights > 0)
        self.weights = weights * (self.has_lower | self.has_upper)

    def select(self, fits: Tensor) -> "StepLayout":
        part = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor) and value.ndim == 2:
                setattr(part, name, value[fits])
        return part

    def ends(self, levels: Tensor, eta: Tensor | float = 0.0) -> Ends:
        lower, upper = take(levels, self.lower), take(levels, self.upper)
        gap = (upper - lower).where(self.has_lower & self.has_upper, 1.0)
        return Ends(lower + eta, upper + eta, gap, self.has_lower, self.has_upper)

    def read(self, baseline: Tensor) -> Tensor:
        """Levels [B, m] from one baseline [m] over all the intervals."""
        return take(baseline.expand_as(self.source), self.source).where(self.free, 0.0)

    def write(self, levels: Tensor, link: Link) -> Tensor:
        """The baseline just above each interval; NaN in a stratum without weight."""
        slots = self.slot.clamp(min=0)
        begun = (self.slot >= 0) & (take(self.owner, slots) == self.stratum)
        to_come = take(self.owner, (self.slot + 1).clamp(max=self.m - 1)) == self.stratum
        baseline = take(levels.where(self.free, link.top), slots).where(begun, link.bottom)
        return baseline.where(begun | to_come, torch.nan)

    def cdf(self, masses: Tensor) -> Tensor:
        """Levels as probabilities, from positive masses on any scale."""
        stratum = run_numbers(self.owner)
        shares = masses / take(segment_sum(masses, stratum, self.m), stratum)
        return (shares.cumsum(-1) - stratum).where(self.free, 0.0)

    def em_step(self, cdf: Tensor) -> Tensor:
        """Turnbull's self-consistency step; see csrc/em.h."""
        share = (self.weights / IDENTITY.probability(self.ends(cdf))).where(self.weights > 0, 0.0)
        stratum = run_numbers(self.owner)
        from_bottom = segment_sum(share * ~self.has_lower, take(stratum, self.upper), self.m)
        change = segment_sum(share * self.has_lower, self.lower, self.m)
        change = change - segment_sum(share, self.upper, self.m)
        opening = take(from_bottom, stratum)
        is_first = ~shifted(self.free, 1, False)
        cover = (shifted(change, 1) + opening * is_first).cumsum(-1)
        masses = cdf.where(self.free, 1.0) - shifted(cdf, 1)
        return self.cdf(masses * cover.maximum(1e-13 * opening).clamp(min=1e-200))

    def starting_levels(self, link: Link) -> Tensor:
        """As in csrc/em.cpp."""
        uniform = self.cdf(torch.ones_like(self.slot, dtype=self.weights.dtype))
        adjacent = self.has_lower & (self.upper == self.lower + 1)
        is_row = segment_sum(self.weights * adjacent, self.upper, self.m) > 0
        cdf = self.cdf(1 + is_row.to(uniform) * self.m ** (2 / 3) / 4)
        for _ in range(3):
            cdf = self.em_step(cdf).lerp(uniform, 1e-6)
        return link.level(cdf.log(), torch.log1p(-cdf)).where(self.free, 0.0)
