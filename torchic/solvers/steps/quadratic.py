"""The second-order model of a step likelihood, for a batch: the twin of csrc/steps/quadratic.h.

For moves d of the m levels and b of the p coefficients, it is

    gain + slope'd + coef_slope'b - (d'A d + 2 b'cross d + b'coef_curvature b) / 2.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.isotonic import pool_numbers, sweeping_pava, violations
from torchic.kernels.segments import segment_sum, take
from torchic.solvers.linear_algebra import ridged_solve
from torchic.solvers.steps.laplacian import Laplacian

REACH = 8.0  # the longest step of a level in which the likelihood is nearly linear
LEAST_CURVATURE = 1e-200


class IcmStep(NamedTuple):
    levels: Tensor  # [B, m], in order
    gain: Tensor  # [B], by the model's diagonal
    most_pools: int  # of equal levels, in any fit


class NewtonStep(NamedTuple):
    levels: Tensor  # [B, m], which may cross
    coef_step: Tensor  # [B, p]
    gain: Tensor  # [B], by the model
    information: Tensor  # [B, p, p]: the Schur complement of the levels
    response: Tensor  # [B, p, m]: minus the derivative of the best levels in the coefficients
    shrinkage: Tensor  # [B]: the linear solve's relative squared residual


class Quadratic(NamedTuple):
    levels: Tensor  # [B, m]: the point of expansion
    segments: Tensor  # [B, m]: levels are ordered within one
    gain: Tensor  # [B]: the value there, less that at the current estimate
    slope: Tensor  # [B, m]
    matrix: Laplacian  # A
    cross: Tensor  # [B, p, m]
    coef_slope: Tensor  # [B, p]
    coef_curvature: Tensor  # [B, p, p]

    def damped(self, ridge: Tensor) -> "Quadratic":
        """With ``ridge`` [B] added to the diagonal of A."""
        ground = self.matrix.ground + ridge.unsqueeze(1)
        return self._replace(matrix=self.matrix._replace(ground=ground))

    def weights(self) -> Tensor:
        """[B, m]: the diagonal of A, raised where a level would move by more than ``REACH``."""
        diagonal = self.matrix.ground + self.matrix.degree()
        return diagonal.maximum(self.slope.abs() / REACH).clamp(min=LEAST_CURVATURE)

    def icm(self) -> IcmStep:
        """The iterative convex minorant step: Newton's on the diagonal, projected by PAVA."""
        weights = self.weights()
        targets = self.levels + self.slope / weights
        levels, most_pools = sweeping_pava(targets, weights, self.segments)
        moves = levels - self.levels
        gain = (moves * (self.slope - weights * moves / 2)).sum(1)
        return IcmStep(levels, gain, most_pools)

    def pools(self, target: Tensor) -> Tensor:
        """[B, m]: each level's pool, where just the neighbours whose targets tie or cross pool."""
        return pool_numbers(target, self.segments)

    def is_crossed(self, target: Tensor) -> Tensor:
        """[B]: whether any of the targets [B, m] lies below the one before it."""
        return violations(target, self.segments).any(1)

    def pooled(self, pool: Tensor, m: int) -> "Quadratic":
        """The model in which each pool's levels move as one, expanded about their weighted mean.

        It has ``m`` slots, which must be enough for the pools of every fit.
        """
        weights = self.weights()

        # The mean is taken about a member, so that a pool of equal levels keeps their value.
        member = self.levels.new_zeros(len(pool), m).scatter_(1, pool, self.levels)
        excess = segment_sum(weights * (self.levels - take(member, pool)), pool, m)
        pool_weight = segment_sum(weights, pool, m).clamp(min=LEAST_CURVATURE)
        levels = member + excess / pool_weight
        shift = take(levels, pool) - self.levels
        pushed = self.matrix.times(shift.unsqueeze(1)).squeeze(1)

        lower = take(pool, self.matrix.lower)
        upper = take(pool, self.matrix.upper)
        ground = segment_sum(self.matrix.ground, pool, m)
        coupling = self.matrix.coupling * (lower != upper)
        unused = pool.new_full((len(pool), m), -1)
        return Quadratic(
            levels=levels,
            segments=unused.scatter_(1, pool, self.segments),
            gain=self.gain + (shift * (self.slope - pushed / 2)).sum(1),
            slope=segment_sum(self.slope - pushed, pool, m),
            matrix=Laplacian(ground, lower, upper, coupling),
            cross=segment_sum(self.cross, pool.unsqueeze(1), m),
            coef_slope=self.coef_slope - (self.cross * shift.unsqueeze(1)).sum(-1),
            coef_curvature=self.coef_curvature,
        )

    def newton(self, iterations: int) -> NewtonStep:
        """The joint maximum, found by eliminating the levels. It ignores their order."""
        p = self.cross.shape[1]
        least_ground = (self.slope.abs() / REACH - self.matrix.degree()).clamp(min=LEAST_CURVATURE)
        matrix = self.matrix._replace(ground=self.matrix.ground.maximum(least_ground))
        right_side = torch.cat([self.slope.unsqueeze(1), self.cross], 1)
        solved = matrix.solve(right_side, iterations)

        # [slope; cross] A^-1 [slope; cross]'. The term in the residuals leaves an inexact solve
        # with an error of second order.
        products = right_side @ solved.solution.mT + solved.solution @ solved.residual.mT
        slope_row, cross_rows = products.split([1, p], 1)
        explained_slope, explained_curvature = cross_rows.split([1, p], 2)
        information = self.coef_curvature - explained_curvature
        profile_slope = self.coef_slope - explained_slope.squeeze(2)
        coef_step = ridged_solve(information, profile_slope)

        at_fixed_coef, response = solved.solution.split([1, p], 1)
        level_step = (at_fixed_coef - coef_step.unsqueeze(1) @ response).squeeze(1)
        from_levels = slope_row.select(2, 0).squeeze(1)
        from_coef = (profile_slope * coef_step).sum(1)
        gain = self.gain + (from_levels + from_coef) / 2
        levels = self.levels + level_step
        return NewtonStep(levels, coef_step, gain, information, response, solved.shrinkage)
