"""Turnbull's intervals: the only places where a step baseline can have mass."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchic.devices import cast
from torchic.errors import check_choice
from torchic.ops.native import dense, kernels
from torchic.rows import Rows, make_rows, working_type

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


def turnbull_intervals(left: Any, right: Any, closed: str = "right") -> TurnbullIntervals:
    """The maximal intersections of the observations, in order. Equal ends are a point.

    >>> found = turnbull_intervals([1.0, 2.0, 3.0], [5.0, 6.0, float("inf")])
    >>> found.lower.tolist(), found.upper.tolist()
    ([3.0], [5.0])
    """
    found, _ = stratified_intervals(make_rows(left, right, dtype=torch.float64), 1, closed)
    dtype, device = working_type(left, right)
    lower = cast(found.lower, dtype, device)
    upper = cast(found.upper, dtype, device)
    return TurnbullIntervals(lower, upper, found.first.to(device), found.last.to(device))
