"""What splines and piecewise hazards share: the check of their knots, and a bound on memory."""

import itertools
import math
from collections.abc import Callable, Sized
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchic import limits

CELLS_AT_ONCE = 2_000_000  # points times knots
FEWER = "Use fewer, or a semi-parametric model."


def checked_knots(knots: Any, least: int, *, most: int | None = None) -> tuple[float, ...]:
    """``knots`` as numbers, if they are at least ``least`` positive times in increasing order.

    Without ``most``, the limit is a model's, which does not count those ``least``.
    """
    if isinstance(knots, Sized) and getattr(knots, "ndim", 1) > 0:
        limits.check("knots", len(knots), most or limits.KNOTS + least, FEWER)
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


def in_parts(function: Callable[[Tensor, Tensor], Tensor], by_knot: Tensor, x: Tensor) -> Tensor:
    """``function(by_knot, x)``, where ``by_knot`` [..., K] broadcasts against ``x`` [...].

    Such a function holds K numbers for each point, so many points are taken by halves.
    """
    if torch.compiler.is_compiling() or by_knot.numel() * x.numel() <= CELLS_AT_ONCE:
        return function(by_knot, x)
    shape = torch.broadcast_shapes(by_knot.shape[:-1], x.shape)
    if shape.numel() * by_knot.shape[-1] <= CELLS_AT_ONCE:
        return function(by_knot, x)
    axis = shape.index(max(shape)) - len(shape)
    halves = zip(_halves(by_knot, axis - 1), _halves(x, axis), strict=True)
    return torch.cat([in_parts(function, *half) for half in halves], axis)


def _halves(values: Tensor, axis: int) -> tuple[Tensor, ...]:
    """Along an ``axis`` that counts from the end. What is broadcast along it serves for both."""
    is_broadcast = values.ndim < -axis or values.shape[axis] == 1
    return (values, values) if is_broadcast else values.chunk(2, axis)


def check_last_axis(name: str, values: Tensor, size: int, knots: tuple[float, ...]) -> None:
    if values.ndim == 0 or values.shape[-1] != size:
        raise ValueError(
            f"With {len(knots)} knots, the {name} need the shape [..., {size}]; "
            f"got {list(values.shape)}."
        )
