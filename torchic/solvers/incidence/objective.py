"""sum_i w_i log P_i, where each P_i is linear in one rising sequence of levels from 0 to 1.

As for one cause, an ICM step says which levels to tie, and Newton's method moves the pools. A row
that allows several causes joins their levels, so the Hessian is no Laplacian. Without those cross
terms it is one, whose tridiagonal part preconditions the conjugate gradients.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.kernels.isotonic import isotonic_fit
from torchic.kernels.segments import segment_sum, take
from torchic.solvers.conjugate_gradients import conjugate_gradients
from torchic.solvers.incidence.support import Runs
from torchic.solvers.newton import Objective, Proposal
from torchic.solvers.steps.laplacian import Laplacian, Tridiagonal

LEAST_CURVATURE = 1e-100
IMMOVABLE = 1e100  # the curvature of the levels at 0 and at 1


class Quadratic(NamedTuple):
    """A move d of the rows' probabilities gains sum_i (slope_i d_i - curvature_i d_i^2 / 2)."""

    runs: Runs
    levels: Tensor  # [B, m + 1]: the point of expansion
    slope: Tensor  # [B, n]
    curvature: Tensor  # [B, n]
    diagonal: Tensor  # [B, m + 1]: that of the negative Hessian in the levels

    def moves(self, target: Tensor) -> Tensor:
        """[B, n]."""
        return self.runs.masses(target - self.levels)

    def best_toward(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """The best levels on the way to ``target``, and their gain [B]."""
        moves = self.moves(target)
        rise = (self.slope * moves).sum(1)
        bend = (self.curvature * moves.square()).sum(1)
        share = (rise / bend).nan_to_num(0.0).clamp(0, 1)
        share = share.where(share < 0.6, 1.0)  # only the whole way ties levels
        levels = torch.lerp(self.levels, target, share.unsqueeze(1))
        return levels, share * (rise - share * bend / 2)

    def ordered(self, target: Tensor) -> Tensor:
        """The nearest levels that rise from 0 to 1."""
        inner = target.shape[1] - 2
        fitted = isotonic_fit(target.narrow(1, 1, inner), self.diagonal.narrow(1, 1, inner))
        return pad(pad(fitted.clamp(0, 1), (1, 0)), (0, 1), value=1.0)

    def icm(self) -> tuple[Tensor, Tensor]:
        """Newton's step on the diagonal, put in order, and its gain [B] by the diagonal. That
        gain is 0 just where the optimality condition holds."""
        gradient = self.runs.by_level(self.slope, self.levels.shape[1])
        target = self.ordered(self.levels + gradient / self.diagonal)
        step = target - self.levels
        return target, (step * (gradient - self.diagonal * step / 2)).sum(1)

    def newton(self, start: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        """The best levels when the neighbours that tie or cross in ``start`` are pooled, and how
        far the residual of that solve shrank [B]. They may cross in their turn."""
        pool = pad((start.diff(dim=1) > 0).cumsum(1), (1, 0))
        last = pool.narrow(1, -1, 1)
        # There are far fewer pools than levels, but only the host can look at no cost.
        size = int(last.max()) + 1 if pool.is_cpu else pool.shape[1]
        place = torch.arange(size, device=pool.device)
        is_free = (place > 0) & (place < last)
        runs = self.runs.pooled(pool)
        pool_weight = segment_sum(self.diagonal, pool, size)
        means = segment_sum(self.diagonal * start, pool, size) / pool_weight
        start = take(means.where(is_free, (place > 0).to(means.dtype)), pool)

        def times(direction: Tensor) -> Tensor:
            moves = runs.masses(direction.squeeze(1) * is_free)
            return (runs.by_level(self.curvature * moves, size) * is_free).unsqueeze(1)

        ground = torch.full_like(is_free, IMMOVABLE, dtype=start.dtype)
        ground = ground.masked_fill(is_free, LEAST_CURVATURE)
        coupling = take(self.curvature, runs.row) * (runs.lower != runs.upper)
        precondition = Tridiagonal(Laplacian(ground, runs.lower, runs.upper, coupling))
        slope = self.slope - self.curvature * self.moves(start)
        gradient = runs.by_level(slope, size) * is_free
        solved = conjugate_gradients(times, precondition, gradient.unsqueeze(1), iterations)
        return start + take(solved.solution.squeeze(1) * is_free, pool), solved.shrinkage


@dataclass(frozen=True)
class IncidenceObjective(Objective):
    runs: Runs
    weights: Tensor  # [B, n]

    def select(self, fits: Tensor) -> "IncidenceObjective":
        return replace(self, weights=self.weights.index_select(0, fits))

    def probabilities(self, levels: Tensor) -> Tensor:
        """[B, n], with 1 for a row without weight."""
        return self.runs.masses(levels).where(self.weights > 0, 1.0)

    def propose(self, point: Tensor, effort: int) -> Proposal:
        probabilities = self.probabilities(point)
        slope = self.weights / probabilities
        curvature = slope / probabilities
        diagonal = self.runs.at_ends(curvature, point.shape[1]).clamp(min=LEAST_CURVATURE)
        # Where rounding has made a row impossible, the value alone refuses the point.
        parts = (part.nan_to_num(1.0, 1.0) for part in (slope, curvature, diagonal))
        model = Quadratic(self.runs, point, *parts)

        target, shortfall = model.icm()
        best, icm_gain = model.best_toward(target)
        for _ in range(1 + effort):
            target, shrinkage = model.newton(target, 4 + 2 * effort)
            is_crossed = (target.diff(dim=1) < 0).any(1)
            if target.is_cpu and not is_crossed.any():
                break
        levels, newton_gain = model.best_toward(model.ordered(target.nan_to_num(0.0)))
        best = levels.where((newton_gain > icm_gain).unsqueeze(1), best)
        gain = newton_gain.maximum(icm_gain)
        return Proposal(
            value=(self.weights * probabilities.log()).sum(1),
            target=best,
            gain=gain,
            gap=gain.maximum(shortfall),
            step=torch.zeros_like(gain),  # the masses need not be unique
            room=self._room(probabilities, self.probabilities(best)),
            starved=is_crossed | (shrinkage > 1e-3),
        )

    def mend(self, point: Tensor) -> Tensor:
        """An EM step, which mends masses that are wrong by a large factor."""
        shares = self.runs.covering(self.weights / self.probabilities(point), point.shape[1])
        levels = pad((point.diff(dim=1) * shares.clamp(min=0)).cumsum(1), (1, 0))
        return levels / levels.narrow(1, -1, 1)

    @staticmethod
    def _room(before: Tensor, after: Tensor) -> Tensor:
        """[B]: the share of the way over which no row loses nearly all of its probability."""
        share = 0.9 * before / (before - after)
        return share.where(after < 0.01 * before, 1.0).amin(1)
