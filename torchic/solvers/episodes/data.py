"""Fits of step baselines with entry and episodes, on the C++ kernel or on its tensor twin."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.links import HAZARDS, Link
from torchic.kernels.native import dense, kernels, uses_kernels
from torchic.kernels.segments import take
from torchic.solvers.episodes.exposure import exposure_link
from torchic.solvers.episodes.objective import EpisodeObjective
from torchic.solvers.episodes.support import Grid, find_support, starting_levels
from torchic.solvers.episodes.timeline import Timeline
from torchic.solvers.newton import maximise
from torchic.solvers.outcome import Outcome


class EpisodeFits(NamedTuple):
    levels: Tensor  # [B, m]: the cumulative hazard below each cell, without the infinite jumps
    infinite: Tensor  # [B, m]: the cells with such a jump, each stratum's last aside
    coef: Tensor  # [B, p]
    information: Tensor  # [B, p, p]
    outcome: Outcome


@dataclass(frozen=True)
class EpisodeData:
    """An episode's exposure is exp((x - centre) coef + offset) times the rise of Lambda in it."""

    timeline: Timeline
    link: Link
    x: Tensor  # [e, p]
    offset: Tensor | None = None  # [e]

    def fit(
        self,
        weights: Tensor | None,
        centre: Tensor | None = None,
        *,
        start: EpisodeFits | None = None,
        backend: str = "auto",
        enough: float = 0.0,
    ) -> EpisodeFits:
        """One fit for each row of ``weights`` [B, n], from the first fit in ``start``. They may
        stop once they have less than ``enough`` to gain."""
        if centre is None:
            centre = self.x.new_zeros(1 if weights is None else len(weights), self.x.shape[1])
        if not uses_kernels(backend, self.x.device):
            return self._fit_with_tensors(self.objective(weights, centre), start)
        levels, infinite, coef, information, outcomes = kernels.fit_episodes(
            *self._kernel_arguments(weights, centre),
            None if start is None else dense(start.levels[0]),
            None if start is None else dense(start.coef[0]),
            enough,
        )
        return EpisodeFits(levels, infinite > 0, coef, information, Outcome.from_table(outcomes))

    def solve_natively(self, weights: Tensor, fit: EpisodeFits, sides: Tensor) -> Tensor:
        """A^-1 times each row of ``sides`` [c, m], for the negative Hessian A in the levels of a
        single ``fit`` with ``weights`` [n], on the pools between its jumps."""
        arguments = self._kernel_arguments(weights[None], torch.zeros_like(fit.coef))
        levels = fit.levels[0].nan_to_num(0)
        return kernels.solve_episodes(*arguments, dense(levels), dense(fit.coef[0]), dense(sides))

    def _kernel_arguments(self, weights: Tensor | None, centre: Tensor) -> list[object]:
        timeline = self.timeline
        ranges = timeline.ranges
        subjects = [ranges.entry, ranges.left, ranges.right, ranges.first, ranges.start]
        cells = [timeline.upper, timeline.bounds]
        tensors = [*subjects, *cells, self.x, centre, self.offset, weights]
        return [*map(dense, tensors), self.link.code]

    def objective(self, weights: Tensor | None, centre: Tensor) -> EpisodeObjective:
        ranges = self.timeline.ranges
        if weights is None:
            weights = self.x.new_ones(1, len(ranges.entry))
        link = exposure_link(self.link)
        grid = Grid.of(self.timeline.bounds, len(self.timeline.upper))
        support = find_support(self.timeline, grid, weights, link.remembers)
        pieces = ranges.pieces(link.remembers)
        return EpisodeObjective(ranges, pieces, grid, support, link, self.x, centre, self.offset)

    def _fit_with_tensors(
        self, objective: EpisodeObjective, start: EpisodeFits | None
    ) -> EpisodeFits:
        total = objective.support.weights.sum(1)
        point, outcome = maximise(objective, self._starting_point(objective, start), total)
        if objective.support.unwatched.any():
            objective.support = objective.support.widened()
            iterations = outcome.iterations
            point, outcome = maximise(objective, point, total)
            outcome = outcome._replace(iterations=iterations + outcome.iterations)
        levels, coef = objective.split(point)
        information = coef.diag_embed()
        if coef.shape[1]:
            information = objective.at_maximum(point).information
        return EpisodeFits(levels, objective.support.infinite, coef, information, outcome)

    def _starting_point(self, objective: EpisodeObjective, start: EpisodeFits | None) -> Tensor:
        """``start``, in the fits where it leaves every event possible."""
        ranges, grid, support = objective.ranges, objective.grid, objective.support
        risk = self.x.new_ones(1)
        if self.offset is not None and self.link.code == HAZARDS.code:
            risk = self.offset[ranges.first].exp()
        levels = starting_levels(ranges, grid, support, risk)
        cold = torch.cat([levels, levels.new_zeros(len(levels), self.x.shape[1])], 1)
        if start is None:
            return cold
        levels = grid.held(start.levels[:1].nan_to_num(0), support.eligible)
        warm = torch.cat([levels, start.coef[:1].expand(len(levels), -1)], 1)
        is_impossible = support.has_event & (
            take(levels, ranges.right) <= take(levels, ranges.left)
        )
        return cold.where(is_impossible.any(1, keepdim=True), warm)
