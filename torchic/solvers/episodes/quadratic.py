"""The second-order model of the log-likelihood, and its Newton step on pools of tied levels.

The twin of csrc/episodes/quadratic.h. The Hessian in the levels is never formed: a product with it
goes from the levels to the subjects' exposures and back, in time linear in the episodes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.segments import segment_sum, shifted, take
from torchic.solvers.conjugate_gradients import Solved, conjugate_gradients
from torchic.solvers.episodes.support import Grid
from torchic.solvers.episodes.timeline import FAILED, Boundaries, Pieces
from torchic.solvers.linear_algebra import factor_solve, largest
from torchic.solvers.steps.laplacian import Laplacian, Tridiagonal

PINNED = 1e150  # the curvature of a level that cannot move


@dataclass(frozen=True)
class Exposures:
    """The linear map from Lambda [B, c, m] to the subjects' exposures [B, c, 3, n]."""

    pieces: Pieces
    risk: Tensor  # [B, 1, P]: exp(sign * eta)
    n: int
    m: int

    def by_piece(self, cumulative: Tensor) -> Tensor:
        return self.risk * (take(cumulative, self.pieces.high) - take(cumulative, self.pieces.low))

    def collect(self, by_piece: Tensor) -> Tensor:
        """Sums [..., 3, n] over each part's pieces."""
        return segment_sum(by_piece, self._slot, 3 * self.n).unflatten(-1, (3, self.n))

    def spread(self, by_part: Tensor) -> Tensor:
        """The transpose of ``collect``."""
        return take(by_part.flatten(-2), self._slot)

    def by_level(self, by_piece: Tensor) -> Tensor:
        """The transpose of ``by_piece``."""
        scaled = self.risk * by_piece
        above = segment_sum(scaled, self.pieces.high, self.m)
        return above - segment_sum(scaled, self.pieces.low, self.m)

    @property
    def _slot(self) -> Tensor:
        return self.pieces.part * self.n + self.pieces.subject


@dataclass(frozen=True)
class Pools:
    """Runs of levels that move as one. They fill the front of m slots; a stratum's first is 0."""

    slot: Tensor  # [B, m]: of each level
    is_free: Tensor  # [B, 1, m], by slot

    @classmethod
    def between(cls, is_open: Tensor, grid: Grid) -> "Pools":
        """The pools that the cells ``is_open`` [B, m] keep apart."""
        starts = shifted(is_open, 1, False)
        slot = (starts | (grid.index == grid.base)).cumsum(1) - 1
        return cls(slot, segment_sum(starts.long(), slot, grid.m).unsqueeze(1) > 0)

    def collect(self, by_level: Tensor) -> Tensor:
        """Sums [B, c, m] over each free pool."""
        return segment_sum(by_level, self.slot.unsqueeze(1), self.slot.shape[1]) * self.is_free

    def spread(self, by_pool: Tensor) -> Tensor:
        return take(by_pool * self.is_free, self.slot.unsqueeze(1))


@dataclass(frozen=True)
class LevelCurvature:
    """The negative Hessian in the levels."""

    exposures: Exposures
    ranges: Boundaries
    stretch: Tensor  # [B, 1, m]: the derivative of Lambda in the level
    curvature: Tensor  # [B, 1, 3, 3, n]: weighted, in the exposures
    root: Tensor  # [B, 1, 3, n]: weighted, of its Gauss-Newton part
    ground: Tensor  # [B, 1, m]: from the curvature of Lambda itself
    restraint: Tensor  # [B, 1, m]: added to each jump's, so that every step is finite

    def in_exposures(self, change: Tensor) -> Tensor:
        """``curvature`` times ``change`` [B, c, 3, n]."""
        return (self.curvature * change.unsqueeze(-3)).sum(-2)

    def times(self, z: Tensor) -> Tensor:
        """The product with vectors [B, c, m]."""
        exposures = self.exposures
        change = exposures.collect(exposures.by_piece(self.stretch * z))
        product = self.stretch * exposures.by_level(exposures.spread(self.in_exposures(change)))
        pull = self.restraint * (shifted(z, -1) - z)
        return product + self.ground * z + shifted(pull, 1) - pull

    def approximation(self, pools: Pools) -> Laplacian:
        """A tridiagonal stand-in for the Gauss-Newton part, on the pools.

        An event over a few cells joins their levels in a chain. Any other keeps its diagonal.
        """
        pieces, m = self.exposures.pieces, self.exposures.m
        slot, stretch = pools.slot, self.stretch.squeeze(1)
        width = take(slot, self.ranges.right) - take(slot, self.ranges.left)
        is_narrow = width.square() <= pools.is_free.sum(-1)
        in_chain = take(is_narrow, pieces.subject) & (pieces.part == FAILED)

        height = (self.exposures.risk * self.exposures.spread(self.root)).squeeze(1)
        goes_on = pieces.subject == shifted(pieces.subject, -1, -1)
        step = height - shifted(height * goes_on, 1)
        at_low = (step * take(stretch, pieces.low)).square()
        at_high = (height * take(stretch, pieces.high)).square()
        low, high = take(slot, pieces.low), take(slot, pieces.high)
        ground = segment_sum(at_low * ~in_chain, low, m)
        ground = ground + segment_sum(at_high * (~in_chain & ~goes_on), high, m)

        links = at_high * take(width, pieces.subject) * in_chain
        chain = (segment_sum(links, low, m) - segment_sum(links, high, m)).cumsum(1).clamp(min=0)
        is_open = slot != shifted(slot, -1, -1)
        chain = chain + segment_sum(self.restraint.squeeze(1) * is_open, slot, m)
        lower = torch.arange(m, device=slot.device).expand_as(slot)
        ground = ground.where(pools.is_free.squeeze(1), PINNED)
        return Laplacian(ground, lower, (lower + 1).clamp(max=m - 1), chain * (lower < m - 1))

    def solve(self, pools: Pools, right_side: Tensor, iterations: int) -> Solved:
        """On the pools, for ``right_side`` [B, c, m] by slot."""

        def times(z: Tensor) -> Tensor:
            return pools.collect(self.times(pools.spread(z)))

        precondition = Tridiagonal(self.approximation(pools))
        return conjugate_gradients(times, precondition, right_side, iterations)


class Newton(NamedTuple):
    levels: Tensor  # [B, m]
    coef_step: Tensor  # [B, p]
    gain: Tensor  # [B]
    information: Tensor  # [B, p, p]: the Schur complement of the levels
    response: Tensor  # [B, p, m]: minus the levels' derivative in the coefficients
    shrinkage: Tensor  # [B]
    is_concave: Tensor  # [B]


@dataclass(frozen=True)
class Quadratic:
    levels: Tensor  # [B, m]: the point of expansion
    slope: Tensor  # [B, m]
    matrix: LevelCurvature
    cross: Tensor  # [B, p, m]: the negative second derivatives in a coefficient and a level
    coef_slope: Tensor  # [B, p]
    coef_curvature: Tensor  # [B, p, p]

    def newton(self, pools: Pools, origin: Tensor, iterations: int) -> Newton:
        """The step from ``origin`` [B, m], which is constant on the ``pools``."""
        shift = (origin - self.levels).unsqueeze(1)
        slope = self.slope.unsqueeze(1)
        pushed = self.matrix.times(shift)
        right_side = pools.collect(torch.cat([slope - pushed, self.cross], 1))
        z, residual, shrinkage, is_concave = self.matrix.solve(pools, right_side, iterations)

        # With the residuals, the error of these products is of second order.
        p = self.cross.shape[1]
        top, rest = (right_side @ z.mT + z @ residual.mT).split([1, p], 1)
        mixed, explained = rest.split([1, p], 2)
        information = self.coef_curvature - explained
        coef_slope = self.coef_slope - (self.cross * shift).sum(-1) - mixed.squeeze(2)
        coef_step, is_definite = self._coef_step(information, coef_slope)

        alone, response = pools.spread(z).split([1, p], 1)
        levels = origin + (alone - coef_step.unsqueeze(1) @ response).squeeze(1)
        gain = (shift * (slope - pushed / 2)).sum((1, 2))
        gain = gain + (top.select(2, 0).squeeze(1) + (coef_slope * coef_step).sum(1)) / 2
        return Newton(
            levels, coef_step, gain, information, response, shrinkage, is_concave & is_definite
        )

    def _coef_step(self, information: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """With a ridge too small to matter unless the likelihood is flat."""
        scale = largest(torch.cat([self.coef_curvature.flatten(1), slope], 1)).clamp(min=1e-200)
        ridge = (1e-13 * scale).unsqueeze(1).expand_as(slope).diag_embed()
        factor, failure = torch.linalg.cholesky_ex(information + ridge)
        step = factor_solve(factor, slope.unsqueeze(2)).squeeze(2)
        return step.where((failure == 0).unsqueeze(1), 0.0), failure == 0
