"""Parametric fits that other fits keep honest.

Most parametric likelihoods are not concave, so where Newton's method ends proves little. A concave
model on the same covariates shows separation, and the families nested in this one give a floor.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchic.devices import on_host
from torchic.distributions import Exponential, Lifetime, LogLogistic, Weibull
from torchic.errors import listing
from torchic.rows import Rows
from torchic.solvers.parametric.checks import kinds_of_censoring
from torchic.solvers.parametric.family import absorbs_shifts
from torchic.solvers.parametric.family_problem import FamilyProblem, ParametricSolution
from torchic.solvers.parametric.starts import embedded, nested_families
from torchic.solvers.rescaling import Attempt
from torchic.solvers.solution import better
from torchic.solvers.standardise import Standardised, sorted_sample

__all__ = ["ParametricProblem", "ParametricSolution", "separation_test"]


def separation_test(rows: Rows, n_strata: int, standard: Standardised) -> FamilyProblem:
    """A concave problem with no maximum exactly where covariates separate the kinds of censoring.

    A family that the link does not preserve cannot follow the mean subject off to infinity. Under
    separation it stops at a finite coefficient that reflects its shape, not the data.
    """
    test = FamilyProblem(kinds_of_censoring(rows), n_strata, Exponential, "ph", standard)
    test.recentres = False
    return test


def _has_long_tail(x: Tensor) -> bool:
    """Whether some column [n, p] reaches over 30 times as far as the middle half of its values."""
    sample = sorted_sample(x)
    middle = sample[-1 - len(sample) // 4] - sample[len(sample) // 4]
    least, most = x.aminmax(dim=0)
    return bool(((on_host(most - least) > 30 * middle) & (middle > 0)).any())


class ParametricProblem(FamilyProblem):
    is_separated = True  # until a second try has tested all the rows; its own problems inherit this

    def prepare(self, rows: Rows, standard: Standardised) -> None:
        super().prepare(rows, standard)
        vars(self).pop("separation_test", None)

    @cached_property
    def separation_test(self) -> FamilyProblem:
        return separation_test(self.rows, self.n_strata, self.standard)

    @property
    def absorbs_shifts(self) -> bool:
        """Whether the model is the same about any centre."""
        return absorbs_shifts(self.family, self.link)

    # Separation.

    def solve(
        self, weights: Tensor | None, start: ParametricSolution | None, backend: str
    ) -> ParametricSolution:
        solution = super().solve(weights, start, backend)
        if self.absorbs_shifts or len(self.transform) == 0:
            return solution
        return solution.rejected(where=~self.separation_test.has_maximum(weights, backend))

    def explain(self, solution: ParametricSolution) -> list[str]:
        if len(self.transform) > 0:
            evidence = self.separation_test.solve(None, None, "auto")
            if not evidence.converged:
                return self.separation_test.explain(evidence)
        return super().explain(solution)

    def causes(self, solution: ParametricSolution, suspects: Sequence[str] = ()) -> list[str]:
        # As sigma or q runs to a limit, the information on the coefficients goes with it, and so it
        # does as a baseline tries to follow them. Unless they separate the rows, they are not to
        # blame.
        follows_baseline = self.link == "aft" or self.k > 2 or not self.absorbs_shifts
        if follows_baseline and not self.is_separated:
            return [self.baseline_cause(solution)]
        return super().causes(solution, suspects)

    # Several maxima.

    def is_sure(self, solution: ParametricSolution) -> bool:
        """A baseline that cannot follow the mean subject may have a maximum at which a far outlier
        fits, and another at which the other rows do."""
        may_have_rival = not self.absorbs_shifts and _has_long_tail(self.rows.subjects.x)
        return super().is_sure(solution) and solution.is_unanimous and not may_have_rival

    def may_do_better_alone(self, solution: ParametricSolution, b: int, weights: Tensor) -> bool:
        has_several_maxima = self.k > 2 or self.rows.entry is not None
        return has_several_maxima or super().may_do_better_alone(solution, b, weights)

    def retry(
        self, solution: ParametricSolution, backend: str
    ) -> Attempt[Self, ParametricSolution]:
        """In other units, and then from the fit of each family that this one holds, and from that
        of the concave model with the same link."""
        has_covariates = len(self.transform) > 0
        self.is_separated = has_covariates and not self.separation_test.has_maximum(None, "auto")
        rescaled = super().retry(solution, backend)
        problem = self.in_units(rescaled.problem.standard)
        starts = [problem.nested_start(family, backend) for family in nested_families(self.family)]
        if has_covariates and not self.absorbs_shifts and self.kernel_code is not None:
            starts.append(problem.tail_start(problem, rescaled.solution, backend))
        if not starts:
            return rescaled
        from_nested = problem.best_from(torch.cat(starts), backend)
        if rescaled.causes and self.absorbs_shifts and rescaled.problem is not self:
            # The informative rows have no maximum, and far ones can fake one.
            from_nested = from_nested.rejected()
        return Attempt(problem, better(rescaled.solution, from_nested), rescaled.causes)

    def nested_start(self, family: type[Lifetime], backend: str) -> Tensor:
        """[1, S k + p]: the fit of a family that this one holds, as a point of this one."""
        inner = ParametricProblem(self.rows, self.n_strata, family, self.link, self.standard)
        solution = inner.solve_own(backend)
        point = inner.in_units(self.standard).point_from(solution, inner.standard)
        baselines, z_coef = inner.split(point)
        return torch.cat([embedded(baselines[0], family).reshape(1, -1), z_coef], 1)

    # A mean subject far from the informative rows.

    def fit_all_rows(
        self,
        failed: ParametricSolution,
        informative: Attempt[Self, ParametricSolution],
        backend: str,
    ) -> Attempt[Self, ParametricSolution]:
        """Unless the model absorbs shifts, its family is that of the mean subject. The centre is
        then part of the model, and the fit is sought there from several starts."""
        if self.absorbs_shifts:
            return super().fit_all_rows(failed, informative, backend)
        units = informative.problem.standard
        home = self.in_units(units.centred_at(self.standard.mean))
        starts = [
            home.starts(),
            home.point_from(failed, self.standard),
            home.point_from(informative.solution, units),
        ]
        if self.kernel_code is not None:
            starts.append(home.tail_start(informative.problem, informative.solution, backend))
        solution = home.best_from(torch.cat(starts), backend)

        if not informative.solution.converged:
            causes = informative.causes or informative.problem.causes(informative.solution)
            return Attempt(home, solution, causes)
        distance = home.standard.origin_in(units)
        if distance.norm() < 3:
            return Attempt(home, solution)
        names = listing(units.columns_along(distance[:, None]), 10)
        cause = (
            f"the data cannot identify the {self.family.__name__} baseline at the mean of {names}, "
            "which lies far outside the rows that carry information (take logs of the covariate, "
            "or use link='aft' or a semi-parametric model)"
        )
        return Attempt(home, solution, [cause])

    def tail_start(self, near: FamilyProblem, like: ParametricSolution, backend: str) -> Tensor:
        """[1, S k + p]: from the fit to the rows of ``near`` whose level is a line in log time, as
        any level is in a far tail. It has the q of ``like``."""
        straight = Weibull if self.link == "ph" else LogLogistic
        line = FamilyProblem(near.rows, self.n_strata, straight, self.link, near.standard)
        solution = line.solve_own(backend)
        shift = solution.z_coef @ self.standard.origin_in(line.standard)
        anchors = line.anchors(solution).shifted(shift)
        baselines = anchors.met_by(self.family, like.baselines[0])
        z_coef = solution.z_coef @ line.standard.transform.T @ self.standard.inverse.T
        return torch.cat([baselines.reshape(1, -1), z_coef], 1)
