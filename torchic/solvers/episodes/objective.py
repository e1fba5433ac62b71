"""Newton's method on a changing support, for a batch of fits as tensors on any device.

The twin of csrc/episodes/fit.h, which explains the method.
"""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.isotonic import batched_pava
from torchic.kernels.segments import segment_sum, shifted, take
from torchic.solvers.episodes.exposure import ExposureLink, outer
from torchic.solvers.episodes.quadratic import (
    Exposures,
    LevelCurvature,
    Newton,
    Pools,
    Quadratic,
)
from torchic.solvers.episodes.support import Grid, Support
from torchic.solvers.episodes.timeline import Boundaries, Pieces
from torchic.solvers.linear_algebra import largest
from torchic.solvers.newton import MAX_EFFORT, MAX_STEP, Objective, Proposal
from torchic.solvers.outcome import GAP_PER_WEIGHT

LEVEL_REACH = 4.0  # about the longest step of a jump, in units of its level
NEGLIGIBLE = 1e-13  # a slope, per unit of weight and of relative change, that is only rounding


class Expansion(NamedTuple):
    value: Tensor  # [B]: the log-likelihood
    model: Quadratic
    piece_slope: Tensor  # [B, 1, P]: its slope in each piece's exposure


class EpisodeObjective(Objective):
    """Points are [levels, coefficients]."""

    def __init__(
        self,
        ranges: Boundaries,
        pieces: Pieces,
        grid: Grid,
        support: Support,
        link: ExposureLink,
        x: Tensor,
        centre: Tensor,
        offset: Tensor | None,
    ) -> None:
        """``x`` [e, p] and ``offset`` [e] go by episode, and ``centre`` is [B, p]."""
        self.pieces = pieces
        self.ranges = ranges
        self.grid = grid
        self.support = support
        self.link = link
        self.x = x.index_select(0, pieces.episode).mT - centre.unsqueeze(2)  # [B, p, P]
        self.offset = None if offset is None else take(offset, pieces.episode)
        self.is_exact = centre.new_ones(len(centre), dtype=torch.bool)  # or else Gauss-Newton
        self.is_careful = ~self.is_exact  # whether crossing pools are tied one by one

    def select(self, fits: Tensor) -> "EpisodeObjective":
        part = copy.copy(self)
        part.support = self.support.select(fits)
        part.x = self.x[fits]
        part.is_exact = self.is_exact[fits]
        part.is_careful = self.is_careful[fits]
        return part

    def split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        levels, coef = point.split([self.grid.m, self.x.shape[1]], 1)
        return levels, coef

    def exposures(self, coef: Tensor) -> Exposures:
        eta = coef.unsqueeze(1) @ self.x
        if self.offset is not None:
            eta = eta + self.offset
        counts = take(self.support.weights, self.pieces.subject).unsqueeze(1) > 0
        risk = eta.exp().where(counts, 0.0)
        return Exposures(self.pieces, risk, len(self.ranges.entry), self.grid.m)

    def expand(self, point: Tensor) -> Expansion:
        levels, coef = self.split(point)
        weights = self.support.weights.unsqueeze(1)
        has_event = self.support.has_event.unsqueeze(1)
        exposures = self.exposures(coef)
        stretch = self.link.stretch(levels).unsqueeze(1)
        by_piece = exposures.by_piece(self.link.cumulative(levels).unsqueeze(1))
        totals = exposures.collect(by_piece)
        value = (weights * self.link.log_likelihood(totals, has_event)).sum((1, 2))

        derivatives = self.link.derivatives(totals, has_event)
        is_exact = self.is_exact.view(-1, 1, 1)
        root = weights.sqrt().unsqueeze(2) * derivatives.root
        curvature = weights.view(len(point), 1, 1, 1, -1) * derivatives.curvature
        piece_slope = exposures.spread(weights.unsqueeze(2) * derivatives.slope)
        slope = stretch * exposures.by_level(piece_slope)
        matrix = LevelCurvature(
            exposures,
            self.ranges,
            stretch,
            curvature.where(is_exact.view(-1, 1, 1, 1, 1), outer(root)),
            root,
            -slope * (is_exact & self.link.remembers),
            self._restraint(levels, slope.squeeze(1)).unsqueeze(1),
        )

        moments = self.x * by_piece
        pulls = exposures.spread(matrix.in_exposures(exposures.collect(moments)))
        pulls = pulls - self.x * (piece_slope * is_exact)
        model = Quadratic(
            levels,
            slope.squeeze(1),
            matrix,
            stretch * exposures.by_level(pulls),
            (moments * piece_slope).sum(-1),
            moments @ pulls.mT,
        )
        return Expansion(value, model, piece_slope)

    def propose(self, point: Tensor, effort: int) -> Proposal:
        value, model, _ = self.expand(point)
        total = self.support.weights.sum(1)
        cells = self._working_cells(model)
        icm, icm_gain = self._icm(model, Pools.between(cells, self.grid))

        newton = self._untangled(model, cells, icm, effort)
        is_crossed = (self.grid.jumps(newton.levels) < 0).any(1)

        gap = newton.gain.abs().maximum(icm_gain)
        is_promising = (newton.gain >= 0.1 * icm_gain) | (gap <= GAP_PER_WEIGHT * total)
        is_usable = is_promising & newton.is_concave & ~is_crossed
        levels = newton.levels.where(is_usable.unsqueeze(1), icm)
        coef_step = newton.coef_step.where(is_usable.unsqueeze(1), 0.0)
        room = self._room(model.levels, levels).minimum(MAX_STEP / largest(coef_step))
        is_stuck = newton.is_concave & ~is_crossed & ~is_promising
        self.is_exact = torch.where(is_usable, True, self.is_exact & newton.is_concave)
        self.is_careful = torch.where(self.is_careful, ~is_usable & (effort < MAX_EFFORT), is_stuck)
        return Proposal(
            value,
            torch.cat([levels, self.split(point)[1] + coef_step], 1),
            newton.gain.where(is_usable, icm_gain),
            gap.where(newton.is_concave, total),
            largest(newton.coef_step),
            room,
            newton.is_concave & (is_crossed | (newton.shrinkage > 1e-4)),
        )

    def at_maximum(self, point: Tensor) -> Newton:
        """The exact Newton step on the support of ``point``, for the profile information."""
        self.is_exact = torch.ones_like(self.is_exact)
        return profile(self.expand(point).model, self.grid)

    def _untangled(self, model: Quadratic, cells: Tensor, icm: Tensor, effort: int) -> Newton:
        """The Newton step after some rounds of tying pools, as in csrc/episodes/search.h."""
        is_careful = self.is_careful.unsqueeze(1)
        is_open = cells.where(is_careful, self.grid.jumps(icm) > 0)
        jumps = self.grid.jumps(model.levels)
        iterations = 6 + 2 * effort
        newton = self._newton(model, is_open, iterations)
        for _ in range(effort - 1):
            target = self.grid.jumps(newton.levels)
            meeting = (jumps / (jumps - target)).where(target < 0, 2.0)
            first = meeting.amin(1, keepdim=True).clamp(max=1)
            is_open = is_open & (meeting > first.where(is_careful, 1.0))
            jumps = jumps.lerp(target, first).clamp(min=0)
            newton = self._newton(model, is_open, iterations)
        return newton

    def _newton(self, model: Quadratic, is_open: Tensor, iterations: int) -> Newton:
        """From the point at which each pool is at its lowest level."""
        pools = Pools.between(is_open, self.grid)
        origin = self.grid.held(model.levels, is_open)
        return model.newton(pools, origin, iterations)

    def _scale(self, levels: Tensor) -> Tensor:
        """For each cell, the level above it, or the stratum's first that is positive."""
        positive = levels.where(levels > 0, math.inf)
        stratum = self.grid.stratum.expand_as(levels)
        least = torch.full_like(levels, math.inf).scatter_reduce(1, stratum, positive, "amin")
        return shifted(levels, -1).maximum(take(least.nan_to_num(posinf=1), stratum))

    def _restraint(self, levels: Tensor, slope: Tensor) -> Tensor:
        scale = self._scale(levels)
        floor = NEGLIGIBLE * self.support.weights.sum(1, keepdim=True) / scale
        restraint = (self.grid.above(slope).abs() + floor) / (LEVEL_REACH * scale)
        return restraint.where(self.support.eligible, 0.0)

    def _working_cells(self, model: Quadratic) -> Tensor:
        """The cells with a jump, and between each two of them the steepest, if it beats both."""
        grid = self.grid
        has_jump = grid.jumps(model.levels) > 0
        slope = grid.above(model.slope)
        run = Pools.between(has_jump, grid).slot
        own = slope.clamp(min=0).where(has_jump, 0.0)
        beside = segment_sum(own, run, grid.m)
        beside = take(beside.maximum(shifted(beside, 1)), run)
        floor = NEGLIGIBLE * self.support.weights.sum(1, keepdim=True) / self._scale(model.levels)
        is_steep = self.support.eligible & ~has_jump & (slope > beside + floor)
        steepness = slope.where(is_steep, 0.0)
        steepest = torch.zeros_like(slope).scatter_reduce(1, run, steepness, "amax")
        is_best = is_steep & (slope == take(steepest, run))
        candidates = grid.index.where(is_best, grid.m)
        earliest = torch.full_like(run, grid.m).scatter_reduce(1, run, candidates, "amin")
        return has_jump | (grid.index == take(earliest, run))

    def _icm(self, model: Quadratic, pools: Pools) -> tuple[Tensor, Tensor]:
        """The diagonal Newton step [B, m], projected by PAVA, and its gain [B]."""
        approximation = model.matrix.approximation(pools)
        is_free = pools.is_free.squeeze(1)
        weights = (approximation.ground + approximation.degree()).where(is_free, 1.0)
        slope = pools.collect(model.slope.unsqueeze(1)).squeeze(1)
        levels = torch.zeros_like(slope).scatter(1, pools.slot, model.levels)
        segments = 2 * (~is_free).cumsum(1) + is_free
        moved = batched_pava(levels + slope / weights, weights, segments).clamp(min=0)
        step = moved - levels
        return take(moved, pools.slot), (step * (slope - weights * step / 2)).sum(1)

    def _room(self, origin: Tensor, target: Tensor) -> Tensor:
        """The share of the way over which no event loses nearly all of its probability."""
        before, after = (
            take(levels, self.ranges.right) - take(levels, self.ranges.left)
            for levels in (origin, target)
        )
        is_lost = self.support.has_event & (after < 0.01 * before)
        return (0.9 * before / (before - after)).where(is_lost, 1.0).amin(1)


def profile(model: Quadratic, grid: Grid) -> Newton:
    """The Newton step on the model's own support, with its linear systems solved in full."""
    pools = Pools.between(grid.jumps(model.levels) > 0, grid)
    iterations = 16
    while True:
        newton = model.newton(pools, model.levels, iterations)
        if iterations >= 4096 or not (newton.is_concave & (newton.shrinkage > 1e-14)).any():
            return newton
        iterations *= 4
