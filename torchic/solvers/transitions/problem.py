"""The search for the maximum of a likelihood of several transitions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torchic import progress
from torchic.errors import DataError, listing
from torchic.kernels.segments import segment_sum
from torchic.rows import Rows
from torchic.solvers.flexible.families import Family, Rigid, Splines
from torchic.solvers.flexible.form import Form
from torchic.solvers.flexible.knots import Support
from torchic.solvers.flexible.placing import with_knots_placed
from torchic.solvers.flexible.problem import FlexibleProblem
from torchic.solvers.parametric.problem import ParametricProblem
from torchic.solvers.smooth.objective import SmoothObjective
from torchic.solvers.smooth.parameters import Parameters
from torchic.solvers.smooth.problem import Estimates, SmoothProblem, SmoothSolution, check_size
from torchic.solvers.solution import TIE, better
from torchic.solvers.transitions.hazards import Hazards, named
from torchic.solvers.transitions.likelihood import TransitionLikelihood

FIRST_STIFFNESS = 1e1


@dataclass(frozen=True)
class Setting:
    """What a problem takes from its model."""

    likelihood: type[TransitionLikelihood]
    noun: str  # "cause" or "transition"
    knots_to_place: Mapping[str, int]  # by transition


class TransitionProblem(SmoothProblem):
    """It starts from each transition's fit to rough rows of its own, and never ends below the
    same model with a family that is nested in its own."""

    likelihood: TransitionLikelihood

    def __init__(self, rows: Rows, hazards: Hazards, setting: Setting) -> None:
        check_size(rows, hazards.layout)  # before each transition is fitted alone
        families = {}
        start: dict[str, Tensor | float] = {}
        for k, (name, form) in enumerate(progress.track(hazards.forms.items(), "Starting values")):
            own_rows = _own_rows(setting.likelihood.alone(rows, k), hazards, name)
            _check_events(own_rows, form.n_strata, f"{setting.noun} {name!r}")
            families[name], estimates = _fit_alone(own_rows, form, setting.knots_to_place.get(name))
            start |= {named(name, own): value for own, value in estimates.items()}
        self.hazards = hazards.with_families(families)
        self.setting = setting
        likelihood_of = partial(setting.likelihood, self.hazards)
        super().__init__(rows, self.hazards.layout, likelihood_of, start)
        self.likelihood.is_for_fits = True

    def objective(self, weights: Tensor | None, backend: str) -> SmoothObjective:
        """A spline is kept from falling from the start, since the likelihood would reward it."""
        objective = super().objective(weights, backend)
        return replace(objective, stiffness=FIRST_STIFFNESS * self.likelihood.is_constrained)

    def solve_from(self, point: Tensor, weights: Tensor | None, backend: str) -> SmoothSolution:
        solution = super().solve_from(point, weights, backend)
        return solution.rejected(where=self._gathers_at_zero(solution).any(1))

    def _gathers_at_zero(self, solution: SmoothSolution) -> Tensor:
        parameters = Parameters(self.layout, solution.point, solution.centre)
        return self.likelihood.gathers_at_zero(parameters)

    def search(self, backend: str) -> SmoothSolution:
        best = self._from(self.start, backend)
        family = next(iter(self.hazards.forms.values())).family
        for inner in family.nested("ph", has_ancillary=False):
            nested = self.hazards.with_families(dict.fromkeys(self.hazards.forms, inner))
            problem = TransitionProblem(self.rows, nested, replace(self.setting, knots_to_place={}))
            solution = problem.solve(None, None, backend)
            floor = solution.outcome.log_likelihood - TIE
            if not (best.converged and best.outcome.log_likelihood > floor):
                start = self._embedded(inner, problem.estimates(solution))
                best = better(best, self._from(start, backend))
        return best

    def _from(self, start: Estimates, backend: str) -> SmoothSolution:
        """With rules that suit the start, so that they seldom have to change at the maximum."""
        point = self.point_of(start)
        with torch.inference_mode():
            self.likelihood.refine(Parameters(self.layout, point))
        return self.solve_from(point, None, backend)

    def _embedded(self, inner: Family, estimates: Mapping[str, Tensor]) -> Estimates:
        """The estimates of the nested model, as this one's."""
        start = dict(estimates)
        for name, form in self.hazards.forms.items():
            values = {own: estimates[named(name, own)] for own in inner.names}
            embedded = form.family.embedded(inner, values)
            start |= {named(name, own): value for own, value in embedded.items()}
        return start

    def causes(self, solution: SmoothSolution, suspects: Sequence[str] = ()) -> list[str]:
        gathers = self._gathers_at_zero(solution)[0].tolist()
        if early := list(compress(self.hazards.forms, gathers)):
            return [
                f"the data cannot identify the {self.setting.noun} {listing(early)}: its hazard "
                "gathers at time 0, as when its events all precede the first visit (try a simpler "
                "dist, or fewer knots)"
            ]
        flat = self.flat_parameters(solution)
        blamed = [
            name
            for name, form in self.hazards.forms.items()
            if any(named(name, own) in flat for own in form.family.names)
        ]
        if not blamed:
            return super().causes(solution, suspects)
        return [
            f"the data cannot identify the {self.setting.noun} {listing(blamed)}: the likelihood "
            f"is flat in {listing(flat, 10)}, or keeps rising toward a limit (try a simpler dist, "
            "or fewer knots)"
        ]


def _fit_alone(rows: Rows, form: Form, n_knots: int | None) -> tuple[Family, Estimates]:
    """A transition's family, with ``n_knots`` placed if that is asked, and a start for it.

    The rough rows may have no maximum where the real ones do. Then their times alone serve.
    """
    problem: Any
    try:
        if n_knots is not None:
            problem = with_knots_placed(rows, form, n_knots)
            form = problem.form
        elif isinstance(form.family, Rigid):
            problem = ParametricProblem(rows, form.n_strata, form.family.members, "ph")
        else:
            problem = FlexibleProblem(rows, form)
        solution = problem.solve(None, None, "auto")
        if solution.converged:
            vector = problem.to_parameters(solution.point)
            return form.family, {
                name: form.layout.part(vector, name) for name in form.layout.places
            }
    except DataError:
        if n_knots is not None:
            support = Support.of(rows, "ph")
            place = support.spline_knots if isinstance(form.family, Splines) else support.cuts
            form = form.with_knots(place(n_knots))
    return form.family, form.family.start("ph", rows)


def _own_rows(rows: Rows, hazards: Hazards, transition: str) -> Rows:
    """With the transition's own covariates and offset, and without the rows of weight zero."""
    subjects = replace(rows.subjects, offset=hazards.own_offset(transition, rows.subjects))
    columns = hazards.layout.places[named(transition, "eta")]
    own = replace(rows, subjects=subjects).with_columns(columns)
    return own.with_weight() if len(own) else own


def _check_events(rows: Rows, n_strata: int, whose: str) -> None:
    events = rows.frequencies * (rows.right < math.inf)
    has_none = segment_sum(events, rows.subjects.stratum_codes, n_strata) == 0
    if has_none.all():
        raise DataError(
            f"No event of the {whose} was seen, so its hazard cannot be estimated. Use a model "
            "without it."
        )
    if has_none.any():
        labels = [rows.names.stratum(code) for code in has_none.nonzero()[:, 0].tolist()]
        raise DataError(
            f"No event of the {whose} was seen in the strata {listing(labels)}. Pool the strata."
        )
