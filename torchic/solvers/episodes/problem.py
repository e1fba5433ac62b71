"""Fits of the NPMLE and of the semi-parametric models, with entry or episodes."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchic.distributions.steps import Steps
from torchic.kernels.links import HAZARDS, Link, log1mexp
from torchic.kernels.native import matmul
from torchic.kernels.segments import segment_sum, shifted, take
from torchic.kernels.turnbull import CLOSED
from torchic.rows import Rows
from torchic.solvers.episodes.data import EpisodeData, EpisodeFits
from torchic.solvers.episodes.exposure import exposure_link
from torchic.solvers.episodes.scores import Scores, efficient_scores, terms
from torchic.solvers.episodes.support import Grid
from torchic.solvers.episodes.timeline import cut_time
from torchic.solvers.linear_algebra import floored_inverse, least_eigenvalue
from torchic.solvers.problem import INVERSE_FLOOR
from torchic.solvers.rescaling import RescalingProblem
from torchic.solvers.results import EntryBatchFit
from torchic.solvers.solution import Solution
from torchic.solvers.standardise import Standardised


def needs_episodes(rows: Rows, closed: str = "right") -> bool:
    """False without paths and without late entry: an entry at 0 excludes no time of (0, t]."""
    if rows.entry is None:
        return False
    holds_left_end, _ = CLOSED[closed]
    return rows.subjects.paths is not None or holds_left_end or bool(rows.entry.any())


@dataclass(frozen=True)
class EpisodeSolution(Solution):
    fits: EpisodeFits


class EpisodeProblem(RescalingProblem[EpisodeSolution]):
    """The rows have an entry, and no lower end before it."""

    def __init__(self, rows: Rows, n_strata: int, link: Link, closed: str) -> None:
        self.link = link
        self.sign = link.sign
        self.timeline = cut_time(rows, n_strata, closed)
        self.grid = Grid.of(self.timeline.bounds, len(self.timeline.upper))
        self.cells_per_row = 9 + len(self.timeline.ranges.subject) // len(rows)
        offset = rows.subjects.offset
        self.offset_level = 0.0 if offset is None else float(link.sign * offset.median())
        super().__init__(rows, n_strata)

    def prepare(self, rows: Rows, standard: Standardised) -> None:
        super().prepare(rows, standard)
        offset = rows.subjects.by_episode.offset
        has_predictor = standard.z.shape[1] > 0 or offset is not None
        self.data = EpisodeData(
            self.timeline,
            self.link if has_predictor else HAZARDS,  # without one, the links give one model
            standard.z,
            None if offset is None else self.sign * offset - self.offset_level,
        )

    def attempt(
        self, weights: Tensor | None, start: EpisodeSolution | None, backend: str
    ) -> EpisodeSolution:
        weights, centre, total = self.weighting(weights)
        first = None if start is None else start.fits
        fits = self.data.fit(weights, centre, start=first, backend=backend, enough=self.enough)
        information = fits.information / total[:, None, None]
        identifiability = self.identifiability(least_eigenvalue(information), total)
        has_weight = self._has_weight(weights)
        fits = fits._replace(levels=fits.levels.where(has_weight, math.nan))
        return EpisodeSolution(fits.outcome, fits.coef, centre, information, identifiability, fits)

    def row_values(self, solution: EpisodeSolution) -> Tensor:
        return terms(self.data, solution.fits).value

    def moved(
        self, solution: EpisodeSolution, source: Standardised, backend: str
    ) -> EpisodeSolution:
        factor = (solution.z_coef @ self.standard.origin_in(source)).exp()
        link = exposure_link(self.data.link)
        levels = link.hazard(factor * link.cumulative(solution.fits.levels))
        return replace(solution, fits=solution.fits._replace(levels=levels))

    def steps(self, solution: EpisodeSolution) -> Steps:
        """The cells of a single fit that have a jump.

        A stratum's last cell is among them if anyone is known to outlive its last infinite jump.
        """
        grid, ranges = self.grid, self.timeline.ranges
        hazard = solution.fits.levels[0]
        infinite = solution.fits.infinite[0]
        passed = shifted(infinite.cumsum(0), 1)
        is_followed = (self.rows.frequencies > 0) & (ranges.left > ranges.entry)
        outlives = is_followed & (passed[ranges.left] == passed[grid.top[ranges.base]])
        is_open = (passed[grid.top] == passed[grid.base]) & ~hazard.isnan()
        is_open |= segment_sum(outlives.long(), grid.top[ranges.base], grid.m) > 0
        infinite = infinite | ((grid.index == grid.top) & is_open)
        kept = (infinite | (grid.jumps(hazard) > 0)).nonzero()[:, 0]
        return Steps.with_infinite_jumps(
            self.timeline.lower[kept],
            self.timeline.upper[kept],
            torch.searchsorted(kept, self.timeline.bounds),
            self._link_levels(hazard[(kept + 1).minimum(grid.top[kept])]),
            infinite[kept],
        )

    def batch(self, solution: EpisodeSolution) -> EntryBatchFit:
        grid, fits = self.grid, solution.fits
        resumed = self._link_levels(take(fits.levels, (grid.index + 1).minimum(grid.top)))
        infinite = fits.infinite | (grid.index == grid.top)
        is_over = (grid.latest(infinite) >= grid.base) & ~resumed.isnan()
        levels = resumed.masked_fill(is_over, math.inf)
        survival = self.link.log_survival(levels).exp()
        fields = self.batch_fields(solution, levels=levels, baseline=survival, resumed=resumed)
        timeline = self.timeline
        return EntryBatchFit(
            **fields,
            infinite=infinite,
            lower=timeline.lower,
            upper=timeline.upper,
            bounds=timeline.bounds,
        )

    def covariance(self, solution: EpisodeSolution) -> Tensor:
        return self.transform @ self._inverse_information(solution) @ self.transform.T

    def influence(self, solution: EpisodeSolution) -> Tensor:
        if solution.z_coef.shape[1] == 0:
            return self.rows.subjects.x
        scores = self.scores(solution).by_subject
        return matmul(scores, self._inverse_information(solution) @ self.transform.T)

    def scores(self, solution: EpisodeSolution, trends: Tensor | None = None) -> Scores:
        """Of the fit with the rows' own weights, in the coefficients of z."""
        return efficient_scores(self.data, self.rows.frequencies, solution.fits, trends)

    def _inverse_information(self, solution: EpisodeSolution) -> Tensor:
        return floored_inverse(solution.information[0], INVERSE_FLOOR) / self.total_weight

    def _has_weight(self, weights: Tensor | None) -> Tensor:
        """[B, m]: whether each cell's stratum has any."""
        weights = self.rows.frequencies[None] if weights is None else weights
        totals = segment_sum(weights, self.rows.subjects.stratum_codes, self.n_strata)
        return take(totals, self.grid.stratum) > 0

    def _link_levels(self, hazard: Tensor) -> Tensor:
        """On the scale of the model's link, from the solver's cumulative hazards."""
        if self.link.code == HAZARDS.code:
            return hazard.log() - self.offset_level
        return self.link.level(log1mexp(-hazard), -hazard) - self.offset_level
