"""Fits of the pairwise Cox model: the coefficients from pairs, then the baseline given them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.errors import DataError
from torchic.kernels.links import HAZARDS
from torchic.kernels.native import matmul
from torchic.kernels.pairs import Pairs, check_size
from torchic.kernels.turnbull import stratified_intervals
from torchic.progress import Task
from torchic.rows import Rows
from torchic.solvers.linear_algebra import least_eigenvalue
from torchic.solvers.outcome import CONVERGED, STALLED, Outcome
from torchic.solvers.pairwise.heller import HellerFit, PairCounts, count_pairs, fit_heller
from torchic.solvers.solution import Solution
from torchic.solvers.standardise import Standardised
from torchic.solvers.steps.data import StepData, StepFits
from torchic.solvers.steps.problem import TurnbullProblem

# A linear predictor beyond this gives a probability of 0 or 1, as any further one would.
SATURATED = 60.0


class PairwiseFit(NamedTuple):
    """One fit. The outcome's log-likelihood is that of the baseline, given the coefficients."""

    heller: HellerFit
    counts: PairCounts
    levels: Tensor  # [m]
    outcome: Outcome


def _has_ordered_pair(left: Tensor, right: Tensor) -> bool:
    return len(left) > 0 and bool(left.max() > right.min())


def _failed_fit(z: Tensor) -> HellerFit:
    """For weights that leave no ordered pair."""
    p = z.shape[1]
    return HellerFit(
        coef=z.new_zeros(p),
        gamma=None,
        log_beta2=math.inf,
        information=z.new_zeros(p, p),
        influence=z,
        outcome=Outcome.from_table(z.new_tensor([[math.nan, math.inf, 0, STALLED]])),
    )


@dataclass(frozen=True)
class PairwiseSolution(Solution):
    fits: tuple[PairwiseFit, ...]


class PairwiseProblem(TurnbullProblem[PairwiseSolution]):
    """Each fit of a batch is made in turn, as a sum over pairs is work enough for all threads."""

    link = HAZARDS

    def __init__(self, rows: Rows, finite_follow_up: bool) -> None:
        check_size(len(rows))
        if not _has_ordered_pair(rows.left, rows.right):
            raise DataError(
                "The data cannot identify this model: it has no ordered pair, in which one row's "
                "lower end is above another's upper end."
            )
        super().__init__(rows, 1)
        self.finite_follow_up = finite_follow_up
        self.intervals, self.bounds = stratified_intervals(rows, 1, "right")

    def is_native(self, backend: str) -> bool:
        """Whether the kernels or their twins make its sums, there is no batched solver."""
        super().is_native(backend)
        if backend == "torch" or not self.rows.left.is_cpu:
            raise ValueError(
                "PairwiseCox is fitted one sample at a time: use backend='native', on the CPU."
            )
        return True

    def attempt(
        self, weights: Tensor | None, start: PairwiseSolution | None, backend: str
    ) -> PairwiseSolution:
        self.is_native(backend)
        weighting = self.weighting(weights)
        batch = self.rows.frequencies[None] if weighting.weights is None else weighting.weights
        with Task("Pair sums", unit="rows", show=self.show_progress or None) as task:
            fits = tuple(
                self._fit_one(own_weights, centre, task)
                for own_weights, centre in zip(batch, weighting.centre, strict=True)
            )
        information = torch.stack([fit.heller.information for fit in fits])
        return PairwiseSolution(
            outcome=Outcome.concatenate([fit.outcome for fit in fits]),
            z_coef=torch.stack([fit.heller.coef for fit in fits]),
            centre=weighting.centre,
            information=information,
            identifiability=self.identifiability(least_eigenvalue(information), weighting.total),
            fits=fits,
        )

    def _fit_one(self, weights: Tensor, centre: Tensor, task: Task) -> PairwiseFit:
        """For ``weights`` [n], about ``centre`` [p]."""
        z = self.standard.z - centre
        offset = self.rows.subjects.offset
        kept = weights > 0
        left = self.rows.left[kept]
        right = self.rows.right[kept]
        if _has_ordered_pair(left, right):
            kept_offset = None if offset is None else offset[kept]
            pairs = Pairs(left, right, z[kept], weights[kept], kept_offset)
            pairs.on_progress = task.advance
            counts = count_pairs(pairs)
            heller = fit_heller(pairs, counts, self.finite_follow_up)
        else:
            counts = PairCounts(candidates=0.0, ordered=0.0)
            heller = _failed_fit(z)

        eta = matmul(z, heller.coef)
        if offset is not None:
            eta = eta + offset
        baseline = self._fit_baseline(eta, weights)

        solved = heller.outcome.status == CONVERGED
        outcome = heller.outcome._replace(
            log_likelihood=baseline.outcome.log_likelihood,
            status=torch.where(solved, baseline.outcome.status, heller.outcome.status),
        )
        return PairwiseFit(heller, counts, baseline.levels[0], outcome)

    def _fit_baseline(self, eta: Tensor, weights: Tensor) -> StepFits:
        """The maximum of the full likelihood over the levels, at the linear predictor ``eta``."""
        no_covariates = eta.new_empty(len(eta), 0)
        data = StepData(self.ranges, HAZARDS, no_covariates, offset=eta)
        fits = data.fit(weights[None])
        if fits.outcome.status == CONVERGED:
            return fits
        # The solver starts from the highest score, so a far one is first drawn in.
        drawn_in = replace(data, offset=eta.clamp(-SATURATED, SATURATED))
        return data.fit(weights[None], start=drawn_in.fit(weights[None]))

    def moved(
        self, solution: PairwiseSolution, source: Standardised, backend: str
    ) -> PairwiseSolution:
        shift = float(solution.z_coef @ self.standard.origin_in(source))
        (fit,) = solution.fits
        heller = fit.heller._replace(log_beta2=fit.heller.log_beta2 + shift)
        fit = fit._replace(heller=heller, levels=fit.levels + shift)
        return replace(solution, fits=(fit,))

    def levels(self, solution: PairwiseSolution) -> Tensor:
        return torch.stack([fit.levels for fit in solution.fits])

    def influence(self, solution: PairwiseSolution) -> Tensor:
        return matmul(solution.fits[0].heller.influence, self.transform.T)

    def covariance(self, solution: PairwiseSolution) -> Tensor:
        """The U-statistic sandwich: the weighted sum of squares of the rows' influences."""
        influence = self.influence(solution)
        return matmul(influence.T * self.rows.frequencies, influence)
