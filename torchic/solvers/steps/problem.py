"""Fits of the NPMLE and of the semi-parametric models."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchic.distributions.steps import Steps
from torchic.kernels.links import IDENTITY, Link
from torchic.kernels.native import matmul
from torchic.kernels.steps import step_terms
from torchic.kernels.turnbull import Ranges, TurnbullIntervals, stratified_intervals
from torchic.rows import Rows
from torchic.solvers.linear_algebra import floored_inverse, least_eigenvalue
from torchic.solvers.problem import INVERSE_FLOOR, unidentifiable
from torchic.solvers.rescaling import RescalingProblem
from torchic.solvers.results import StepBatchFit
from torchic.solvers.solution import Found, Solution
from torchic.solvers.standardise import Standardised
from torchic.solvers.steps.data import StepData, StepFits


class TurnbullProblem(RescalingProblem[Found]):
    """A problem whose baselines lie on the rows' m Turnbull intervals."""

    link: Link
    intervals: TurnbullIntervals
    bounds: Tensor  # stratum s owns the intervals from bounds[s] up to bounds[s + 1]

    @property
    def ranges(self) -> Ranges:
        return Ranges.of(self.intervals, self.bounds)

    def levels(self, solution: Found) -> Tensor:
        """[B, m]: each fit's baseline just above each interval, on the scale of the link."""
        raise NotImplementedError

    def row_values(self, solution: Found) -> Tensor:
        eta = matmul(self.standard.z, solution.z_coef[0])
        offset = self.rows.subjects.offset
        if offset is not None:
            eta = eta + self.sign * offset
        levels = self.levels(solution)[0]
        return step_terms(self.ranges, self.link, levels, eta).value

    def steps(self, solution: Found) -> Steps:
        """The baseline of a single fit."""
        levels = self.levels(solution)[0]
        return Steps(self.intervals.lower, self.intervals.upper, self.bounds, levels)

    def batch(self, solution: Found) -> StepBatchFit:
        levels = self.levels(solution)
        survival = self.link.log_survival(levels).exp()
        return StepBatchFit(
            **self.batch_fields(solution, levels=levels, baseline=survival),
            lower=self.intervals.lower,
            upper=self.intervals.upper,
            bounds=self.bounds,
        )


@dataclass(frozen=True)
class StepSolution(Solution):
    fits: StepFits  # as the solver left them: `StepProblem.levels` has the model's own levels


class StepProblem(TurnbullProblem[StepSolution]):
    """Maximises sum_i w_i log(G(upper_i + eta_i) - G(lower_i + eta_i)) over levels and coef.

    Row i's two levels are the baseline's just below its first interval and just above its last.
    """

    def __init__(self, rows: Rows, n_strata: int, link: Link, closed: str) -> None:
        self.intervals, self.bounds = stratified_intervals(rows, n_strata, closed)
        has_covariates = rows.subjects.x.shape[1] > 0
        if has_covariates and self.bounds.diff().max() <= 1:
            raise unidentifiable("one time lies in every row's interval")
        self.link = link
        self.sign = link.sign
        # The solver sees the offsets about their median, which the levels take up.
        offset = rows.subjects.offset
        self.offset_level = 0.0 if offset is None else float(link.sign * offset.median())
        super().__init__(rows, n_strata)

    def prepare(self, rows: Rows, standard: Standardised) -> None:
        super().prepare(rows, standard)
        offset = rows.subjects.offset
        if offset is not None:
            offset = self.sign * offset - self.offset_level
        # Without a linear predictor every link gives the NPMLE, which is fitted in probabilities.
        has_predictor = standard.z.shape[1] > 0 or offset is not None
        link = self.link if has_predictor else IDENTITY
        self.data = StepData(self.ranges, link, standard.z, offset)

    def attempt(
        self, weights: Tensor | None, start: StepSolution | None, backend: str
    ) -> StepSolution:
        weighting = self.weighting(weights)
        warm = None if start is None else start.fits
        fits = self.data.fit(
            weighting.weights, weighting.centre, start=warm, backend=backend, enough=self.enough
        )
        information = fits.information / weighting.total[:, None, None]
        return StepSolution(
            outcome=fits.outcome,
            z_coef=fits.coef,
            centre=weighting.centre,
            information=information,
            identifiability=self.identifiability(least_eigenvalue(information), weighting.total),
            fits=fits,
        )

    def moved(self, solution: StepSolution, source: Standardised, backend: str) -> StepSolution:
        shift = solution.z_coef @ self.standard.origin_in(source)
        fits = solution.fits._replace(levels=solution.fits.levels + shift)
        return replace(solution, fits=fits)

    def levels(self, solution: StepSolution) -> Tensor:
        if self.data.link.code == IDENTITY.code:
            cdf = solution.fits.levels
            return self.link.level(cdf.log(), torch.log1p(-cdf))
        return solution.fits.levels - self.offset_level

    def _inverse_information(self, solution: StepSolution) -> Tensor:
        """[p, p]: the covariance of z's coefficients."""
        return floored_inverse(solution.information[0], INVERSE_FLOOR) / self.total_weight

    def covariance(self, solution: StepSolution) -> Tensor:
        return self.transform @ self._inverse_information(solution) @ self.transform.T

    def influence(self, solution: StepSolution) -> Tensor:
        """[n, p]: the efficient scores, times the inverse of the profile information."""
        if self.data.x.shape[1] == 0:
            return self.data.x
        scores = self._efficient_scores(solution)
        return matmul(scores, self._inverse_information(solution) @ self.transform.T)

    def _efficient_scores(self, solution: StepSolution) -> Tensor:
        """[n, p]: each row's score in the coefficients, as the levels follow them.

        With a(t) minus the derivative of the best level at t in the coefficients, it is the sum
        over the row's two ends of (dl / d level) (z - a(end)).
        """
        data = self.data
        own = self.weighting(None)
        fits = data.fit(own.weights, own.centre, start=solution.fits, with_adjustment=True)
        eta = matmul(data.x, fits.coef[0])
        if data.offset is not None:
            eta = eta + data.offset
        terms = step_terms(data.ranges, data.link, fits.levels[0], eta)

        adjustment = fits.adjustment[0].T
        at_lower = adjustment.roll(1, 0)[data.ranges.first]
        at_upper = adjustment[data.ranges.last]
        from_lower = terms.lower_slope[:, None] * (data.x - at_lower)
        from_upper = terms.upper_slope[:, None] * (data.x - at_upper)
        return from_lower + from_upper
