"""Turnbull's intervals: the only places where a step baseline can have mass."""

from typing import Any

import torch

from torchic.devices import cast
from torchic.inputs import Inputs, make_rows
from torchic.kernels.turnbull import TurnbullIntervals, stratified_intervals
from torchic.tensors import working_type


def turnbull_intervals(left: Any, right: Any, closed: str = "right") -> TurnbullIntervals:
    """The maximal intersections of the observations, in order. Equal ends are a point.

    >>> found = turnbull_intervals([1.0, 2.0, 3.0], [5.0, 6.0, float("inf")])
    >>> found.lower.tolist(), found.upper.tolist()
    ([3.0], [5.0])
    """
    rows = make_rows(Inputs(left, right), dtype=torch.float64)
    found, _ = stratified_intervals(rows, n_strata=1, closed=closed)
    dtype, device = working_type(left, right)
    lower = cast(found.lower, dtype, device)
    upper = cast(found.upper, dtype, device)
    return TurnbullIntervals(lower, upper, found.first.to(device), found.last.to(device))
