"""A smooth, costly function of one number, at many points, from its values at a few."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_DEGREE = 24
_PIECES = (1, 4, 4)  # into which the range of the points that are left is cut, try by try
WORTH_A_TABLE = 100  # points in a piece


def tabulated(function: Callable[[Tensor], Tensor], x: Tensor, tolerance: float) -> Tensor:
    """``function(x)`` for x [n], without gradients.

    A piece of the range is interpolated at Chebyshev points if the last coefficients there are
    within ``tolerance`` of 1 plus the largest value. The other points are evaluated one by one.
    """
    values = torch.empty_like(x)
    is_open = torch.ones_like(x, dtype=torch.bool)
    for n_pieces in _PIECES:
        pieces = _crowded_pieces(x, is_open & x.isfinite(), n_pieces)
        if not pieces:
            break
        # One call serves all the pieces, since its cost hardly depends on its size.
        nodes = torch.cat([_nodes(x[members]) for members in pieces])
        for members, at_nodes in zip(pieces, function(nodes).split(_DEGREE + 1), strict=True):
            found = _interpolated(at_nodes, x[members], tolerance)
            if found is not None:
                values[members] = found
                is_open[members] = False
    if is_open.any():
        values[is_open] = function(x[is_open])
    return values


def _crowded_pieces(x: Tensor, is_wanted: Tensor, n_pieces: int) -> list[Tensor]:
    """The positions of the wanted points in each piece that has many."""
    positions = is_wanted.nonzero()[:, 0]
    if len(positions) < WORTH_A_TABLE:
        return []
    points = x[positions]
    low, high = points.aminmax()
    cuts = low + (high - low) * torch.arange(1, n_pieces, device=x.device) / n_pieces
    piece = torch.bucketize(points, cuts)
    pieces = [positions[piece == k] for k in range(n_pieces)]
    return [members for members in pieces if len(members) >= WORTH_A_TABLE]


def _orders(like: Tensor) -> Tensor:
    return torch.arange(_DEGREE + 1, dtype=like.dtype, device=like.device)


def _nodes(x: Tensor) -> Tensor:
    """The Chebyshev points of the range of ``x``."""
    low, high = x.aminmax()
    return (low + high) / 2 + (high - low) / 2 * (_orders(x) * math.pi / _DEGREE).cos()


def _interpolated(at_nodes: Tensor, x: Tensor, tolerance: float) -> Tensor | None:
    """None if one polynomial is not accurate enough."""
    low, high = x.aminmax()
    if low == high or (at_nodes == at_nodes[0]).all():  # as where no mean is finite
        return at_nodes[0].expand_as(x)

    orders = _orders(x)
    halved_ends = torch.where((orders == 0) | (orders == _DEGREE), 0.5, 1.0)
    cosines = (orders[:, None] * (orders * math.pi / _DEGREE)).cos()
    coefficients = (cosines * halved_ends * at_nodes).sum(1) * halved_ends * 2 / _DEGREE
    error = coefficients[-3:].abs().max()
    if not (at_nodes.isfinite().all() and error <= tolerance * (1 + at_nodes.abs().max())):
        return None
    return _chebyshev_series(coefficients.tolist(), (x - (low + high) / 2) / ((high - low) / 2))


def _chebyshev_series(coefficients: list[float], u: Tensor) -> Tensor:
    """By Clenshaw's recurrence."""
    current = previous = torch.zeros_like(u)
    for coefficient in reversed(coefficients[1:]):
        current, previous = (coefficient - previous).addcmul_(u, current, value=2), current
    return u * current - previous + coefficients[0]
