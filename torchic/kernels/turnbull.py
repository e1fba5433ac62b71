"""Turnbull's intervals: the only places where a step baseline can have mass."""

from typing import NamedTuple

from torch import Tensor

from torchic.errors import check_choice
from torchic.kernels.native import dense, kernels
from torchic.rows import Rows

# Whether the left and the right end belong to an observation.
CLOSED = {
    "right": (False, True),
    "left": (True, False),
    "both": (True, True),
    "neither": (False, False),
}


class TurnbullIntervals(NamedTuple):
    """The intervals' ends [m], and the first and last interval that each row covers [n]."""

    lower: Tensor
    upper: Tensor
    first: Tensor
    last: Tensor


def stratified_intervals(
    rows: Rows, n_strata: int, closed: str
) -> tuple[TurnbullIntervals, Tensor]:
    """Stratum s owns the intervals from ``bounds[s]`` up to ``bounds[s + 1]``. Sorts on the CPU."""
    check_choice("closed", closed, CLOSED)
    parts = map(dense, (rows.left, rows.right, rows.subjects.strata))
    found = kernels.turnbull(*parts, n_strata, *CLOSED[closed])
    *intervals, bounds = (
        found if rows.left.is_cpu else (part.to(rows.left.device) for part in found)
    )
    return TurnbullIntervals(*intervals), bounds
