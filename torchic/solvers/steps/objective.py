"""EMICM, and ICM with joint Newton steps, for a batch of fits as tensors on any device.

The twin of csrc/step_search.h and csrc/quadratic.h, which explain the method.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.isotonic import batched_pava
from torchic.kernels.links import Identity, Link
from torchic.kernels.segments import segment_sum, shifted, take
from torchic.solvers.linear_algebra import largest, ridged_solve
from torchic.solvers.newton import Objective, Proposal
from torchic.solvers.outcome import GAP_PER_WEIGHT
from torchic.solvers.steps.laplacian import Laplacian
from torchic.solvers.steps.layout import StepLayout

REACH = 8.0  # the longest step of a level in which the likelihood is nearly linear


class Newton(NamedTuple):
    levels: Tensor
    coef_step: Tensor
    gain: Tensor
    information: Tensor
    shrunk: Tensor  # the linear solve's relative squared residual


class Quadratic(NamedTuple):
    levels: Tensor  # [B, m]: the point of expansion
    segments: Tensor  # [B, m]: levels are ordered within one
    gain: Tensor  # [B]: the value there, less that at the current estimate
    slope: Tensor  # [B, m]
    matrix: Laplacian
    cross: Tensor  # [B, p, m]
    coef_slope: Tensor  # [B, p]
    coef_curvature: Tensor  # [B, p, p]

    def weights(self) -> Tensor:
        diagonal = self.matrix.ground + self.matrix.degree()
        return diagonal.maximum(self.slope.abs() / REACH).clamp(min=1e-200)

    def crossings(self, target: Tensor) -> Tensor:
        """Pools of just the neighbours whose targets tie or cross."""
        starts = (target > shifted(target, 1)) | (self.segments != shifted(self.segments, 1, -1))
        return starts.cumsum(1) - 1

    def pooled(self, pool: Tensor) -> "Quadratic":
        """The model in which each pool's levels move as one, expanded about their weighted mean."""
        m, weights, matrix = self.levels.shape[-1], self.weights(), self.matrix
        anchor = torch.zeros_like(self.levels).scatter(1, pool, self.levels)
        excess = segment_sum(weights * (self.levels - take(anchor, pool)), pool, m)
        levels = anchor + excess / segment_sum(weights, pool, m).clamp(min=1e-200)
        shift = take(levels, pool) - self.levels
        pushed = matrix.times(shift.unsqueeze(1)).squeeze(1)
        lower, upper = take(pool, matrix.lower), take(pool, matrix.upper)
        unused = m + torch.arange(m, device=pool.device).expand_as(pool)
        return Quadratic(
            levels,
            unused.scatter(1, pool, self.segments),
            self.gain + (shift * (self.slope - pushed / 2)).sum(1),
            segment_sum(self.slope - pushed, pool, m),
            Laplacian(
                segment_sum(matrix.ground, pool, m),
                lower,
                upper,
                matrix.coupling * (lower != upper),
            ),
            segment_sum(self.cross, pool.unsqueeze(1), m),
            self.coef_slope - (self.cross * shift.unsqueeze(1)).sum(-1),
            self.coef_curvature,
        )

    def newton(self, iterations: int) -> Newton:
        needed = (self.slope.abs() / REACH - self.matrix.degree()).clamp(min=1e-200)
        matrix = self.matrix._replace(ground=self.matrix.ground.maximum(needed))
        right_side = torch.cat([self.slope.unsqueeze(1), self.cross], 1)
        z, residual, shrunk = matrix.solve(right_side, iterations)
        p = self.cross.shape[1]
        top, rest = (right_side @ z.mT + z @ residual.mT).split([1, p], 1)
        mixed, explained = rest.split([1, p], 2)
        information, slope = self.coef_curvature - explained, self.coef_slope - mixed.squeeze(2)
        coef_step = ridged_solve(information, slope)
        alone, response = z.split([1, p], 1)
        levels = self.levels + (alone - coef_step.unsqueeze(1) @ response).squeeze(1)
        gain = self.gain + (top.select(2, 0).squeeze(1) + (slope * coef_step).sum(1)) / 2
        return Newton(levels, coef_step, gain, information, shrunk)


class StepObjective(Objective):
    """Points are [levels, coefficients]."""

    def __init__(
        self,
        layout: StepLayout,
        wide: Tensor,
        link: Link,
        x: Tensor,
        centre: Tensor,
        offset: Tensor | None,
    ) -> None:
        """``wide`` lists the rows that may join levels which are not neighbours."""
        self.layout, self.wide, self.link, self.offset = layout, wide, link, offset
        self.x = x.mT - centre.unsqueeze(2)  # [B, p, n]
        self.damping = torch.zeros_like(layout.weights.sum(1))  # as in csrc/step_fit.cpp

    def select(self, fits: Tensor) -> "StepObjective":
        part = copy.copy(self)
        part.layout, part.x, part.damping = (
            self.layout.select(fits),
            self.x[fits],
            self.damping[fits],
        )
        return part

    def split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        levels, coef = point.split([self.layout.m, self.x.shape[1]], 1)
        return levels, coef

    def expand(self, point: Tensor) -> tuple[Tensor, Quadratic]:
        layout, m, (levels, coef) = self.layout, self.layout.m, self.split(point)
        eta = (coef.unsqueeze(1) @ self.x).squeeze(1)
        ends = layout.ends(levels, eta if self.offset is None else eta + self.offset)
        value = (layout.weights * self.link.log_interval(ends)).sum(1)
        low, high, low_bend, high_bend, coupling = (
            layout.weights * part for part in self.link.slopes(ends)
        )

        def by_level(at_lower: Tensor, at_upper: Tensor) -> Tensor:
            shape = (len(point), *[1] * (at_lower.ndim - 2), -1)
            sums = segment_sum(at_lower, layout.lower.view(shape), m)
            return sums + segment_sum(at_upper, layout.upper.view(shape), m)

        # Edges between neighbours are summed into one chain.
        adjacent = layout.upper == layout.lower + 1
        chain = torch.arange(m, device=point.device).expand_as(levels)
        edges = (
            (chain, layout.lower),
            ((chain + 1).clamp(max=m - 1), layout.upper),
            (segment_sum(coupling * adjacent, layout.lower, m), coupling * ~adjacent),
        )
        matrix = Laplacian(
            by_level(low_bend, high_bend),
            *(torch.cat([near, take(far, self.wide)], 1) for near, far in edges),
        )
        low_cross, high_cross = self.x * low_bend.unsqueeze(1), self.x * high_bend.unsqueeze(1)
        return value, Quadratic(
            levels,
            layout.segments,
            torch.zeros_like(value),
            by_level(low, high),
            matrix,
            by_level(low_cross, high_cross),
            (self.x @ (low + high).unsqueeze(2)).squeeze(2),
            (low_cross + high_cross) @ self.x.mT,
        )

    def propose(self, point: Tensor, effort: int) -> Proposal:
        value, model = self.expand(point)
        total, damping = self.layout.weights.sum(1), self.damping
        ground = model.matrix.ground + (damping * total / self.layout.m).unsqueeze(1)
        model = model._replace(matrix=model.matrix._replace(ground=ground))
        weights = model.weights()
        icm = batched_pava(model.levels + model.slope / weights, weights, model.segments)
        pool = model.crossings(icm)
        moves = icm - model.levels
        icm_gain = (moves * (model.slope - weights * moves / 2)).sum(1)

        pooled = model.pooled(pool)
        newton = pooled.newton(2 + 3 * effort)
        for _ in range(effort - 1):
            ties = pooled.crossings(newton.levels)
            pooled, pool = pooled.pooled(ties), take(ties, pool)
            newton = pooled.newton(2 + 3 * effort)
        follows = pooled.segments == shifted(pooled.segments, 1, -1)
        crossed = (follows & (newton.levels < shifted(newton.levels, 1))).any(1)

        gap = newton.gain.abs().maximum(icm_gain)
        promising = (newton.gain >= 0.1 * icm_gain) | (gap <= GAP_PER_WEIGHT * total)
        usable = promising & ~crossed  # if not, the next round has the effort to untangle it
        levels = take(newton.levels, pool).where(usable.unsqueeze(1), icm)
        coef_step = newton.coef_step * usable.unsqueeze(1)
        room = self._room(model.levels, levels).minimum(REACH / largest(coef_step))
        eased = (damping / 4).where(damping > 1e-4, 0.0)
        self.damping = eased.where(promising | value.isnan(), (8 * damping).clamp(1e-3, 1e3))
        return Proposal(
            value,
            torch.cat([levels, self.split(point)[1] + coef_step], 1),
            newton.gain.where(usable, icm_gain),
            gap + total * (damping > 0),
            largest(newton.coef_step),
            room,
            crossed | (newton.shrunk > 1e-4),
        )

    def mend(self, point: Tensor) -> Tensor:
        return self.layout.em_step(point) if isinstance(self.link, Identity) else point

    def information(self, point: Tensor) -> Tensor:
        """The profile information [B, p, p] at a maximum."""
        _, model = self.expand(point)
        pooled, iterations = model.pooled(model.crossings(model.levels)), 8
        while ((newton := pooled.newton(iterations)).shrunk > 1e-14).any() and iterations < 4096:
            iterations *= 4
        return newton.information

    def _room(self, origin: Tensor, target: Tensor) -> Tensor:
        """The share of the way over which no row loses nearly all of its probability."""
        before, after = (
            self.link.probability(ends) if isinstance(self.link, Identity) else ends.gap
            for ends in map(self.layout.ends, (origin, target))
        )
        return (0.9 * before / (before - after)).where(after < 0.01 * before, 1.0).amin(1)
