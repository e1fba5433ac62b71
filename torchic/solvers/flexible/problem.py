"""The search for a flexible model's maximum.

Its likelihood can have several. So the models nested in it are fitted too, and it starts again from
any that it has not passed: it never ends below them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.distributions import Exponential
from torchic.errors import DataError, listing
from torchic.rows import Rows
from torchic.solvers.flexible.choice import likelihood_for
from torchic.solvers.flexible.families import Knotted, Rigid
from torchic.solvers.flexible.form import Form
from torchic.solvers.flexible.frailties import VARIANCE
from torchic.solvers.parametric.checks import check_identifiable
from torchic.solvers.parametric.family_problem import FamilyProblem
from torchic.solvers.parametric.problem import ParametricProblem, separation_test
from torchic.solvers.problem import Problem
from torchic.solvers.smooth.likelihood import Likelihood
from torchic.solvers.smooth.parameters import Parameters
from torchic.solvers.smooth.problem import Estimates, SmoothProblem, SmoothSolution
from torchic.solvers.solution import TIE, better
from torchic.solvers.standardise import standardise

# With more rows than this, a fit that converges is held only to the plain model nested in it.
MANY_ROWS = 5000
# A fit that fails, though it is above those nested in it, starts again from this many of them.
MOST_RESTARTS = 2
# The log odds from which a cure is tried again: a small share, then one that makes no difference.
SMALL_CURES = (-3.0, -40.0)
# The same for the log of a frailty's variance, which first sets out from the one before them.
FIRST_VARIANCE = -0.5
SMALL_VARIANCES = (-4.0, -40.0)

LikelihoodOf = Callable[[Form, Rows], Likelihood]


class Fitted(NamedTuple):
    """A fit of a simpler form to the same rows."""

    form: Form
    estimates: dict[str, Tensor]
    log_likelihood: float
    converged: bool


class FlexibleProblem(SmoothProblem):
    """``likelihood_of`` gives the likelihood of this form, and of those nested in it.

    ``known`` holds the fits of nested forms, which the problems of one search share.
    """

    def __init__(
        self,
        rows: Rows,
        form: Form,
        likelihood_of: LikelihoodOf = likelihood_for,
        known: list[Fitted] | None = None,
    ) -> None:
        if n_free := len(form.layout.baseline) + len(form.layout.shared):
            check_identifiable(rows, form.n_strata, n_free)
        super().__init__(rows, form.layout, partial(likelihood_of, form), {})
        self.form = form
        self.likelihood_of_form = likelihood_of
        self.known = [] if known is None else known

    # The search.

    def search(self, backend: str) -> SmoothSolution:
        self.start = self._with_variance(self._first_guess(backend), FIRST_VARIANCE)
        best = super().search(backend)
        restarts = 0
        is_trusted = len(self.rows) > MANY_ROWS and bool(best.converged)
        for form in [self.form.plain()] if is_trusted else self.form.nested():
            if form is None or form == self.form:
                continue
            inner = self._fit(form, backend)
            for start in self._starts_from(inner):
                is_above = _log_likelihood(best) > inner.log_likelihood - TIE
                if is_above and (
                    best.converged or not inner.converged or restarts >= MOST_RESTARTS
                ):
                    break
                restarts += 1
                best = better(best, self.solve_from(self.point_of(start), None, backend))
        return self._at_no_variance(best) if VARIANCE in self.layout.places else best

    def _with_variance(self, estimates: Estimates, log_variance: float) -> Estimates:
        """A frailty's, in the square of what counts as a large change in eta."""
        if VARIANCE not in self.layout.places:
            return estimates
        units = self.likelihood.step_units(Parameters(self.layout, self.point_of(estimates)))
        return {**estimates, VARIANCE: log_variance + 2 * math.log(units.get("eta", 1.0))}

    def _at_no_variance(self, solution: SmoothSolution) -> SmoothSolution:
        """A variance that no longer moves the likelihood is put where it moves no prediction."""
        if self._variance_runs_off(solution):
            return solution.rejected()
        if not self.layout.part(solution.expansion.is_infinite, VARIANCE):
            return solution
        estimates = self._with_variance(self.estimates(solution), SMALL_VARIANCES[-1])
        return replace(solution, point=self.point_of(estimates))

    def _variance_runs_off(self, solution: SmoothSolution) -> bool:
        """Upward, to where its integrals fail."""
        if VARIANCE not in self.layout.places:
            return False
        has_risen = solution.point > self.point_of(self.start)
        return bool(self.layout.part(solution.expansion.is_infinite & has_risen, VARIANCE))

    def _first_guess(self, backend: str) -> Estimates:
        """From the plain fit, or else from the times alone. The uncured start from the rows with
        an event, and the cured as most of the rest."""
        form = self.form
        rows = self.rows
        guess: dict[str, Tensor | float] = {}
        if form.has_cure:
            has_event = rows.right < math.inf
            censored = float(rows.frequencies[~has_event].sum()) / self.total_weight
            share = min(max(0.8 * censored, 0.05), 0.9)
            guess["logit_cure"] = math.log(share / (1 - share))
            rows = rows.select(has_event)
        moments = form.family.start(form.link, rows)
        has_paths = rows.subjects.paths is not None
        if moments and (form.has_cure or form.fixed or has_paths):
            return {**guess, **moments}
        plain = replace(form, fixed={}).plain()
        if plain is not None:
            if has_paths:  # a plugin's baseline, without the covariates
                plain = plain.without_covariates()
                rows = replace(rows, subjects=replace(rows.subjects, paths=None))
            is_whole = rows is self.rows and rows.truncation is None and self.likelihood.is_by_row
            fit = self._fit(plain, backend) if is_whole else self._plain_fit(plain, rows, backend)
            if fit.converged or not moments:
                return {**guess, **self._as_own(fit)}
        return {**guess, **moments}

    def _starts_from(self, inner: Fitted) -> Iterator[Estimates]:
        if not inner.estimates:
            return
        estimates = self._as_own(inner)
        starts: list[Estimates] = [estimates]
        if self.form.has_cure and not inner.form.has_cure:
            starts = [{**estimates, "logit_cure": logit} for logit in SMALL_CURES]
        if self.form.frailty != inner.form.frailty:
            starts = [self._with_variance(start, v) for start in starts for v in SMALL_VARIANCES]
        yield from starts

    def _as_own(self, inner: Fitted) -> dict[str, Tensor]:
        """Its estimates, under the names of this form's family."""
        if inner.form.family == self.form.family or not inner.estimates:
            return inner.estimates
        return inner.estimates | self.form.family.embedded(inner.form.family, inner.estimates)

    def _fit(self, form: Form, backend: str) -> Fitted:
        fit = next((fit for fit in self.known if fit.form == form), None)
        if fit is None:
            fit = self._new_fit(form, "auto" if backend == "native" else backend)
            self.known.append(fit)
        return fit

    def _new_fit(self, form: Form, backend: str) -> Fitted:
        rows = self.rows
        if form.is_plain and rows.truncation is None and self.likelihood.is_by_row:
            return self._plain_fit(form, rows, backend)
        problem = FlexibleProblem(
            self._rows_for(form, rows), form, self.likelihood_of_form, self.known
        )
        solution = problem.solve(None, None, backend)
        estimates = problem.estimates(solution)
        return Fitted(form, estimates, _log_likelihood(solution), bool(solution.converged))

    def _plain_fit(self, form: Form, rows: Rows, backend: str) -> Fitted:
        """By the solver of the plain models, which ignores a truncation."""
        assert isinstance(form.family, Rigid)
        rows = replace(self._rows_for(form, rows), truncation=None)
        try:
            problem = ParametricProblem(rows, form.n_strata, form.family.members, form.link)
        except DataError:  # a part of the rows, or a family with nothing fixed, can need more
            return Fitted(form, {}, -math.inf, False)
        solution = problem.solve(None, None, "auto" if backend == "native" else backend)
        vector = problem.to_parameters(solution.point)
        estimates = {name: form.layout.part(vector, name) for name in form.layout.places}
        log_likelihood = float(solution.outcome.log_likelihood)
        return Fitted(form, estimates, log_likelihood, bool(solution.converged))

    def _rows_for(self, form: Form, rows: Rows) -> Rows:
        """With the columns of the predictors that a nested form has."""
        return rows.with_columns(
            [j for name in form.layout.predictors for j in self.layout.places[name]]
        )

    # Separation, which a family that its link does not preserve can hide.

    @cached_property
    def separation_test(self) -> "FamilyProblem | FlexibleProblem | None":
        form = self.form
        if form.n_eta == 0 or form.family.absorbs_shifts(form.link):
            return None
        rows = self.rows.with_columns(range(form.n_eta))
        if rows.subjects.paths is not None:  # the exponential fit is concave too
            exponential = Form(Rigid(Exponential), "ph", form.n_eta, n_strata=form.n_strata)
            return FlexibleProblem(rows, exponential)
        return separation_test(rows, form.n_strata, standardise(rows, form.n_strata))

    def solve(
        self, weights: Tensor | None, start: SmoothSolution | None, backend: str
    ) -> SmoothSolution:
        if weights is not None:  # the search leaves the start from which a batch may set out
            super().solve(None, None, backend)
        solution = super().solve(weights, start, backend)
        if self.separation_test is None:
            return solution
        return solution.rejected(where=~self.separation_test.has_maximum(weights, "auto"))

    # Why a fit failed.

    def explain(self, solution: SmoothSolution) -> list[str]:
        test: Problem | None = self.separation_test
        if test is not None:
            evidence = test.solve(None, None, "auto")
            if not evidence.converged:
                return test.explain(evidence)
        return super().explain(solution)

    def causes(self, solution: SmoothSolution, suspects: Sequence[str] = ()) -> list[str]:
        form = self.form
        flat = self.flat_parameters(solution)
        causes = super().causes(solution, suspects)
        if VARIANCE in flat or self._variance_runs_off(solution):
            return [
                "the data cannot identify the frailty's variance: it runs off to infinity, or the "
                "baseline or a cure can stand in for it (leave out frailty=)"
            ]
        if self.rows.truncation is not None and (flat or not causes):
            return [
                "under this right truncation the likelihood has no finite maximum: the rows show "
                "only an early part of the curve, which cannot tell how much lies beyond it (fix "
                "a parameter that is known, or use later data)"
            ]
        if "logit_cure" in flat:
            return [
                "the data cannot identify the cure share: it is 0, or follow-up is too short to "
                "tell it from a long tail (leave out cure=)"
            ]
        if flat and isinstance(form.family, Knotted):
            knots = listing([float(f"{knot:.4g}") for knot in form.family.knots], 10)
            return [
                f"the data cannot carry the {form.family.label}'s knots {knots}: the likelihood is "
                f"flat in {listing(flat, 10)}, or keeps rising toward a limit (use fewer knots, "
                "among the times of the events)"
            ]
        return causes


def _log_likelihood(solution: SmoothSolution) -> float:
    return float(torch.nan_to_num(solution.outcome.log_likelihood, -math.inf, neginf=-math.inf))
