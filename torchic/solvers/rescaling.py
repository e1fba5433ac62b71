"""A second try for a fit that failed, in the units of the rows that carry its information.

Doses over decades, or one far outlier, give a covariate a spread and a mean that say nothing of the
rows which decide its coefficient. Steps, stopping rules and tests of singularity are then all in
the wrong units. Such rows are the ones that the fit predicts perfectly, so they are set aside, and
the rest are standardised and fitted alone.

That also tells this case from separation. A row can only lower the likelihood, so if the rest have
a maximum, all the rows have one. Under separation the rest have none, or lose a covariate.
"""

import copy
from dataclasses import dataclass, field, replace
from typing import Generic, Self, TypeVar

from torch import Tensor

from torchic.rows import Rows
from torchic.solvers.linear_algebra import largest
from torchic.solvers.outcome import STALLED
from torchic.solvers.problem import Problem
from torchic.solvers.results import BatchFit
from torchic.solvers.solution import Found, better
from torchic.solvers.standardise import RedundantColumns, Standardised, standardise

# A row whose probability is within this of 1 is predicted perfectly.
PERFECT = 1e-5
# And within this, it has no bearing on a maximum at all.
IDLE = 1e-13
# Each round sets aside the rows in the top three or so decades of a covariate.
MAX_ROUNDS = 12
# Plain separation ends with linear predictors of about 50. Larger ones point to a fault of scale.
VAST_PREDICTOR = 100.0
# About a centre that is more spreads away than this, the information loses half of its digits.
FARTHEST_CENTRE = 1e4

Posed = TypeVar("Posed", covariant=True)


@dataclass(frozen=True)
class Attempt(Generic[Posed, Found]):
    """A single solution, and the problem in whose coordinates it stands."""

    problem: Posed
    solution: Found
    causes: list[str] = field(default_factory=list)  # of a failure, where they are known


class RescalingProblem(Problem[Found]):
    """A problem that tries again. A subclass gives ``attempt``, ``row_values`` and ``moved``.

    ``solve(None, None, ...)`` comes first: it may change ``standard`` and all that rests on it,
    once, and every later solution is in those coordinates.
    """

    keeps_centre = False  # whether the baseline must be that of ``standard.mean``, however far out

    def attempt(self, weights: Tensor | None, start: Found | None, backend: str) -> Found:
        """As ``solve``, with no second try."""
        raise NotImplementedError

    def row_values(self, solution: Found) -> Tensor:
        """Each row's log-likelihood [n] under a single fit."""
        raise NotImplementedError

    def moved(self, solution: Found, source: Standardised, backend: str) -> Found:
        """A single fit in ``source``, which has these units about another centre, at this one."""
        raise NotImplementedError

    def prepare(self, rows: Rows, standard: Standardised) -> None:
        super().prepare(rows, standard)
        self._second_try: Found | None = None
        self._known_causes: list[str] = []

    def in_units(self, standard: Standardised) -> Self:
        """The same problem, with its covariates standardised otherwise."""
        other = copy.copy(self)
        other.prepare(self.rows, standard)
        return other

    def reweighted(self, weights: Tensor) -> Self:
        """The same rows with ``weights`` [n] as their own, and standardised by them."""
        rows = replace(self.rows, weights=weights)
        other = copy.copy(self)
        other.prepare(rows, standardise(rows, self.n_strata))
        return other

    # The single fit.

    def solve(self, weights: Tensor | None, start: Found | None, backend: str) -> Found:
        if weights is None and start is None:
            return self.solve_own(backend)
        return self.attempt(weights, start, backend)

    def solve_own(self, backend: str) -> Found:
        """The fit with the rows' own weights, tried again if it is not sure."""
        if self._second_try is not None:
            return self._second_try
        first = self.attempt(None, None, backend)
        if self.is_sure(first):
            return first
        second = self.retry(first, backend)
        self.prepare(self.rows, second.problem.standard)
        self._second_try = first if second.solution is first else second.solution.after(first)
        self._known_causes = second.causes
        return self._second_try

    def explain(self, solution: Found) -> list[str]:
        return self._known_causes or self.causes(solution)

    def is_sure(self, solution: Found) -> bool:
        """Whether a single fit needs no second try."""
        return bool(solution.converged)

    def retry(self, solution: Found, backend: str) -> Attempt[Self, Found]:
        """The best that can be done for a single fit that is not sure."""
        if solution.converged or solution.z_coef.numel() == 0:
            return Attempt(self, solution)
        informative = self._fit_informative_rows(solution, backend)
        if informative.problem is self:
            return informative
        return self.fit_all_rows(solution, informative, backend)

    def _fit_informative_rows(self, solution: Found, backend: str) -> Attempt[Self, Found]:
        """The fit to the rows that are not predicted perfectly."""
        fit = Attempt(self, solution)
        for _ in range(MAX_ROUNDS):
            rest = fit.problem.without_perfect_rows(fit.solution, PERFECT, backend)
            if rest.problem is fit.problem:
                return rest
            if rest.solution.converged:  # perhaps narrowly, with far rows still among them
                core = rest.problem.without_perfect_rows(rest.solution, IDLE, backend)
                return core if core.solution.converged else rest
            fit = rest
        return fit

    def without_perfect_rows(
        self, solution: Found, tolerance: float, backend: str
    ) -> Attempt[Self, Found]:
        """A fit to the other rows. It stays this one if no row, or a whole covariate, would go."""
        weights = self.rows.frequencies
        is_perfect = self.row_values(solution).abs() < tolerance
        if not (is_perfect & (weights > 0)).any():
            return Attempt(self, solution)
        try:
            rest = self.reweighted(weights * ~is_perfect)
        except RedundantColumns as lost:
            return Attempt(self, solution, self.causes(solution, lost.columns))
        return Attempt(rest, rest.attempt(None, None, backend))

    def fit_all_rows(
        self, failed: Found, informative: Attempt[Self, Found], backend: str
    ) -> Attempt[Self, Found]:
        """The fit to all rows, in the units of the ``informative`` ones.

        This is for a model that is the same about any centre. It is solved at their mean, where it
        is well conditioned, and then moved to the mean of all.
        """
        near = self.in_units(informative.problem.standard)
        solution = near.attempt(None, informative.solution, backend)
        if not solution.converged:  # a row that was set aside may be impossible at that start
            solution = better(solution, near.attempt(None, None, backend))
        if not informative.solution.converged:
            causes = informative.causes or informative.problem.causes(informative.solution)
            return Attempt(near, solution.rejected(), causes)
        if not solution.converged:
            return Attempt(near, solution)
        home = near.in_units(near.standard.centred_at(self.standard.mean))
        moved = home.moved(solution, near.standard, backend)
        if home.keeps_centre or home.can_report(moved, near.standard):
            return Attempt(home, moved)
        return Attempt(near, solution)

    def can_report(self, solution: Found, informative: Standardised) -> bool:
        """Whether floating point can hold a fit that was moved here from ``informative``."""
        return bool(self.standard.origin_in(informative).norm() < FARTHEST_CENTRE)

    # Batches, in which a fit that fails can be tried again alone.

    def has_maximum(self, weights: Tensor | None, backend: str) -> Tensor:
        """[B]: whether the fit for each row of ``weights``, or for the rows' own, converges."""
        if weights is None:
            return self.solve(None, None, backend).converged
        return self.replicate_at_once(weights, None, backend).converged

    def replicate_at_once(self, weights: Tensor, start: Found | None, backend: str) -> BatchFit:
        solution = self.solve(weights, start, backend)
        batch = self.batch(solution)
        for b in (~solution.converged).nonzero()[:, 0].tolist():
            if weights[b].any() and self.may_do_better_alone(solution, b, weights[b]):
                self._refit_alone(batch, b, weights[b], backend)
        return batch

    def may_do_better_alone(self, solution: Found, b: int, weights: Tensor) -> bool:
        """Whether fit ``b`` of a batch may have failed only for its units or its start."""
        if solution.outcome.status[b] == STALLED or self.standard.has_outliers:
            return True
        if not largest(self.standard.z @ solution.z_coef[b]) < VAST_PREDICTOR:
            return True
        return self.standard.is_too_coarse_for(weights)

    def _refit_alone(self, batch: BatchFit, b: int, weights: Tensor, backend: str) -> None:
        try:
            alone = self.reweighted(weights)
        except RedundantColumns:
            return
        if not self.recentres:
            alone = alone.in_units(alone.standard.centred_at(self.standard.mean))
            alone.keeps_centre = True
        batch.put(b, alone.batch(alone.solve(None, None, backend)))
