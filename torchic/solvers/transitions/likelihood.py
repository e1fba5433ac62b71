"""What the likelihoods of several transitions share."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchic.kernels.segments import take
from torchic.rows import Rows, Subjects
from torchic.solvers.flexible.curves import LevelCurve
from torchic.solvers.flexible.likelihood import FormLikelihood
from torchic.solvers.smooth.jets import Jet
from torchic.solvers.smooth.likelihood import Likelihood, in_blocks
from torchic.solvers.smooth.parameters import Parameters
from torchic.solvers.smooth.quadrature import Panels
from torchic.solvers.smooth.sums import Derivatives
from torchic.solvers.transitions.hazards import Hazards, named, own_parameters

INTEGRALS_AT_ONCE = 2048
# A log cumulative hazard must rise this much from a share AT_ONCE of a time to that time. For the
# Weibull, it is a shape of 0.08.
LEAST_RISE = 18.0
AT_ONCE = 1e-100
SOME_ROWS = 1000
GREATEST_FALL = 0.1  # of a spline's level

# The log of an integrand, from the transitions' curves and the times.
Integrand = Callable[[list[LevelCurve], Tensor], Jet]


@dataclass
class Integrals:
    """One integral for each of the ``subjects``, by a rule that its check may refine."""

    hazards: Hazards
    integrand: Integrand
    subjects: Subjects
    panels: Panels

    def log_values(self, parameters: Parameters) -> Jet:
        """[B, m]."""
        return self.panels.log_integral(self._on_panels(parameters, self.panels))

    def refine(self, parameters: Parameters) -> bool:
        rough = self.panels
        self.panels = rough.refined(partial(self._on_panels, parameters))
        return self.panels is not rough

    def _on_panels(self, parameters: Parameters, panels: Panels) -> Jet:
        curves = self.hazards.curves(parameters, self.subjects.select(panels.owner))
        return self.integrand(curves, panels.times)


class TransitionLikelihood(Likelihood):
    """Independent rows. A subclass gives ``terms``, and the rows ``alone`` of each transition."""

    cells_per_unit = 600
    is_for_fits = False

    def __init__(self, hazards: Hazards, rows: Rows) -> None:
        self.hazards = hazards
        self.rows = rows
        self.n_units = len(rows)
        self.entry = torch.zeros_like(rows.left) if rows.entry is None else rows.entry
        self.integrals: list[Integrals] = []
        self.may_be_infinite = hazards.may_be_infinite
        self.parts = {k: FormLikelihood(form, rows.subjects) for k, form in hazards.forms.items()}
        self.is_constrained = any(part.is_constrained for part in self.parts.values())

    @classmethod
    def alone(cls, rows: Rows, k: int) -> Rows:
        """Rough data on transition k by itself, to start a fit from and to place its knots."""
        raise NotImplementedError

    def new_integrals(self, integrand: Integrand, index: Tensor, upper: Tensor) -> Integrals:
        """For the rows at ``index`` [m], from their lower ends to ``upper`` [m]."""
        lower = take(self.rows.left, index)
        panels = Panels.between(lower, upper, self.hazards.kinks(lower))
        subjects = self.rows.subjects.select(index)
        self.integrals.append(Integrals(self.hazards, integrand, subjects, panels))
        return self.integrals[-1]

    def refine(self, parameters: Parameters) -> bool:
        if self.is_for_fits:  # where a hazard gathers at 0, the fit has failed whatever the rule
            is_sound = ~self.gathers_at_zero(parameters).any(1)
            if not is_sound.any():
                return False
            centre = None if parameters.centre is None else parameters.centre[is_sound]
            parameters = Parameters(parameters.layout, parameters.vector[is_sound], centre)
        changes = [integrals.refine(parameters) for integrals in self.integrals]
        return any(changes)

    def gathers_at_zero(self, parameters: Parameters) -> Tensor:
        """[B, K]: whether so much of a hazard lies at the very start that no integral from 0 can
        reach it. The likelihood leads there if no event of a kind is known to come later."""
        rows = self.rows
        from_zero = (rows.left == 0) & (rows.right < math.inf)
        if not from_zero.any():
            return from_zero.new_zeros(len(parameters.vector), len(self.parts))
        index = from_zero.nonzero()[:SOME_ROWS, 0]
        ends = take(rows.right, index).unsqueeze(0)
        curves = self.hazards.curves(parameters, rows.subjects.select(index))
        rises = [c.level(ends).value - c.level(AT_ONCE * ends).value for c in curves]
        return torch.stack(rises, 1).amin(2) < LEAST_RISE

    def constraints(self, parameters: Parameters) -> Iterator[Jet]:
        for name, part in self.parts.items():
            yield from part.constraints(own_parameters(parameters, name))

    def add_derivatives(self, parameters: Parameters, weights: Tensor, sums: Derivatives) -> Tensor:
        """A spline that falls gives probabilities above 1, without bound. So a point is refused
        if one falls by more than a penalty can draw back."""
        total = super().add_derivatives(parameters, weights, sums)
        for rises in self.constraints(replace(parameters, derivatives=False)):
            total = total.masked_fill(rises.value.amin((0, 2)) < -GREATEST_FALL, -math.inf)
        return total

    def step_units(self, parameters: Parameters) -> dict[str, Tensor]:
        return {
            named(name, own): unit
            for name, part in self.parts.items()
            for own, unit in part.step_units(own_parameters(parameters, name)).items()
        }


def blocks_where(mask: Tensor) -> tuple[Tensor, ...]:
    """The positions of the rows under ``mask``, in blocks whose integrals fit in the cache."""
    return in_blocks(mask.nonzero().squeeze(1), INTEGRALS_AT_ONCE)


def censored_unless(rows: Rows, has_event: Tensor, otherwise: Tensor) -> Rows:
    """Plain rows: as they are where they have the event, and else censored at ``otherwise``."""
    left = rows.left.where(has_event, otherwise)
    right = rows.right.where(has_event, math.inf)
    return Rows(left, right, rows.subjects, rows.weights, rows.entry, rows.names)
