"""Covariates that change: each subject's follow-up as a run of episodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchic.tensors import has_values

__all__ = ["Episodes"]


class Episodes(NamedTuple):
    """Stretches (start, stop] of follow-up, in any order, over which covariates stay the same.

    ``subject`` is the position of each episode's subject among the rows of ``left`` and ``right``.
    A subject's first start is its entry, and a missing stop is infinity.
    """

    subject: Any
    start: Any
    stop: Any


@dataclass(frozen=True)
class Paths:
    """The checked episodes [e] of n subjects, by subject and then by time.

    Each lasts until the next starts. A subject's first also holds before it, and its last after it.
    """

    first: Tensor  # [n]: each subject's first episode
    subject: Tensor
    start: Tensor
    x: Tensor  # [e, p]
    offset: Tensor | None = None

    @classmethod
    def of(
        cls, n: int, subject: Tensor, start: Tensor, x: Tensor, offset: Tensor | None
    ) -> "Paths":
        """From episodes that are in order."""
        first = torch.searchsorted(subject, torch.arange(n, device=subject.device))
        return cls(first, subject, start, x, offset)

    @classmethod
    def concatenate(cls, parts: Sequence["Paths"]) -> "Paths":
        """An offset is kept if the first part has one."""
        subjects = []
        n = 0
        for part in parts:
            subjects.append(part.subject + n)
            n += len(part.first)
        start = torch.cat([part.start for part in parts])
        x = torch.cat([part.x for part in parts])
        offsets = [part.offset for part in parts if part.offset is not None]
        offset = None if parts[0].offset is None else torch.cat(offsets)
        return cls.of(n, torch.cat(subjects), start, x, offset)

    @property
    def last(self) -> Tensor:
        """[n]: each subject's last episode."""
        return (self.first.roll(-1) - 1) % max(1, self.subject.shape[0])

    @property
    def counts(self) -> Tensor:
        """[n]: how many episodes each subject has."""
        return self.last - self.first + 1

    @property
    def is_first(self) -> Tensor:
        """[e]."""
        return self._rank == 0

    def map(self, change: Callable[[Tensor], Tensor]) -> "Paths":
        """With every tensor changed, as in its type or device."""
        offset = None if self.offset is None else change(self.offset)
        first = change(self.first)
        return Paths(first, change(self.subject), change(self.start), change(self.x), offset)

    def select(self, index: Tensor | slice) -> "Paths":
        """Of the subjects at these positions, or under this mask."""
        source = self.first[index]
        counts = self.last[index] - source + 1
        first = counts.cumsum(0) - counts
        subject = torch.repeat_interleave(counts)
        kept = torch.arange(len(subject), device=subject.device) + (source - first)[subject]
        offset = None if self.offset is None else self.offset[kept]
        return Paths(first, subject, self.start[kept], self.x[kept], offset)

    def running_sum(self, values: Tensor) -> Tensor:
        """For each episode, the sum of the ``values`` [..., e] of its subject's up to it.

        Sums double their reach in each round, so no subject's rounding touches another's.
        """
        rank = self._rank
        for reach in self._reaches():
            values = values + values.roll(reach, -1).where(rank >= reach, 0.0)
        return values

    def locate(self, starts: Tensor, queries: Tensor, subjects: Tensor | None = None) -> Tensor:
        """[n, T]: each subject's last episode whose entry of ``starts`` [e] is below the query, or
        else its first. ``starts`` must not fall within a subject; ``queries`` is [n or 1, T],
        or has a row for each of ``subjects``."""
        first = self.first if subjects is None else self.first[subjects]
        last = (self.last if subjects is None else self.last[subjects])[:, None]
        found = first[:, None].expand(-1, queries.shape[1])
        for reach in reversed(self._reaches()):
            ahead = (found + reach).minimum(last)
            found = ahead.where(starts[ahead] < queries, found)
        return found

    @property
    def _rank(self) -> Tensor:
        """[e]: how many of its subject's episodes come before each."""
        positions = torch.arange(self.subject.shape[0], device=self.subject.device)
        return positions - self.first[self.subject]

    def _reaches(self) -> list[int]:
        """The powers of 2 under the most episodes that a subject has."""
        most = self.subject.shape[0]
        if has_values(self.subject) and most > 0:
            most = int((self.last - self.first).max()) + 1
        return [2**k for k in range(32) if 2**k < most]
