"""One parametric family and link, maximised by Newton's method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.distributions import Lifetime
from torchic.distributions.log_gamma_family import LogGammaFamily
from torchic.errors import DataError, listing
from torchic.kernels.parametric import fit_parametric
from torchic.rows import Rows
from torchic.solvers.gamma.objective import GammaObjective
from torchic.solvers.linear_algebra import floored_inverse, least_eigenvalue
from torchic.solvers.newton import maximise
from torchic.solvers.outcome import CONVERGED, Outcome
from torchic.solvers.parametric.anchors import Anchors
from torchic.solvers.parametric.checks import check_identifiable
from torchic.solvers.parametric.family import (
    held_as_logs,
    kernel_code,
    link_sign,
    to_family,
)
from torchic.solvers.parametric.information import (
    Eliminated,
    StratifiedInformation,
    split_parameters,
)
from torchic.solvers.parametric.objective import Expansion, ParametricObjective
from torchic.solvers.parametric.starts import (
    TimeScale,
    built_in_starts,
    candidate_starts,
    thinned,
)
from torchic.solvers.problem import FLAT, INVERSE_FLOOR, Weighting
from torchic.solvers.rescaling import RescalingProblem
from torchic.solvers.results import BatchFit
from torchic.solvers.solution import TIE, Solution, merit
from torchic.solvers.standardise import Standardised

# A little under the log of the largest float.
LARGEST_LOG = 690.0


class Estimate(NamedTuple):
    """Where Newton's method ended, before it is judged."""

    point: Tensor  # [B, S k + p]
    information: StratifiedInformation
    outcome: Outcome
    is_unanimous: bool = True  # whether every start led here


@dataclass(frozen=True)
class ParametricSolution(Solution):
    point: Tensor  # [B, S k + p]: each stratum's baseline in the solver's parameters, then z_coef
    eliminated: Eliminated  # the information on all of it
    is_unanimous: bool  # whether every start led here

    @property
    def baselines(self) -> Tensor:
        """[B, S, k], in the solver's parameters."""
        return split_parameters(self.point, *self.eliminated.own.shape[1:3])[0]


class FamilyProblem(RescalingProblem[ParametricSolution]):
    """By the C++ kernel, or by the Newton driver. ``ParametricProblem`` adds second opinions."""

    def __init__(
        self,
        rows: Rows,
        n_strata: int,
        family: type[Lifetime],
        link: str,
        standard: Standardised | None = None,
    ) -> None:
        self.family = family
        self.link = link
        self.k = len(family.arg_constraints)
        if standard is None:
            check_identifiable(rows, n_strata, self.k)
        super().__init__(rows, n_strata, standard)
        self.sign = link_sign(link)
        self.time_scale = TimeScale.of(rows, link)
        self.kernel_code = kernel_code(family)
        self.to_family = to_family(family, rows.left)
        self.plugin_units = rows.left.new_ones(self.k)  # set with a plugin's start
        self.narrow = 1e-5 * min(self.time_scale.spread, 1)  # in log time: taken as an exact time
        is_gamma = issubclass(family, LogGammaFamily)
        self.has_gamma_jets = is_gamma and self.kernel_code is not None
        # Autograd keeps every term of a gamma tail.
        self.cells_per_row = (self.k + 2) * (100 if is_gamma and not self.has_gamma_jets else 4)

    def prepare(self, rows: Rows, standard: Standardised) -> None:
        super().prepare(rows, standard)
        self.z_rows = replace(rows, subjects=replace(rows.subjects, x=standard.z))

    def is_native(self, backend: str) -> bool:
        if backend == "native" and self.kernel_code is None:
            raise ValueError(f"{self.family.__name__} has no C++ kernel; use backend='torch'.")
        return super().is_native(backend) and self.kernel_code is not None

    # The likelihood, on either back end.

    def split(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """[B, S k + p] into the baselines [B, S, k] and z_coef [B, p]."""
        return split_parameters(points, self.n_strata, self.k)

    def units(self, point: Tensor) -> Tensor:
        """[B, S k + p]: what counts as a large change in each parameter, as in the kernel.

        That is sigma for what lies on the scale of log time, and 1 for the rest.
        """
        baselines, z_coef = self.split(point)
        if self.kernel_code is None or self.k == 1:
            own = self.plugin_units.repeat(len(point), self.n_strata)
            return pad(own, (0, z_coef.shape[1]), value=1.0)
        log_sigma = baselines.narrow(2, 1, 1)
        of_baselines = pad(log_sigma, (0, self.k - 1)).flatten(1)
        if self.link != "aft":
            return pad(of_baselines, (0, z_coef.shape[1])).exp()
        return torch.cat([of_baselines, log_sigma.mean(1).expand_as(z_coef)], 1).exp()

    def objective(self, rows: Rows, weights: Tensor | None, centre: Tensor) -> ParametricObjective:
        """For ``rows`` with standardised covariates, and as many fits as ``centre`` has rows."""
        if weights is None:
            weights = rows.frequencies.expand(len(centre), -1)
        model = self.family, self.link, self.to_family
        if self.has_gamma_jets:
            return GammaObjective(
                *model, rows, self.n_strata, weights, centre, self.units, self.narrow
            )
        return ParametricObjective(*model, rows, self.n_strata, weights, centre, self.units)

    def expand(self, point: Tensor, weighting: Weighting, backend: str) -> Expansion:
        """The log-likelihood and its derivatives at points [B, S k + p]."""
        weights, centre, _ = weighting
        if not self.is_native(backend):
            return self.objective(self.z_rows, weights, centre).expand(point)
        estimate, gradient = self._run_kernel(self.z_rows, weights, centre, point, iterate=False)
        return Expansion(estimate.outcome.log_likelihood, gradient, estimate.information)

    def _maximise(
        self, rows: Rows, weights: Tensor | None, centre: Tensor, start: Tensor, backend: str
    ) -> Estimate:
        if self.is_native(backend):
            return self._run_kernel(rows, weights, centre, start, iterate=True)[0]
        objective = self.objective(rows, weights, centre)
        point, outcome = maximise(objective, start, objective.weights.sum(1))
        return Estimate(point, objective.expand(point).information, outcome)

    def _run_kernel(
        self, rows: Rows, weights: Tensor | None, centre: Tensor, start: Tensor, iterate: bool
    ) -> tuple[Estimate, Tensor]:
        """Where it ends, which is ``start`` unless it is to ``iterate``, and the gradient there."""
        offset = rows.subjects.offset
        assert self.kernel_code is not None
        found = fit_parametric(
            rows,
            n_strata=self.n_strata,
            family_code=self.kernel_code,
            link=self.link,
            centre=centre,
            offset=None if offset is None else self.sign * offset,
            weights=weights,
            narrow=self.narrow,
            start=start,
            iterate=iterate,
        )
        information = StratifiedInformation(found.blocks, found.cross, found.corner)
        outcome = Outcome.from_table(found.outcomes)
        return Estimate(found.point, information, outcome), found.gradient

    # Starts.

    def starts(self) -> Tensor:
        """[c, S k + p], with the same baseline in every stratum and no covariate effect."""
        if self.kernel_code is None:
            return self._plugin_start()
        baselines = built_in_starts(self.family, self.time_scale)
        return self._without_effects(baselines)

    def _without_effects(self, baselines: list[list[float]]) -> Tensor:
        no_effects = [0.0] * self.standard.z.shape[1]
        return self.to_family.new_tensor([own * self.n_strata + no_effects for own in baselines])

    def _plugin_start(self) -> Tensor:
        """The best of many guesses. The scores there give its real parameters their units."""
        sample = thinned(self.z_rows, 300)
        points = self._without_effects(candidate_starts(self.family, self.time_scale))
        centre = points.new_zeros(len(points), self.standard.z.shape[1])
        values = self.objective(sample, None, centre).value(points)
        values = values.nan_to_num(-math.inf, neginf=-math.inf)
        if values.max() == -math.inf:
            name = self.family.__name__
            raise DataError(f"{name} gives these rows no finite likelihood at any start.")
        best = points[values.argmax()][None]
        scores = self.objective(sample, None, centre[:1]).scores(best).baseline[0]
        units = scores.square().mean(0).rsqrt().nan_to_num(1, 1)
        self.plugin_units = units.masked_fill(held_as_logs(self.family, units.device), 1.0)
        return best

    # Fits.

    def attempt(
        self, weights: Tensor | None, start: ParametricSolution | None, backend: str
    ) -> ParametricSolution:
        if weights is None and start is None:
            return self._judged(self._first_fit(backend), self.weighting(None), backend)
        point = self.starts()[:1] if start is None else start.point
        if weights is None:
            return self.best_from(point, backend)
        weighting = self.weighting(weights)
        points = point.expand(len(weights), -1)
        estimate = self._maximise(self.z_rows, weights, weighting.centre, points, backend)
        return self._judged(estimate, weighting, backend)

    def best_from(self, starts: Tensor, backend: str) -> ParametricSolution:
        """The best fit with the rows' own weights, from ``starts`` [c, S k + p]."""
        estimate = self._best_estimate(self.z_rows, starts, backend)
        return self._judged(estimate, self.weighting(None), backend)

    def _first_fit(self, backend: str) -> Estimate:
        """With the rows' own weights. A pilot fit to some of many rows saves passes over all."""
        starts = self.starts()
        pilot_size = 10_000 if len(starts) == 1 else 1_500
        if len(self.rows) > 5 * pilot_size:
            pilot = self._best_estimate(thinned(self.z_rows, pilot_size), starts, backend)
            if pilot.outcome.status == CONVERGED:
                estimate = self._best_estimate(self.z_rows, pilot.point, backend)
                if estimate.outcome.status == CONVERGED:
                    return estimate
        return self._best_estimate(self.z_rows, starts, backend)

    def _best_estimate(self, rows: Rows, starts: Tensor, backend: str) -> Estimate:
        weights = None if rows.weights is None else rows.weights.expand(len(starts), -1)
        centre = starts.new_zeros(len(starts), rows.subjects.x.shape[1])
        estimate = self._maximise(rows, weights, centre, starts, backend)
        if len(starts) == 1:
            return estimate
        point, information, outcome, _ = estimate
        merits = merit(outcome.log_likelihood, outcome.status == CONVERGED)
        is_unanimous = bool(merits.max() - merits.min() < 10 * TIE)
        place = int(merits.argmax())
        best = slice(place, place + 1)
        return Estimate(point[best], information.select(best), outcome.select(best), is_unanimous)

    def _judged(self, estimate: Estimate, weighting: Weighting, backend: str) -> ParametricSolution:
        solution = self._solution(estimate, weighting)
        # On a curved ridge the Hessian is singular only at the top, a step past where it was taken.
        is_doubtful = solution.converged & (solution.identifiability < 1e5)
        if self.is_native(backend) and is_doubtful.any():
            information = self.expand(estimate.point, weighting, backend).information
            solution = self._solution(estimate._replace(information=information), weighting)
        return solution

    def _solution(self, estimate: Estimate, weighting: Weighting) -> ParametricSolution:
        eliminated = self._eliminated(estimate.information, estimate.point, weighting.total)
        least = least_eigenvalue(eliminated.profiled).minimum(eliminated.least.amin(1))
        baselines, z_coef = self.split(estimate.point)
        identifiability = self.identifiability(least, weighting.total)
        return ParametricSolution(
            outcome=estimate.outcome,
            z_coef=z_coef,
            centre=weighting.centre,
            information=eliminated.profiled,
            identifiability=identifiability.where(self._is_representable(baselines), 0.0),
            point=estimate.point,
            eliminated=eliminated,
            is_unanimous=estimate.is_unanimous,
        )

    def _eliminated(
        self, information: StratifiedInformation, point: Tensor, total_weight: Tensor
    ) -> Eliminated:
        """Per unit of weight, and in ``units``."""
        scale = self.units(point) * total_weight.rsqrt().unsqueeze(1)
        return information.eliminated(scale, INVERSE_FLOOR)

    def _is_representable(self, baselines: Tensor) -> Tensor:
        """[B], from [B, S, k]: a parameter that overflows is no estimate."""
        logs = (baselines @ self.to_family.T) * held_as_logs(self.family, baselines.device)
        return logs.abs().amax((1, 2)) < LARGEST_LOG

    # What a second try in other units needs.

    def row_values(self, solution: ParametricSolution) -> Tensor:
        return self.objective(self.z_rows, None, solution.centre).row_values(solution.point)[0]

    def anchors(self, solution: ParametricSolution) -> Anchors:
        """Of a single PH or PO fit of a built-in family, at a time typical of the rows."""
        return Anchors.of(self.family, self.link, solution.baselines[0], self.time_scale.centre)

    def point_from(self, solution: ParametricSolution, source: Standardised) -> Tensor:
        """[1, S k + p]: a single fit in ``source``, as nearly as these units and centre have it."""
        baselines = solution.baselines[0]
        shift = solution.z_coef @ self.standard.origin_in(source)
        is_moved = self.kernel_code is not None and shift != 0
        if is_moved and self.link == "aft":
            baselines = torch.cat([baselines[:, :1] + shift, baselines[:, 1:]], 1)
        elif is_moved:
            baselines = self.anchors(solution).shifted(shift).met_by(self.family, baselines)
        z_coef = solution.z_coef @ source.transform.T @ self.standard.inverse.T
        return torch.cat([baselines.reshape(1, -1), z_coef], 1)

    def moved(
        self, solution: ParametricSolution, source: Standardised, backend: str
    ) -> ParametricSolution:
        point = self.point_from(solution, source)
        own = self.weighting(None)
        information = self.expand(point, own, backend).information
        eliminated = self._eliminated(information, point, own.total)
        return replace(solution, point=point, eliminated=eliminated)

    def can_report(self, solution: ParametricSolution, informative: Standardised) -> bool:
        is_in_reach = super().can_report(solution, informative)
        return is_in_reach and bool(self._is_representable(solution.baselines))

    # Results.

    def batch(self, solution: ParametricSolution) -> BatchFit:
        baselines = solution.baselines @ self.to_family.T
        return BatchFit(**self.batch_fields(solution, baseline=baselines))

    def covariance(self, solution: ParametricSolution) -> Tensor:
        return self.to_parameters(self.to_parameters(self._solver_covariance(solution)).T)

    def influence(self, solution: ParametricSolution) -> Tensor:
        scores = self.objective(self.z_rows, None, solution.centre).scores(solution.point)
        response = self.to_parameters(self._solver_covariance(solution))  # to each score
        to_baselines, to_coef = response.split([self.n_strata * self.k, len(self.transform)])
        to_baselines = to_baselines.view(self.n_strata, self.k, -1)
        strata = self.rows.subjects.strata
        influence = scores.coef[0] @ to_coef
        for j in range(self.k):
            own = to_baselines[0 if strata is None else strata, j]
            influence += scores.baseline[0, :, j, None] * own
        return influence

    def to_parameters(self, points: Tensor) -> Tensor:
        """[m, P]: from the solver's order and coordinates to the model's."""
        baselines, z_coef = self.split(points)
        baselines = baselines @ self.to_family.T
        return torch.cat([z_coef @ self.transform.T, baselines.flatten(1)], -1)

    def _solver_covariance(self, solution: ParametricSolution) -> Tensor:
        of_coef = floored_inverse(solution.information[0], INVERSE_FLOOR)
        return solution.eliminated.covariance(of_coef)

    def causes(self, solution: ParametricSolution, suspects: Sequence[str] = ()) -> list[str]:
        causes = super().causes(solution, suspects)
        if self._flat_strata(solution) or not causes:
            causes.append(self.baseline_cause(solution))
        return causes

    def baseline_cause(self, solution: ParametricSolution) -> str:
        labels = [self.rows.names.stratum(code) for code in self._flat_strata(solution)]
        where = f" in the strata {listing(labels)}" if self.n_strata > 1 and labels else ""
        return (
            f"the data cannot identify the {self.family.__name__} baseline{where}: the likelihood "
            "is flat in its parameters, or keeps rising toward a limit (try a simpler family)"
        )

    def _flat_strata(self, solution: ParametricSolution) -> list[int]:
        is_flat = solution.eliminated.least[0] < FLAT
        return is_flat.nonzero()[:, 0].tolist()
