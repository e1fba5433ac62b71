"""The one check of the knots of a spline, or the cuts of a piecewise hazard."""

import itertools
import math
from numbers import Real
from typing import Any

from torch import Tensor


def checked_knots(knots: Any, least: int) -> tuple[float, ...]:
    """``knots`` as numbers, if they are at least ``least`` positive times in increasing order."""
    given = knots.tolist() if hasattr(knots, "tolist") else knots
    is_list = isinstance(given, list | tuple | range)
    if not (is_list and len(given) >= least and all(isinstance(time, Real) for time in given)):
        size = f"at least {least} " if least else ""
        raise ValueError(f"knots must be a list of {size}times; got {knots!r}.")
    times = tuple(float(time) for time in given)
    if not all(0 < time < math.inf for time in times):
        raise ValueError(f"knots must be positive, finite times (not logs); got {list(times)}.")
    if any(math.log(later) <= math.log(earlier) for earlier, later in itertools.pairwise(times)):
        raise ValueError(f"knots must be in increasing order, without ties; got {list(times)}.")
    return times


def check_last_axis(name: str, values: Tensor, size: int, knots: tuple[float, ...]) -> None:
    if values.ndim == 0 or values.shape[-1] != size:
        raise ValueError(
            f"With {len(knots)} knots, the {name} need the shape [..., {size}]; "
            f"got {list(values.shape)}."
        )
