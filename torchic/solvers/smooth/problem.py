"""Fits of any smooth likelihood: the maxima, their covariance, and why one fails."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchic import limits, progress
from torchic.errors import listing
from torchic.kernels.native import matmul
from torchic.rows import Rows
from torchic.solvers.linear_algebra import floored_inverse, least_eigenvalue
from torchic.solvers.newton import maximise
from torchic.solvers.outcome import CONVERGED, STALLED, Outcome
from torchic.solvers.parametric.checks import check_strata
from torchic.solvers.problem import FLAT, INVERSE_FLOOR, Problem
from torchic.solvers.results import BatchFit
from torchic.solvers.smooth.likelihood import Likelihood
from torchic.solvers.smooth.objective import Expansion, SmoothObjective
from torchic.solvers.smooth.parameters import Layout, Parameters
from torchic.solvers.solution import Solution
from torchic.solvers.standardise import Standardised, side_by_side, standardise

# A maximum that breaks a constraint is drawn back by ever stiffer penalties. The last leaves a
# breach of about 1e-8.
STIFFNESSES = (1e-1, 1e1, 1e3, 1e5, 1e7)
ROUNDS_PER_STAGE = 80  # or a fit without a maximum would take the driver's most in each
MOST_REFINEMENTS = 12

# Parameters by name, in the model's own coordinates: numbers, or tensors [1, w].
Estimates = Mapping[str, Tensor | float]


@dataclass(frozen=True)
class SmoothBatchFit(BatchFit):
    """B fits, with the parameters [B, m] that all strata share."""

    shared: Tensor


@dataclass(frozen=True)
class SmoothSolution(Solution):
    point: Tensor  # [B, P], in the layout's order, with the coefficients of z
    expansion: Expansion  # there


class SmoothProblem(Problem[SmoothSolution]):
    """``likelihood_of`` gives the model's likelihood on rows, and ``start`` its first guess; the
    parameters that it leaves out start at 0. A subclass can ``search`` from several starts."""

    def __init__(
        self,
        rows: Rows,
        layout: Layout,
        likelihood_of: Callable[[Rows], Likelihood],
        start: Estimates,
    ) -> None:
        check_size(rows, layout)
        check_strata(rows, layout.n_strata)
        self.layout = layout
        self.likelihood_of = likelihood_of
        self.start = start
        parts = [
            standardise(rows, 1 if name in layout.across_strata else layout.n_strata, columns)
            for name, columns in layout.places.items()
            if name in layout.predictors
        ]
        super().__init__(rows, layout.n_strata, side_by_side(parts))

    def prepare(self, rows: Rows, standard: Standardised) -> None:
        super().prepare(rows, standard)
        subjects = rows.subjects.with_predictors(standard.z, rows.subjects.by_episode.offset)
        self.z_rows = replace(rows, subjects=subjects)
        self.likelihood = self.likelihood_of(self.z_rows)
        self.cells_per_row = self.likelihood.cells_per_unit
        self._own_fit: SmoothSolution | None = None

    def is_native(self, backend: str) -> bool:
        if backend == "native" and not self.likelihood.has_kernel:
            raise ValueError("This model has no C++ kernel; use backend='auto' or 'torch'.")
        return super().is_native(backend) and self.likelihood.has_kernel

    # Between the model's parameters and the solver's.

    def point_of(self, estimates: Estimates) -> Tensor:
        """[1, P]."""
        vector = self.layout.vector(estimates, self.rows.left.new_empty(1, self.layout.size))
        coef, rest = self._split(vector)
        return torch.cat([coef @ self.standard.inverse.T, rest], 1)

    def to_parameters(self, points: Tensor) -> Tensor:
        """[m, P]: with the coefficients of x in place of those of z."""
        z_coef, rest = self._split(points)
        return torch.cat([matmul(z_coef, self.transform.T), rest], 1)

    def estimates(self, solution: SmoothSolution) -> dict[str, Tensor]:
        """[B, w] by name, in the model's own coordinates."""
        vector = self.to_parameters(solution.point)
        return {name: self.layout.part(vector, name) for name in self.layout.places}

    def _split(self, points: Tensor) -> Sequence[Tensor]:
        p = self.layout.n_features
        return points.split([p, self.layout.size - p], -1)

    # Fits.

    def solve(
        self, weights: Tensor | None, start: SmoothSolution | None, backend: str
    ) -> SmoothSolution:
        if weights is None and start is None:
            if self._own_fit is None:
                with progress.fitting(show=self.show_progress or None):
                    self._own_fit = self.search(backend)
            return self._own_fit
        point = self.point_of(self.start)
        if start is not None:  # under other weights, what was infinite may not be
            point = point.where(start.expansion.is_infinite, start.point)
        return self.solve_from(point, weights, backend)

    def search(self, backend: str) -> SmoothSolution:
        """The fit with the rows' own weights."""
        return self.solve_from(self.point_of(self.start), None, backend)

    def has_maximum(self, weights: Tensor | None, backend: str) -> Tensor:
        """[B]: whether the fit for each row of ``weights``, or for the rows' own, converges."""
        return self.solve(weights, None, backend).converged

    def objective(self, weights: Tensor | None, backend: str) -> SmoothObjective:
        """For ``weights`` [B, n], or for the rows' own."""
        weighting = self.weighting(weights)
        centre = weighting.centre if weights is not None and self.recentres else None
        if weights is None:
            weights = self.rows.frequencies.unsqueeze(0)
        unit_weights = self.likelihood.unit_weights(weights)
        return SmoothObjective(
            self.likelihood,
            self.layout,
            unit_weights,
            weighting.total,
            centre,
            self.is_native(backend),
        )

    def solve_from(self, point: Tensor, weights: Tensor | None, backend: str) -> SmoothSolution:
        """The fits for ``weights`` [B, n], or for the rows' own, from a point [1 or B, P]."""
        objective = self.objective(weights, backend)
        start = point.expand(len(objective.weights), -1)
        # Inference mode makes each small operation cheaper.
        with progress.fitting(), torch.inference_mode():
            objective, point, outcome = accurate_maximum(objective, start)
            expansion = objective.expand(point)
        outcome = outcome._replace(log_likelihood=expansion.log_likelihood)
        return self._solution(
            objective,
            point.clone(),
            Expansion(*(part.clone() for part in expansion)),
            Outcome(*(part.clone() for part in outcome)),
        )

    def profile(self, j: int, value: float) -> Outcome:
        """The fit with the rows' own weights in which coefficient ``j`` is held at ``value``.

        It starts where the covariance says that the other parameters would follow.
        """
        best = self.solve(None, None, "auto")
        held = torch.nn.functional.pad(self.transform[j], (0, self._n_rest))
        objective = replace(self.objective(None, "auto"), held=held)
        shortfall = value - best.point[0] @ held
        for way in (self._finite_covariance(best) @ held, held):
            _, _, outcome = accurate_maximum(objective, best.point + shortfall * way / (way @ held))
            if outcome.status == CONVERGED:
                break
        return outcome

    def _solution(
        self, objective: SmoothObjective, point: Tensor, expansion: Expansion, outcome: Outcome
    ) -> SmoothSolution:
        information = _per_weight(expansion, objective.total_weight)
        on_coef, on_rest = information.split([self.layout.n_features, self._n_rest], 1)
        coef_block, cross = self._split(on_coef)
        _, rest_block = self._split(on_rest)
        z_coef, _ = self._split(point)
        least = least_eigenvalue(information)
        return SmoothSolution(
            outcome=outcome,
            z_coef=z_coef,
            centre=torch.zeros_like(z_coef) if objective.centre is None else objective.centre,
            information=coef_block - cross @ floored_inverse(rest_block, INVERSE_FLOOR) @ cross.mT,
            identifiability=self.identifiability(least, objective.total_weight),
            point=point,
            expansion=expansion,
        )

    @property
    def _n_rest(self) -> int:
        return self.layout.size - self.layout.n_features

    # Results.

    def batch(self, solution: SmoothSolution) -> SmoothBatchFit:
        layout = self.layout
        _, rest = self._split(solution.point)
        baselines, shared = rest.split([self._n_rest - len(layout.shared), len(layout.shared)], 1)
        baselines = baselines.reshape(len(rest), layout.n_strata, len(layout.baseline))
        return SmoothBatchFit(**self.batch_fields(solution, baseline=baselines, shared=shared))

    def covariance(self, solution: SmoothSolution) -> Tensor:
        """A parameter that is infinite has a vast variance, and no covariance with another."""
        is_infinite = solution.expansion.is_infinite[0].to(solution.point)
        vast = torch.diag(is_infinite / (INVERSE_FLOOR * self.total_weight))
        covariance = self._finite_covariance(solution) + vast
        return self.to_parameters(self.to_parameters(covariance).T)

    def influence(self, solution: SmoothSolution) -> Tensor:
        """[n, P]."""
        scores = self.likelihood.by_row(self.objective(None, "auto").unit_scores(solution.point))
        return matmul(scores, self.to_parameters(self._finite_covariance(solution)))

    def _finite_covariance(self, solution: SmoothSolution) -> Tensor:
        """[P, P], in the solver's coordinates, with zeros for the infinite parameters."""
        expansion = solution.expansion
        information = _per_weight(expansion, self.weighting(None).total)[0]
        units = expansion.units * ~expansion.is_infinite
        return floored_inverse(information, INVERSE_FLOOR) * units * units.T / self.total_weight

    def causes(self, solution: SmoothSolution, suspects: Sequence[str] = ()) -> list[str]:
        """A baseline that runs off takes the coefficients' information along, and is blamed."""
        names = self.flat_parameters(solution)
        if not names:
            return super().causes(solution, suspects)
        return [
            f"the data cannot identify {listing(names, 10)}: the likelihood is flat there, or "
            "keeps rising toward a limit (try a simpler model)"
        ]

    def flat_parameters(self, solution: SmoothSolution) -> list[str]:
        """Those, of the baselines and the shared ones, that a single fit says nothing of."""
        p = self.layout.n_features
        information = _per_weight(solution.expansion, self.weighting(None).total)[0]
        values, vectors = torch.linalg.eigh(information[p:, p:].nan_to_num(0, 0, 0))
        is_involved = vectors[:, values < FLAT].norm(dim=1) > 0.1
        places = is_involved.nonzero()[:, 0].tolist()
        return list(dict.fromkeys(self.layout.name_at(p + place) for place in places))


def check_size(rows: Rows, layout: Layout) -> None:
    mend = "Pool the strata, or name fewer covariates."
    limits.check("parameters of a flexible model", layout.size, limits.SMOOTH_PARAMETERS, mend)
    limits.check_design(len(rows), layout.size)


def accurate_maximum(
    objective: SmoothObjective, start: Tensor
) -> tuple[SmoothObjective, Tensor, Outcome]:
    """The maxima [B, P] under rules of integration that have passed their check there.

    A fit that fails may have run anywhere, so its rules are checked where it set out.
    """
    iterations: Tensor | int = 0
    for _ in range(MOST_REFINEMENTS):
        final, point, outcome = within_constraints(objective, start)
        outcome = outcome._replace(iterations=outcome.iterations + iterations)
        start = point.where((outcome.status == CONVERGED).unsqueeze(1), start)
        if not objective.likelihood.refine(Parameters(objective.layout, start, objective.centre)):
            return final, point, outcome
        iterations = outcome.iterations
    return final, point, outcome._replace(status=torch.full_like(outcome.status, STALLED))


def within_constraints(
    objective: SmoothObjective, start: Tensor
) -> tuple[SmoothObjective, Tensor, Outcome]:
    """The maxima [B, P] that keep the likelihood's constraints, and the objective that has them."""
    if not objective.likelihood.is_constrained:
        return objective, *maximise(objective, start, objective.total_weight)
    point, outcome = maximise(
        objective, start, objective.total_weight, most_rounds=ROUNDS_PER_STAGE
    )
    has_converged = outcome.status == CONVERGED
    is_within = ~objective.breaches(point)
    if (has_converged & is_within).all():
        return objective, point, outcome
    point = point.where((has_converged | is_within).unsqueeze(1), start)
    iterations = outcome.iterations
    n_failed_stages = 0
    for stiffness in [stiffer for stiffer in STIFFNESSES if stiffer > objective.stiffness]:
        if n_failed_stages > 1 and stiffness < STIFFNESSES[-1]:
            continue  # there is no maximum to follow, only a breach to mend
        objective = replace(objective, stiffness=stiffness)
        rounds = ROUNDS_PER_STAGE // (1 + n_failed_stages)
        point, outcome = maximise(objective, point, objective.total_weight, most_rounds=rounds)
        iterations = iterations + outcome.iterations
        n_failed_stages += not (outcome.status == CONVERGED).any()
        if not objective.breaches(point).any():
            break
    return objective, point, outcome._replace(iterations=iterations)


def _per_weight(expansion: Expansion, total_weight: Tensor) -> Tensor:
    """[B, P, P]: the information per unit of weight, in which an infinite parameter has 1."""
    total_weight = total_weight.clamp(min=1e-300).unsqueeze(1)
    return expansion.finite_information(total_weight) / total_weight.unsqueeze(2)
