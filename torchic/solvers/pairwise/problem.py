"""Fits of the pairwise Cox model: the coefficients from pairs, then the baseline given them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchic.errors import DataError
from torchic.kernels.links import HAZARDS
from torchic.kernels.native import matmul
from torchic.kernels.pairs import Pairs, check_size
from torchic.kernels.turnbull import stratified_intervals
from torchic.rows import Rows
from torchic.solvers.linear_algebra import least_eigenvalue
from torchic.solvers.outcome import CONVERGED, STALLED, Outcome
from torchic.solvers.pairwise.heller import HellerFit, count_pairs, fit_heller
from torchic.solvers.solution import Solution
from torchic.solvers.standardise import Standardised
from torchic.solvers.steps.data import StepData, StepFits
from torchic.solvers.steps.problem import TurnbullProblem

# A linear predictor beyond this gives a probability of 0 or 1, as any further one would.
SATURATED = 60.0


def _fit_baseline(data: StepData, weights: Tensor) -> StepFits:
    """The solver starts from the highest score, so a far one is first drawn in."""
    fits = data.fit(weights[None])
    if fits.outcome.status == CONVERGED or data.offset is None:
        return fits
    drawn_in = replace(data, offset=data.offset.clamp(-SATURATED, SATURATED))
    return data.fit(weights[None], start=drawn_in.fit(weights[None]))


class PairwiseFit(NamedTuple):
    heller: HellerFit
    levels: Tensor
    candidates: float
    ordered: float


@dataclass(frozen=True)
class PairwiseSolution(Solution):
    fits: tuple[PairwiseFit, ...]


class PairwiseProblem(TurnbullProblem[PairwiseSolution]):
    link = HAZARDS

    def __init__(self, rows: Rows, finite_follow_up: bool) -> None:
        check_size(len(rows))
        if not rows.left.max() > rows.right.min():
            raise DataError(
                "The data cannot identify this model: it has no ordered pair, in which one row's "
                "lower end is above another's upper end."
            )
        super().__init__(rows, 1)
        self.finite_follow_up = finite_follow_up
        self.intervals, self.bounds = stratified_intervals(rows, 1, "right")

    def is_native(self, backend: str) -> bool:
        if not super().is_native(backend):
            raise ValueError(
                "PairwiseCox is fitted by its C++ kernel only: use backend='native', on the CPU."
            )
        return True

    def _solve_one(self, weights: Tensor, centre: Tensor, bar: tqdm) -> tuple[PairwiseFit, Outcome]:
        rows, z, kept = self.rows, self.standard.z - centre, weights > 0
        offset = rows.subjects.offset
        if kept.any() and rows.left[kept].max() > rows.right[kept].min():
            own_offset = None if offset is None else offset[kept]
            pairs = Pairs(rows.left[kept], rows.right[kept], z[kept], weights[kept], own_offset)
            pairs.on_progress = bar.update
            candidates, ordered = count_pairs(pairs)
            found = fit_heller(pairs, candidates, ordered, self.finite_follow_up)
        else:
            failed = Outcome.from_table(z.new_tensor([[math.nan, math.inf, 0, STALLED]]))
            found, candidates, ordered = (
                HellerFit(0 * centre, None, math.inf, 0 * z.T @ z, z, failed),
                0.0,
                0.0,
            )
        eta = matmul(z, found.coef) + (0 if offset is None else offset)
        intervals = self.intervals
        data = StepData(
            intervals.first,
            intervals.last,
            self.bounds,
            len(intervals.upper),
            HAZARDS,
            z[:, :0],
            eta,
        )
        baseline = _fit_baseline(data, weights)
        status = found.outcome.status.where(
            found.outcome.status != CONVERGED, baseline.outcome.status
        )
        outcome = found.outcome._replace(
            log_likelihood=baseline.outcome.log_likelihood, status=status
        )
        return PairwiseFit(found, baseline.levels[0], candidates, ordered), outcome

    def attempt(
        self, weights: Tensor | None, start: PairwiseSolution | None, backend: str
    ) -> PairwiseSolution:
        self.is_native(backend)
        hidden = weights is not None
        weights, centre, total = self.weighting(weights)
        weights = self.rows.frequencies[None] if weights is None else weights
        delay = 0 if self.show_progress else 2
        with tqdm(
            desc="Pair sums",
            unit=" rows",
            unit_scale=True,
            disable=hidden,
            delay=delay,
            leave=False,
        ) as bar:
            fits, outcomes = zip(
                *(self._solve_one(*one, bar) for one in zip(weights, centre, strict=True)),
                strict=True,
            )
        outcome = Outcome(*map(torch.cat, zip(*outcomes, strict=True)))
        information = torch.stack([one.heller.hessian for one in fits])
        coef = torch.stack([one.heller.coef for one in fits])
        identifiability = self.identifiability(least_eigenvalue(information), total)
        return PairwiseSolution(outcome, coef, centre, information, identifiability, fits)

    def moved(
        self, solution: PairwiseSolution, source: Standardised, backend: str
    ) -> PairwiseSolution:
        shift = float(solution.z_coef @ self.standard.origin_in(source))
        (one,) = solution.fits
        heller = one.heller._replace(log_beta2=one.heller.log_beta2 + shift)
        return replace(solution, fits=(one._replace(heller=heller, levels=one.levels + shift),))

    def levels(self, solution: PairwiseSolution) -> Tensor:
        return torch.stack([one.levels for one in solution.fits])

    def influence(self, solution: PairwiseSolution) -> Tensor:
        return matmul(solution.fits[0].heller.influence, self.transform.T)

    def covariance(self, solution: PairwiseSolution) -> Tensor:
        influence = self.influence(solution)
        return matmul(influence.T * self.rows.frequencies, influence)
