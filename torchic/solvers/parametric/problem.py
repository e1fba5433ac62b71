"""Parametric fits that other fits keep honest.

Most parametric likelihoods are not concave, so where Newton's method ends proves little. A concave
model on the same covariates shows separation, and the families nested in this one give a floor.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchic.distributions import Exponential, Lifetime, LogLogistic, Weibull
from torchic.errors import listing
from torchic.rows import Rows
from torchic.solvers.parametric.checks import kinds_of_censoring
from torchic.solvers.parametric.newton import LINK_CODES, NewtonProblem, absorbs_shifts
from torchic.solvers.parametric.start import embedded, nested_families
from torchic.solvers.problem import Problem
from torchic.solvers.rescaling import Fit
from torchic.solvers.solution import Solution, better
from torchic.solvers.standardise import Standardised

__all__ = ["LINK_CODES", "ParametricProblem", "absorbs_shifts"]


class ParametricProblem(NewtonProblem):
    def _prepare(self, rows: Rows, standard: Standardised) -> None:
        super()._prepare(rows, standard)
        vars(self).pop("witness", None)

    @cached_property
    def witness(self) -> NewtonProblem:
        """A problem with no maximum exactly where covariates separate the kinds of censoring.

        A family that the link does not preserve cannot follow the mean subject off to infinity.
        Under separation it stops at a finite coefficient that reflects its shape, not the data.
        """
        rows = kinds_of_censoring(self.rows)
        witness = NewtonProblem(rows, self.n_strata, Exponential, "ph", self.standard)
        witness.recentres = False
        return witness

    def solve(self, weights: Tensor | None, start: Solution | None, backend: str) -> Solution:
        solution = super().solve(weights, start, backend)
        if self.absorbs_shifts or len(self.transform) == 0:
            return solution
        separated = ~self.witness.has_maximum(weights, backend)
        return replace(solution, margin=solution.margin.masked_fill(separated, 0))

    def explain(self, solution: Solution) -> list[str]:
        causes = super().explain(solution)
        if len(self.transform) == 0:
            return causes
        evidence = self.witness.solve(None, None, "auto")
        return causes if evidence.converged else self.witness.explain(evidence)

    def causes(self, solution: Solution, suspects: Sequence[str] = ()) -> list[str]:
        # As sigma or q runs to a limit, the information on the coefficients goes with it. Unless
        # the witness fails too, they are not to blame.
        follows_baseline = self.link == "aft" or self.k > 2
        if follows_baseline and self.witness.has_maximum(None, "auto"):
            return [self.baseline_cause(solution)]
        return super().causes(solution, suspects)

    def is_sure(self, solution: Solution) -> bool:
        return super().is_sure(solution) and solution.details.unanimous

    def may_do_better_alone(self, solution: Solution, b: int, weights: Tensor) -> bool:
        several_maxima = self.k > 2 or self.rows.entry is not None
        return several_maxima or super().may_do_better_alone(solution, b, weights)

    def retry(self, solution: Solution, backend: str) -> Fit:
        fit = super().retry(solution, backend)
        inner = nested_families(self.family)
        if not inner:
            return fit
        problem = self.in_units(fit.problem.standard)
        starts = torch.cat([problem._nested_start(family, backend) for family in inner])
        found = problem.from_points(starts, backend)
        if fit.causes and self.absorbs_shifts and fit.problem is not self:
            found = found.rejected()  # the informative rows have no maximum; far ones can fake one
        return Fit(problem, better(fit.solution, found), fit.causes)

    def _nested_start(self, family: type[Lifetime], backend: str) -> Tensor:
        """[1, P]: the fit of a family that this one holds, as a point of this one."""
        inner = ParametricProblem(self.rows, self.n_strata, family, self.link, self.standard)
        solution = Problem.solve(inner, None, None, backend)
        point = inner.in_units(self.standard).point_from(solution, inner.standard)
        baselines, gamma = solution.details.hessian.split(point)
        return torch.cat([embedded(baselines[0], family).reshape(1, -1), gamma], 1)

    def _tail_start(self, rest: Fit, backend: str) -> Tensor:
        """[1, P]: the fit to ``rest`` whose level is a line in log time, as in a far tail."""
        straight = Weibull if self.link == "ph" else LogLogistic
        near = rest.problem
        line = NewtonProblem(near.rows, self.n_strata, straight, self.link, near.standard)
        solution = line.attempt(None, None, backend)
        shift = solution.gamma @ self.standard.origin_in(near.standard)
        like = self.kernel_baselines(rest.solution)
        baselines = line.anchors(solution).shifted(shift).met_by(self.family, like)
        return torch.cat([baselines.reshape(1, -1), solution.gamma], 1)

    def off_centre(self, first: Fit, rest: Fit, backend: str) -> Fit:
        """The family is that of the mean subject, so the centre is part of the model."""
        informative = rest.problem.standard
        home = self.in_units(informative.centred_at(self.standard.mean))
        starts = [
            home.starts(),
            home.point_from(first.solution, self.standard),
            home.point_from(rest.solution, informative),
        ]
        if self.kernel_code is not None:
            starts.append(home._tail_start(rest, backend))
        solution = home.from_points(torch.cat(starts), backend)
        if not rest.solution.converged:
            return Fit(home, solution, rest.causes or rest.problem.causes(rest.solution))
        distance = home.standard.origin_in(informative)
        if distance.norm() < 3:
            return Fit(home, solution)
        names = listing(informative.culprits(distance[:, None]), 10)
        cause = (
            f"the data cannot identify the {self.family.__name__} baseline at the mean of {names}, "
            "which lies far outside the rows that carry information (take logs of the covariate, "
            "or use link='aft' or a semi-parametric model)"
        )
        return Fit(home, solution, [cause])
