"""One parametric family and link, maximised by Newton's method."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchic.distributions import Lifetime
from torchic.distributions.log_gamma import LogGammaFamily
from torchic.errors import DataError, listing
from torchic.kernels.links import LINKS
from torchic.kernels.native import dense, kernels
from torchic.rows import Rows
from torchic.solvers.hessian import BlockHessian, floored_inverse
from torchic.solvers.newton import maximise
from torchic.solvers.outcome import CONVERGED, Outcome
from torchic.solvers.parametric.checks import check_identifiable
from torchic.solvers.parametric.objective import ParametricObjective, link_sign
from torchic.solvers.parametric.start import (
    Anchors,
    TimeScale,
    candidate_starts,
    kernel_starts,
    thinned,
)
from torchic.solvers.problem import FLAT, SINGULAR, Problem, weakest
from torchic.solvers.results import BatchFit
from torchic.solvers.solution import TIE, Solution, merit
from torchic.solvers.standardise import Standardised

LINK_CODES = {"ph": 1, "po": 2, "aft": 3}
# A little under the log of the largest float.
LARGEST_LOG = 690.0


def absorbs_shifts(family: type[Lifetime], link: str) -> bool:
    """Whether adding a constant to eta is known to keep the baseline in its family."""
    own = vars(family)
    return "_kernel_code" in own and (link == "aft" or own.get("_link") is LINKS[link])


class Estimate(NamedTuple):
    point: Tensor  # [B, strata * k + p]
    hessian: BlockHessian  # negative
    outcome: Outcome
    unanimous: bool = True  # whether every start led here


class NewtonProblem(Problem):
    """Newton's method for one family and link. ``ParametricProblem`` adds the second opinions."""

    def __init__(
        self,
        rows: Rows,
        n_strata: int,
        family: type[Lifetime],
        link: str,
        standard: Standardised | None = None,
    ) -> None:
        self.family, self.link, self.k = family, link, len(family.arg_constraints)
        if standard is None:
            check_identifiable(rows, n_strata, self.k)
        super().__init__(rows, n_strata, standard)
        self.sign, self.scale = link_sign(link), TimeScale.of(rows, link)
        self.absorbs_shifts = absorbs_shifts(family, link)
        # A subclass of a built-in family may have changed its formulas, so it gets no kernel.
        self.kernel_code: int | None = vars(family).get("_kernel_code")
        matrix = vars(family).get("_from_kernel", torch.eye(self.k).tolist())
        self.to_family = rows.left.new_tensor(matrix)
        self.fixed_units = rows.left.new_ones(self.k)
        self.cells_per_row = (self.k + 2) * (100 if issubclass(family, LogGammaFamily) else 4)

    def _prepare(self, rows: Rows, standard: Standardised) -> None:
        super()._prepare(rows, standard)
        self.scaled = replace(rows, subjects=replace(rows.subjects, x=standard.z))

    def is_native(self, backend: str) -> bool:
        if backend == "native" and self.kernel_code is None:
            raise ValueError(f"{self.family.__name__} has no C++ kernel; use backend='torch'.")
        return super().is_native(backend) and self.kernel_code is not None

    def units(self, point: Tensor) -> Tensor:
        """What counts as a large change in each parameter, as in csrc/parametric_fit.cpp."""
        p = self.standard.z.shape[1]
        baseline, coef = point.split([self.n_strata * self.k, p], 1)
        own, coef = (
            self.fixed_units.expand(len(point), self.n_strata, self.k),
            torch.ones_like(coef),
        )
        if self.kernel_code is not None and self.k > 1:
            log_sigma = baseline.reshape(own.shape).narrow(2, 1, 1)
            own = torch.cat([log_sigma.exp(), own.narrow(2, 1, self.k - 1)], 2)
            coef = coef * log_sigma.mean(1).exp() if self.link == "aft" else coef
        return torch.cat([own.flatten(1), coef], 1)

    def objective(self, rows: Rows, weights: Tensor | None, centre: Tensor) -> ParametricObjective:
        weights = rows.frequencies.expand(len(centre), -1) if weights is None else weights
        fixed = self.family, self.link, self.to_family, rows, self.n_strata
        return ParametricObjective(*fixed, weights, centre, self.units)

    def run_kernel(
        self,
        rows: Rows,
        weights: Tensor | None,
        centre: Tensor,
        start: Tensor,
        iterate: bool = True,
    ) -> Any:
        offset = rows.subjects.offset
        return kernels.fit_parametric(
            *map(dense, (rows.left, rows.right, rows.entry, rows.subjects.strata)),
            self.n_strata,
            *map(
                dense,
                (rows.subjects.x, centre, None if offset is None else self.sign * offset, weights),
            ),
            self.kernel_code,
            LINK_CODES[self.link],
            1e-5 * min(self.scale.spread, 1),
            dense(start),
            iterate,
        )

    def _maximise(
        self, rows: Rows, weights: Tensor | None, centre: Tensor, start: Tensor, backend: str
    ) -> Estimate:
        if self.is_native(backend):
            point, _, *hessian, table = self.run_kernel(rows, weights, centre, start)
            return Estimate(point, BlockHessian(*hessian), Outcome.from_table(table))
        objective = self.objective(rows, weights, centre)
        point, outcome = maximise(objective, start, objective.weights.sum(1))
        return Estimate(point, objective.expand(point)[2], outcome)

    def _points(self, baselines: Tensor) -> Tensor:
        return torch.nn.functional.pad(
            baselines.repeat(1, self.n_strata), (0, self.standard.z.shape[1])
        )

    def starts(self) -> Tensor:
        """[c, P], with the same baseline in every stratum and no covariate effect."""
        if self.kernel_code is not None:
            return self._points(self.to_family.new_tensor(kernel_starts(self.family, self.scale)))
        sample = thinned(self.scaled, 300)
        points = self._points(candidate_starts(self.family, self.scale).to(self.to_family))
        centre = points.new_zeros(len(points), self.standard.z.shape[1])
        values = (
            self.objective(sample, None, centre)
            .value(points)
            .nan_to_num(-math.inf, neginf=-math.inf)
        )
        if values.max() == -math.inf:
            raise DataError(
                f"{self.family.__name__} gives these rows no finite likelihood at any start."
            )
        best = points[values.argmax()][None]
        scores = self.objective(sample, None, centre[:1]).scores(best)[0][0]
        units = scores.square().mean(0).rsqrt().where(self._is_real(), 1.0)
        self.fixed_units = units.nan_to_num(1, 1)
        return best

    def _best_of(self, rows: Rows, starts: Tensor, backend: str) -> Estimate:
        weights = None if rows.weights is None else rows.weights.expand(len(starts), -1)
        centre = starts.new_zeros(len(starts), rows.subjects.x.shape[1])
        found = self._maximise(rows, weights, centre, starts, backend)
        value = merit(found.outcome.log_likelihood, found.outcome.status == CONVERGED)
        best = int(value.argmax())
        pick = slice(best, best + 1)
        hessian, outcome = (
            BlockHessian(*(a[pick] for a in found.hessian)),
            Outcome(*(a[pick] for a in found.outcome)),
        )
        unanimous = len(starts) == 1 or bool(value.max() - value.min() < 10 * TIE)
        return Estimate(found.point[pick], hessian, outcome, unanimous)

    def _first_fit(self, backend: str) -> Estimate:
        """With the rows' own weights. A pilot fit to some of many rows saves passes over all."""
        starts = self.starts()
        size = 10_000 if len(starts) == 1 else 1_500
        if len(self.rows) > 5 * size:
            pilot = self._best_of(thinned(self.scaled, size), starts, backend)
            if pilot.outcome.status == CONVERGED:
                found = self._best_of(self.scaled, pilot.point, backend)
                if found.outcome.status == CONVERGED:
                    return found
        return self._best_of(self.scaled, starts, backend)

    def from_points(self, starts: Tensor, backend: str) -> Solution:
        """The best fit with the rows' own weights, from ``starts`` [c, P]."""
        return self._judged(self._best_of(self.scaled, starts, backend), None, backend)

    def attempt(self, weights: Tensor | None, start: Solution | None, backend: str) -> Solution:
        if weights is None and start is None:
            return self._judged(self._first_fit(backend), None, backend)
        point = self.starts()[:1] if start is None else start.details.point
        if weights is None:
            return self.from_points(point, backend)
        weighting = self.weighting(weights)
        points = point.expand(len(weights), -1)
        found = self._maximise(self.scaled, weights, weighting[1], points, backend)
        return self._judged(found, weighting, backend)

    def _judged(
        self, found: Estimate, weighting: tuple[Tensor | None, Tensor, Tensor] | None, backend: str
    ) -> Solution:
        weights, centre, total = weighting or self.weighting(None)
        solution = self._assess(found, centre, total)
        # On a curved ridge the Hessian is singular only at the top, a step past where it was taken.
        if self.is_native(backend) and (solution.converged & (solution.margin < 1e5)).any():
            hessian = BlockHessian(
                *self.run_kernel(self.scaled, weights, centre, found.point, False)[2:5]
            )
            solution = self._assess(found._replace(hessian=hessian), centre, total)
        return solution

    def _standard_hessian(self, found: Estimate, total: Tensor) -> BlockHessian:
        """Per unit of weight, in ``units``."""
        return found.hessian.in_units(self.units(found.point) * total[:, None].rsqrt())

    def _assess(self, found: Estimate, centre: Tensor, total: Tensor) -> Solution:
        hessian = self._standard_hessian(found, total)
        information = hessian.schur(
            floored_inverse(hessian.blocks, 1e-4 * SINGULAR) @ hessian.cross
        )
        margin = self.margin(weakest(information).minimum(weakest(hessian.blocks).amin(1)), total)
        margin = margin.where(self._representable(found), 0.0)
        return Solution(
            found.outcome, hessian.split(found.point)[1], centre, information, margin, found
        )

    def _representable(self, found: Estimate) -> Tensor:
        """[B]: a parameter that overflows is no estimate."""
        values = found.hessian.split(found.point)[0] @ self.to_family.T
        return (values.abs() * ~self._is_real()).amax((1, 2)) < LARGEST_LOG

    def _is_real(self) -> Tensor:
        """[k]: which of the family's parameters are not held as logs."""
        names = zip(self.family.arg_constraints, self.family.unconstrained_names(), strict=True)
        return torch.tensor([own == held for own, held in names], device=self.to_family.device)

    def row_values(self, solution: Solution) -> Tensor:
        objective = self.objective(self.scaled, None, solution.centre)
        return objective.row_values(solution.details.point)[0]

    def point_from(self, solution: Solution, source: Standardised) -> Tensor:
        """[1, P]: a single fit in ``source``, as nearly as these units and this centre have it."""
        baselines = self.kernel_baselines(solution)
        shift = solution.gamma @ self.standard.origin_in(source)
        is_moved = self.kernel_code is not None and shift != 0
        if is_moved and self.link == "aft":
            baselines = torch.cat([baselines[:, :1] + shift, baselines[:, 1:]], 1)
        elif is_moved:
            baselines = self.anchors(solution).shifted(shift).met_by(self.family, baselines)
        gamma = solution.gamma @ source.transform.T @ self.standard.inverse.T
        return torch.cat([baselines.reshape(1, -1), gamma], 1)

    def kernel_baselines(self, solution: Solution) -> Tensor:
        """[strata, k]: those of a single fit, in the solver's parameters."""
        return solution.details.hessian.split(solution.details.point)[0][0]

    def anchors(self, solution: Solution) -> Anchors:
        """Of a single PH or PO fit of a built-in family, at a time typical of the rows."""
        baselines = self.kernel_baselines(solution)
        return Anchors.of(self.family, LINKS[self.link], baselines, self.scale.centre)

    def moved(self, solution: Solution, source: Standardised, backend: str) -> Solution:
        point = self.point_from(solution, source)
        weights, centre, _ = self.weighting(None)
        if self.is_native(backend):
            hessian = BlockHessian(
                *self.run_kernel(self.scaled, weights, centre, point, False)[2:5]
            )
        else:
            hessian = self.objective(self.scaled, weights, centre).expand(point)[2]
        return replace(solution, details=solution.details._replace(point=point, hessian=hessian))

    def can_report(self, solution: Solution, informative: Standardised) -> bool:
        in_reach = super().can_report(solution, informative)
        return in_reach and bool(self._representable(solution.details))

    def baselines(self, solution: Solution) -> Tensor:
        """[B, strata, k]: the family's unconstrained parameters."""
        return solution.details.hessian.split(solution.details.point)[0] @ self.to_family.T

    def batch(self, solution: Solution) -> BatchFit:
        return BatchFit(**self.batch_fields(solution, baseline=self.baselines(solution)))

    def causes(self, solution: Solution, suspects: Sequence[str] = ()) -> list[str]:
        causes = super().causes(solution, suspects)
        if self._flat_strata(solution) or not causes:
            causes.append(self.baseline_cause(solution))
        return causes

    def _flat_strata(self, solution: Solution) -> list[int]:
        hessian = self._standard_hessian(solution.details, self.weighting(None)[2])
        return (weakest(hessian.blocks[0]) < FLAT).nonzero()[:, 0].tolist()

    def baseline_cause(self, solution: Solution) -> str:
        labels = [self.rows.names.stratum(code) for code in self._flat_strata(solution)]
        where = f" in the strata {listing(labels)}" if self.n_strata > 1 and labels else ""
        return (
            f"the data cannot identify the {self.family.__name__} baseline{where}: the likelihood "
            "is flat in its parameters, or keeps rising toward a limit (try a simpler family)"
        )

    def _to_parameters(self, values: Tensor) -> Tensor:
        """From the solver's order and coordinates to the model's, along the last axis."""
        baseline, gamma = values.split([self.n_strata * self.k, len(self.transform)], -1)
        baseline = baseline.reshape(len(values), self.n_strata, self.k) @ self.to_family.T
        return torch.cat([gamma @ self.transform.T, baseline.flatten(1)], -1)

    def _solver_covariance(self, solution: Solution) -> Tensor:
        total = self.weighting(None)[2]
        hessian, floor = self._standard_hessian(solution.details, total), 1e-4 * SINGULAR
        blocks = floored_inverse(hessian.blocks[0], floor)
        p = len(self.transform)
        response = torch.cat([-(blocks @ hessian.cross[0]).flatten(0, 1), torch.eye(p).to(blocks)])
        covariance = response @ floored_inverse(solution.information[0], floor) @ response.T
        at = torch.arange(self.n_strata * self.k, device=blocks.device).view(-1, self.k)
        covariance[at[:, :, None], at[:, None, :]] += blocks
        units = self.units(solution.details.point)
        return covariance * units * units.T / total

    def covariance(self, solution: Solution) -> Tensor:
        return self._to_parameters(self._to_parameters(self._solver_covariance(solution)).T)

    def influence(self, solution: Solution) -> Tensor:
        own, coef = self.objective(self.scaled, None, solution.centre).scores(
            solution.details.point
        )
        inverse = self._to_parameters(self._solver_covariance(solution))
        by_stratum = inverse[: self.n_strata * self.k].view(self.n_strata, self.k, -1)
        strata = self.rows.subjects.strata
        influence = coef[0] @ inverse[self.n_strata * self.k :]
        for j in range(self.k):
            influence += own[0, :, j, None] * by_stratum[0 if strata is None else strata, j]
        return influence
