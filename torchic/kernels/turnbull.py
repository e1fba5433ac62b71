"""Turnbull's intervals: the only places where a step baseline can have mass."""

from typing import NamedTuple

from torch import Tensor

from torchic.errors import check_choice
from torchic.kernels.native import dense, kernels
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

    Stratum s owns the intervals from ``bounds[s]`` up to ``bounds[s + 1]``. Sorts on the CPU.
    """
    check_choice("closed", closed, CLOSED)
    ends = CLOSED[closed]
    found = kernels.turnbull(
        dense(rows.left),
        dense(rows.right),
        dense(rows.subjects.strata),
        n_strata,
        ends.left,
        ends.right,
    )
    if not rows.left.is_cpu:
        found = [part.to(rows.left.device) for part in found]
    lower, upper, first, last, bounds = found
    return TurnbullIntervals(lower, upper, first, last), bounds
