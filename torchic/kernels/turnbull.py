"""Turnbull's intervals: the only places where a step baseline can have mass."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchic.errors import check_choice
from torchic.kernels.native import dense, has_kernels, kernels
from torchic.kernels.segments import shifted
from torchic.rows import Rows


class Closed(NamedTuple):
    """Whether each end belongs to an observation."""

    left: bool
    right: bool


CLOSED = {
    "right": Closed(left=False, right=True),
    "left": Closed(left=True, right=False),
    "both": Closed(left=True, right=True),
    "neither": Closed(left=False, right=False),
}


class TurnbullIntervals(NamedTuple):
    """The intervals' ends [m], and the first and last interval that each row covers [n]."""

    lower: Tensor
    upper: Tensor
    first: Tensor
    last: Tensor


class Ranges(NamedTuple):
    """Rows as ranges of m intervals, which is all that a step likelihood knows of their times."""

    first: Tensor  # [n]
    last: Tensor  # [n]
    bounds: Tensor  # [strata + 1]: stratum s owns the intervals from bounds[s] up to bounds[s + 1]
    m: int

    @classmethod
    def of(cls, intervals: TurnbullIntervals, bounds: Tensor) -> "Ranges":
        return cls(intervals.first, intervals.last, bounds, len(intervals.upper))


def stratified_intervals(
    rows: Rows, n_strata: int, closed: str
) -> tuple[TurnbullIntervals, Tensor]:
    """The intervals, in order of stratum and then of time, and their ``bounds`` [strata + 1].

    Stratum s owns the intervals from ``bounds[s]`` up to ``bounds[s + 1]``.
    """
    check_choice("closed", closed, CLOSED)
    return find_intervals(rows.left, rows.right, rows.subjects.strata, n_strata, CLOSED[closed])


def find_intervals(
    left: Tensor, right: Tensor, strata: Tensor | None, n_strata: int, closed: Closed
) -> tuple[TurnbullIntervals, Tensor]:
    """The same from ends [n] in float64, of which equal ones are an exact time."""
    if not has_kernels(left.device):
        return tensor_intervals(left.detach(), right.detach(), strata, n_strata, closed)
    lower, upper, first, last, bounds = kernels.turnbull(
        dense(left), dense(right), dense(strata), n_strata, closed.left, closed.right
    )
    return TurnbullIntervals(lower, upper, first, last), bounds


def tensor_intervals(
    left: Tensor, right: Tensor, strata: Tensor | None, n_strata: int, closed: Closed
) -> tuple[TurnbullIntervals, Tensor]:
    """The twin of the kernel. An interval lies wherever a left end is followed by a right end."""
    n = len(left)
    times, rank = torch.cat([left, right]).unique(return_inverse=True)

    # At one time, the order is: 0 open right ends, 1 closed left, 2 closed right, 3 open left.
    exact = left == right
    left_place = torch.where(exact | closed.left, 1, 3)
    right_place = torch.where(exact | closed.right, 2, 0)
    keys = 4 * rank + torch.cat([left_place, right_place])
    keys_per_stratum = 4 * len(times)
    if strata is not None:
        keys = keys + keys_per_stratum * strata.repeat(2)
    ends, position = keys.unique(return_inverse=True)

    is_left = ends % 2 == 1
    opens = is_left & ~shifted(is_left, -1, fill=True)
    opened_before = opens.cumsum(0) - opens.long()
    first, after_last = opened_before[position].split([n, n])

    opening = opens.nonzero().squeeze(1)
    lower = times[ends[opening] % keys_per_stratum // 4]
    upper = times[ends[opening + 1] % keys_per_stratum // 4]
    stratum_starts = keys_per_stratum * torch.arange(n_strata + 1, device=left.device)
    bounds = torch.searchsorted(ends[opening], stratum_starts)
    return TurnbullIntervals(lower, upper, first, after_last - 1), bounds
