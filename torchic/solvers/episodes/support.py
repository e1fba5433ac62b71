"""Where each fit of a batch may jump, and where it starts. The twin of csrc/episodes/support.h.

A level is the baseline's cumulative hazard at a boundary, with infinite jumps left out.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchic.kernels.segments import segment_sum, shifted, take
from torchic.solvers.episodes.timeline import Boundaries, Timeline


@dataclass(frozen=True)
class Grid:
    """The strata of m cells, and sums that stay within them."""

    stratum: Tensor  # [m]
    base: Tensor  # [m]: the stratum's first boundary
    top: Tensor  # [m]: its last

    @classmethod
    def of(cls, bounds: Tensor, m: int) -> "Grid":
        stratum = torch.repeat_interleave(bounds.diff(), output_size=m)
        return cls(stratum, bounds[stratum], bounds[stratum + 1] - 1)

    @property
    def m(self) -> int:
        return len(self.stratum)

    @property
    def index(self) -> Tensor:
        return torch.arange(self.m, device=self.stratum.device)

    def levels(self, jumps: Tensor) -> Tensor:
        """At each boundary, the sum of the stratum's ``jumps`` below it."""
        sums = shifted(jumps.cumsum(-1), 1)
        return sums - take(sums, self.base)

    def jumps(self, levels: Tensor) -> Tensor:
        """The inverse of ``levels``; 0 in each stratum's last cell."""
        return (shifted(levels, -1) - levels).where(self.index != self.top, 0)

    def above(self, values: Tensor) -> Tensor:
        """For each cell, the sum of ``values`` at the stratum's boundaries above it."""
        sums = shifted(values.flip(-1).cumsum(-1).flip(-1), -1)
        return sums - take(sums, self.top)

    def cover(self, values: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """For each cell, the sum of the ``values`` of the ranges that cover it."""
        return self.above(segment_sum(values, high, self.m) - segment_sum(values, low, self.m))

    def latest(self, mask: Tensor) -> Tensor:
        """The last index up to each one where ``mask`` is set, or -1."""
        return self.index.where(mask, -1).cummax(-1).values

    def held(self, levels: Tensor, may_jump: Tensor) -> Tensor:
        """The ``levels``, with every jump moved up to the next cell that ``may_jump``."""
        source = self.latest(shifted(may_jump, 1, False) | (self.index == self.base))
        return take(levels.expand_as(source), source)


@dataclass(frozen=True)
class Support:
    """What the subjects with weight decide, in each of B fits."""

    weights: Tensor  # [B, n]: 0 for a subject that tells nothing
    has_event: Tensor  # [B, n]: false too where an infinite jump makes the event certain
    eligible: Tensor  # [B, m]: the cells that may have a finite jump
    unwatched: Tensor  # [B, m]: those after time 0 that end at the stratum's first entry
    infinite: Tensor  # [B, m]

    def select(self, fits: Tensor) -> "Support":
        return Support(*(field[fits] for field in vars(self).values()))

    def widened(self) -> "Support":
        return replace(self, eligible=self.eligible | self.unwatched)


def find_support(timeline: Timeline, grid: Grid, weights: Tensor, remembers: bool) -> Support:
    """A jump is infinite where it can hold an event and no one at risk is known to survive it.

    With a link that ``remembers``, a jump also bears on those who enter after it.
    """
    ranges = timeline.ranges
    survives = ((weights > 0) & (ranges.left > ranges.entry)).long()
    fails = ((weights > 0) & (ranges.right > ranges.left)).long()
    is_seen = survives | fails

    def is_end(counted: Tensor, boundary: Tensor) -> Tensor:
        """[B, m]: whether a cell's upper cut is that of a counted subject."""
        return shifted(segment_sum(counted, boundary, grid.m), -1) > 0

    is_survived = grid.cover(survives, ranges.base if remembers else ranges.entry, ranges.left) > 0
    holds_event = grid.cover(fails, ranges.left, ranges.right) > 0
    opens = is_end(is_seen, ranges.left)
    closes = is_end(fails, ranges.right) | is_end(survives, ranges.entry)
    is_innermost = closes & shifted(grid.latest(opens) >= grid.latest(closes), 1, False)
    infinite = is_innermost & holds_event & ~is_survived

    passed = shifted(infinite.cumsum(1), 1)
    has_event = (fails > 0) & (take(passed, ranges.right) == take(passed, ranges.left))
    eligible = (opens | closes) & is_survived
    is_watched = grid.cover(is_seen, ranges.entry, take(grid.top, ranges.base)) > 0
    return Support(
        weights * ((survives > 0) | has_event),
        has_event,
        eligible & is_watched,
        eligible & ~is_watched & (timeline.upper > 0),
        infinite,
    )


def starting_levels(ranges: Boundaries, grid: Grid, support: Support, risk: Tensor) -> Tensor:
    """Nelson and Aalen's estimate [B, m], with each event spread over a few cells.

    These are a coarse grid, and in each event's range the eligible cell whose rank is divisible by
    the highest power of 2. ``risk`` [n] is each subject's relative risk.
    """
    ranks = support.eligible.cumsum(1)
    below = take(shifted(ranks, 1), ranges.left)
    highest = take(shifted(ranks, 1), ranges.right)
    power = 2 ** (torch.frexp((below ^ highest).double()).exponent.long() - 1).clamp(min=0)
    roundest = highest // power * power
    is_needed = segment_sum(support.has_event.long(), roundest, grid.m) > 0
    stride = (ranks.amax(1, keepdim=True).double() ** (2 / 3) / 2).long().clamp(min=1)
    is_used = support.eligible & (take(is_needed, ranks) | (ranks % stride == 0))

    used = shifted(is_used.cumsum(1), 1)
    count = (take(used, ranges.right) - take(used, ranges.left)).clamp(min=1)
    failing = support.weights * support.has_event
    events = grid.cover(failing / count, ranges.left, ranges.right)
    at_risk = grid.cover(support.weights * risk, ranges.entry, ranges.left)
    at_risk = at_risk + grid.cover(failing * risk / 2, ranges.left, ranges.right)
    is_used = is_used & (grid.cover(support.has_event.long(), ranges.left, ranges.right) > 0)
    jumps = (events / at_risk).where(is_used, 0.0)
    return grid.held(grid.levels(jumps), is_used)
