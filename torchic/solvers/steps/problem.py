"""Fits of the NPMLE and of the semi-parametric models."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchic.distributions.steps import Steps
from torchic.kernels.links import IDENTITY, Link
from torchic.kernels.native import matmul
from torchic.kernels.turnbull import TurnbullIntervals, stratified_intervals
from torchic.rows import Rows
from torchic.solvers.linear_algebra import floored_inverse, least_eigenvalue
from torchic.solvers.problem import INVERSE_FLOOR, unidentifiable
from torchic.solvers.rescaling import RescalingProblem
from torchic.solvers.results import StepBatchFit
from torchic.solvers.solution import Found, Solution
from torchic.solvers.standardise import Standardised
from torchic.solvers.steps.data import StepData, StepFits


class TurnbullProblem(RescalingProblem[Found]):
    """A problem whose baselines lie on the rows' Turnbull intervals."""

    link: Link
    intervals: TurnbullIntervals
    bounds: Tensor

    def levels(self, solution: Found) -> Tensor:
        """[B, m], on the scale of the model's link."""
        raise NotImplementedError

    def row_values(self, solution: Found) -> Tensor:
        eta = matmul(self.standard.z, solution.z_coef[0])
        if self.rows.subjects.offset is not None:
            eta = eta + self.sign * self.rows.subjects.offset
        first = self.intervals.first.cpu()
        last = self.intervals.last.cpu()
        data = StepData(first, last, self.bounds.cpu(), len(self.intervals.upper), self.link, eta)
        return data.terms(self.levels(solution)[0].cpu(), eta.cpu())[0].to(eta)

    def steps(self, solution: Found) -> Steps:
        return Steps(
            self.intervals.lower, self.intervals.upper, self.bounds, self.levels(solution)[0]
        )

    def batch(self, solution: Found) -> StepBatchFit:
        levels = self.levels(solution)
        fields = self.batch_fields(
            solution, levels=levels, baseline=self.link.log_survival(levels).exp()
        )
        lower, upper = self.intervals.lower, self.intervals.upper
        return StepBatchFit(**fields, lower=lower, upper=upper, bounds=self.bounds)


@dataclass(frozen=True)
class StepSolution(Solution):
    fits: StepFits


class StepProblem(TurnbullProblem[StepSolution]):
    def __init__(self, rows: Rows, n_strata: int, link: Link, closed: str) -> None:
        found, bounds = stratified_intervals(rows, n_strata, closed)
        has_covariates, offset = rows.subjects.x.shape[1] > 0, rows.subjects.offset
        if has_covariates and bounds.diff().max() <= 1:
            raise unidentifiable("one time lies in every row's interval")
        self.link, self.sign, self.intervals, self.bounds = link, link.sign, found, bounds
        self.offset_level = 0.0 if offset is None else float(link.sign * offset.median())
        super().__init__(rows, n_strata)

    def prepare(self, rows: Rows, standard: Standardised) -> None:
        super().prepare(rows, standard)
        offset = rows.subjects.offset
        has_predictor = standard.z.shape[1] > 0 or offset is not None
        self.data = StepData(
            self.intervals.first,
            self.intervals.last,
            self.bounds,
            len(self.intervals.upper),
            self.link if has_predictor else IDENTITY,
            standard.z,
            None if offset is None else self.sign * offset - self.offset_level,
        )

    def attempt(
        self, weights: Tensor | None, start: StepSolution | None, backend: str
    ) -> StepSolution:
        weights, centre, total = self.weighting(weights)
        fits = self.data.fit(
            weights, centre, start=None if start is None else start.fits, backend=backend
        )
        information = fits.information / total[:, None, None]
        identifiability = self.identifiability(least_eigenvalue(information), total)
        return StepSolution(fits.outcome, fits.coef, centre, information, identifiability, fits)

    def moved(self, solution: StepSolution, source: Standardised, backend: str) -> StepSolution:
        shift = solution.z_coef @ self.standard.origin_in(source)
        fits = solution.fits
        return replace(solution, fits=fits._replace(levels=fits.levels + shift))

    def levels(self, solution: StepSolution) -> Tensor:
        levels = solution.fits.levels
        if self.data.link.code == IDENTITY.code:
            return self.link.level(levels.log(), torch.log1p(-levels))
        return levels - self.offset_level

    def _inverse_information(self, solution: StepSolution) -> Tensor:
        return floored_inverse(solution.information[0], INVERSE_FLOOR) / self.total_weight

    def covariance(self, solution: StepSolution) -> Tensor:
        return self.transform @ self._inverse_information(solution) @ self.transform.T

    def influence(self, solution: StepSolution) -> Tensor:
        """From the efficient scores: the coefficients', less their projection on the levels'."""
        data, first, last = self.data, self.intervals.first, self.intervals.last
        if data.x.shape[1] == 0:
            return data.x
        weights, centre, _ = self.weighting(None)
        fits = data.fit(weights, centre, start=solution.fits, with_adjustment=True)
        adjustment = fits.adjustment[0].T
        eta = matmul(data.x, fits.coef[0]) + (0 if data.offset is None else data.offset)
        _, lower, upper = data.terms(fits.levels[0], eta)[:, :, None]
        scores = lower * (data.x - adjustment.roll(1, 0)[first]) + upper * (
            data.x - adjustment[last]
        )
        return matmul(scores, self._inverse_information(solution) @ self.transform.T)
