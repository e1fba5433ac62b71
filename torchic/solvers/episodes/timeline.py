"""Follow-up as ranges of cells: the stretches of time in which a step baseline may jump.

Every bound and entry cuts time just before or just after itself. A cell runs from one cut to the
next, and its jump reads the covariates at its upper end. Boundary j lies just below cell j, so the
range from boundary a to boundary b covers the cells a, ..., b - 1. Each stratum's last cell reaches
infinity, and holds whatever mass is left.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.turnbull import CLOSED, stratified_intervals
from torchic.rows import Rows, Subjects

# The three parts of a subject's time: up to the entry, on to `left`, and on to `right`.
BEFORE_ENTRY, SURVIVED, FAILED = range(3)


class Pieces(NamedTuple):
    """The overlaps [P] of episodes with the parts of their subjects' time, between boundaries."""

    low: Tensor
    high: Tensor
    episode: Tensor
    subject: Tensor
    part: Tensor


@dataclass(frozen=True)
class Boundaries:
    """The boundaries of n subjects and of their e episodes, which go by subject and then by time.

    A subject without an event has ``right`` equal to ``left``.
    """

    base: Tensor  # [n]: the first of the subject's stratum
    entry: Tensor  # [n]
    left: Tensor  # [n]
    right: Tensor  # [n]
    first: Tensor  # [n]: each subject's first episode
    subject: Tensor  # [e]
    start: Tensor  # [e]

    def renumbered(self, boundary: Tensor) -> "Boundaries":
        """With ``boundary`` [m] in place of each boundary."""
        names = ("base", "entry", "left", "right", "start")
        return replace(self, **{name: boundary[getattr(self, name)] for name in names})

    def pieces(self, with_time_before_entry: bool) -> Pieces:
        """Those that cover a cell, by subject and then by time."""
        subject = self.subject
        episode = torch.arange(subject.shape[0], device=subject.device)
        is_last = (subject != subject.roll(-1)) | (episode == subject.shape[0] - 1)
        entry = self.entry[subject]
        left = self.left[subject]
        right = self.right[subject]
        stop = right.where(is_last, self.start.roll(-1))
        lows = [self.base, self.start.clamp(entry, left), self.start.clamp(left, right)]
        before_entry = self.entry if with_time_before_entry else self.base
        highs = [before_entry, stop.clamp(entry, left), stop.clamp(left, right)]
        episodes = torch.cat([self.first, episode, episode])
        parts = [torch.full_like(low, part) for part, low in enumerate(lows)]
        every = Pieces(
            torch.cat(lows), torch.cat(highs), episodes, subject[episodes], torch.cat(parts)
        )
        kept = (every.high > every.low).nonzero()[:, 0]
        order = kept[every.subject[kept].argsort(stable=True)]
        return Pieces(*(field[order] for field in every))


@dataclass(frozen=True)
class Timeline:
    """The cells' ends [m]. Stratum s owns those from ``bounds[s]`` up to ``bounds[s + 1]``."""

    lower: Tensor
    upper: Tensor
    bounds: Tensor
    ranges: Boundaries


def cut_time(rows: Rows, n_strata: int, closed: str) -> Timeline:
    """For rows whose entry is at most their lower end, and before their upper one."""
    assert rows.entry is not None
    n = len(rows)
    left, right, entry = rows.left, rows.right, rows.entry
    strata = rows.subjects.strata
    paths = rows.subjects.as_paths(entry)
    first, subject, start = paths.first, paths.subject, paths.start
    has_event = right < math.inf
    is_exact = left == right
    left_closed, right_closed = CLOSED[closed]

    ends = left.new_full([n_strata], math.inf)
    times = torch.cat([left, right[has_event], start, ends])
    owners = None
    if strata is not None:
        everyone = torch.arange(n_strata, device=strata.device)
        owners = torch.cat([strata, strata[has_event], strata[subject], everyone])
    distinct, rank, distinct_bounds = _ranks(times, owners, n_strata)
    sizes = [n, len(times) - n - len(start) - n_strata, len(start), n_strata]
    left_rank, right_rank, start_rank, end_rank = rank.split(sizes)

    # The cut 2 k lies just before the k-th distinct time, and the cut 2 k + 1 just after it.
    start_cut = 2 * start_rank + 1
    entry_cut = start_cut[first]
    left_cut = (2 * left_rank + (~is_exact & (not left_closed))).maximum(entry_cut)
    right_cut = left_cut.masked_scatter(
        has_event, 2 * right_rank + (is_exact[has_event] | right_closed)
    )
    is_seen = has_event | (left > entry)
    is_cut = torch.zeros(2 * len(distinct), dtype=torch.bool, device=left.device)
    for cut in (entry_cut, left_cut, right_cut):
        is_cut.index_fill_(0, cut.where(is_seen, 2 * end_rank[0]), True)
    is_cut.index_fill_(0, 2 * end_rank, True)

    passed = is_cut.cumsum(0)
    bounds = torch.nn.functional.pad(passed[2 * distinct_bounds[1:] - 1], (1, 0))
    upper = distinct[is_cut.nonzero()[:, 0] // 2]
    origins = torch.zeros_like(ends).where(upper[bounds[:-1]] >= 0, -math.inf)
    lower = upper.roll(1).index_copy(0, bounds[:-1], origins)
    base = bounds[:1].expand(n) if strata is None else bounds[strata]
    ranges = Boundaries(
        base=base,
        entry=passed[entry_cut],
        left=passed[left_cut],
        right=passed[right_cut],
        first=first,
        subject=subject,
        start=passed[start_cut],
    )
    return Timeline(lower, upper, bounds, ranges)


def _ranks(times: Tensor, strata: Tensor | None, n_strata: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each stratum's distinct times in order, the place of each time among them, and where each
    stratum's begin. These are the Turnbull intervals of exact times."""
    points = Rows(times, times, Subjects(times.new_empty(len(times), 0), strata=strata))
    intervals, bounds = stratified_intervals(points, n_strata, "right")
    return intervals.upper, intervals.first, bounds
