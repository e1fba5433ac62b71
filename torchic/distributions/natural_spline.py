"""Natural cubic splines, written by their values at the knots."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchic.devices import CPU, cast
from torchic.distributions.knots import in_parts


class NaturalSpline:
    """s(x) = sum_j level_j B_j(x), with s(knot_j) = level_j, and straight beyond the outer knots.

    These are the curves of Royston and Parmar's truncated powers, in a basis that stays well
    conditioned whatever the unit of time.
    """

    def __init__(self, knots: Sequence[float], like: Tensor) -> None:
        """For K increasing ``knots``, with the dtype and device of ``like``."""
        self.knots = cast(torch.tensor(knots, dtype=torch.float64, device=CPU), *_type_of(like))
        self.origins = torch.cat([self.knots.narrow(0, 0, 1), self.knots])
        cubics = torch.from_numpy(_cubics(tuple(knots)).copy())
        self.cubics = cast(cubics, *_type_of(like))

    def basis(self, x: Tensor, orders: Sequence[int] = (0,)) -> list[Tensor]:
        """[K, ...] for each of ``orders``: that derivative of every B_j at ``x`` [...]."""
        piece = (x.detach().unsqueeze(-1) > self.knots).sum(-1).flatten()
        distance = x - self.origins.index_select(0, piece).view(x.shape)
        table = self.cubics.flatten(0, 1)
        cubics = table.gather(1, piece.expand(len(table), -1)).view(4, len(self.knots), *x.shape)
        return [_derivative(cubics.unbind(), distance, order) for order in orders]

    def value(self, levels: Tensor, x: Tensor, order: int = 0) -> Tensor:
        """The derivative ``order`` of s at ``x``, which broadcasts against ``levels`` [..., K]."""
        return in_parts(lambda levels, x: self._value(levels, x, order), levels, x)

    def _value(self, levels: Tensor, x: Tensor, order: int) -> Tensor:
        (basis,) = self.basis(x, [order])
        first = levels.narrow(-1, 0, 1)  # taken out, so that its size costs the slope no digits
        rise = (basis.movedim(0, -1) * (levels - first)).sum(-1)
        return rise + first.squeeze(-1) if order == 0 else rise

    def flattest(self, levels: Tensor) -> Tensor:
        """[K - 1, ...]: where, between each two knots, the slope is least.

        It is a parabola there, so that is where s'' rises through 0, or else at an end.
        """
        knots = self.knots.view(-1, *[1] * (levels.ndim - 1))
        slopes = self.value(levels.detach(), knots, 1)
        bends = self.value(levels.detach(), knots, 2)
        pieces = len(knots) - 1
        before, after = bends.narrow(0, 0, pieces), bends.narrow(0, 1, pieces)
        has_trough = (before < 0) & (after > 0)
        to_trough = before / (before - after).where(has_trough, 1.0)
        share = to_trough.where(has_trough, (slopes.diff(dim=0) < 0).to(levels.dtype))
        return knots.narrow(0, 0, pieces) + share * knots.diff(dim=0)

    def least_slope(self, levels: Tensor) -> Tensor:
        """[...]: the minimum of s' over the whole line."""
        return self.value(levels, self.flattest(levels), 1).amin(0)


def _type_of(like: Tensor) -> tuple[torch.dtype, torch.device]:
    return like.dtype, like.device


def _derivative(coefficients: Sequence[Tensor], distance: Tensor, order: int) -> Tensor:
    """Of sum_m c_m d^m / m!, by Horner's rule."""
    total = coefficients[3]
    for m in range(2, order - 1, -1):
        total = torch.addcmul(coefficients[m], total, distance, value=1 / (m - order + 1))
    return total


@lru_cache(64)
def _cubics(knots: tuple[float, ...]) -> np.ndarray:
    """[4, K, K + 1]: the value and three derivatives of each B_j at the start of each piece.

    The first piece is the line before the first knot, and is written about that knot.
    """
    size = len(knots)
    widths = np.diff(knots)[:, None]
    values = np.eye(size)
    chords = np.diff(values, axis=0) / widths

    # The slope is continuous at the inner knots, and the second derivative is 0 at the outer ones.
    system = np.eye(size)
    for j in range(1, size - 1):
        before, after = widths[j - 1, 0], widths[j, 0]
        system[j, j - 1 : j + 2] = before / 6, (before + after) / 3, after / 6
    nothing = np.zeros((1, size))
    bends = np.linalg.solve(system, np.concatenate([nothing, np.diff(chords, axis=0), nothing]))
    bends[[0, -1]] = 0

    slopes = chords - widths * (2 * bends[:-1] + bends[1:]) / 6
    last_slope = chords[-1:] + widths[-1] * bends[-2:-1] / 6
    by_piece = [
        np.concatenate([values[:1], values]),
        np.concatenate([slopes[:1], slopes, last_slope]),
        np.concatenate([nothing, bends]),
        np.concatenate([nothing, np.diff(bends, axis=0) / widths, nothing]),
    ]
    return np.stack(by_piece).transpose(0, 2, 1)
