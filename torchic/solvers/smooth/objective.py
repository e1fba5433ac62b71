"""A smooth likelihood under a batch of weights, as the Newton driver sees it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.solvers.linear_algebra import ridged_solve
from torchic.solvers.newton import Objective, Proposal, newton_proposal
from torchic.solvers.smooth.jets import VAST
from torchic.solvers.smooth.likelihood import Likelihood
from torchic.solvers.smooth.parameters import Layout, Parameters
from torchic.solvers.smooth.sums import Derivatives, scores

# Per unit of weight: a parameter with less slope and information than this makes no difference.
NO_DIFFERENCE = 1e-12


class Expansion(NamedTuple):
    """The objective to the second order. The derivatives are in ``units``."""

    log_likelihood: Tensor  # [B]
    penalty: Tensor  # [B]
    gradient: Tensor  # [B, P]
    information: Tensor  # [B, P, P]: the negative Hessian
    units: Tensor  # [B, P]
    is_infinite: Tensor  # [B, P]: which parameters have run as far as makes any difference

    def finite_information(self, diagonal: Tensor | float = 1.0) -> Tensor:
        """With the infinite parameters cut loose from the rest, and given ``diagonal``."""
        is_finite = ~self.is_infinite
        kept = self.information * (is_finite.unsqueeze(1) & is_finite.unsqueeze(2))
        return kept + torch.diag_embed(self.is_infinite * diagonal)


@dataclass(frozen=True)
class SmoothObjective(Objective):
    """sum_i w_i l_i, less ``stiffness`` * sum_i w_i * c^2 / 2 for each constraint c below 0."""

    likelihood: Likelihood
    layout: Layout
    weights: Tensor  # [B, n_units]
    total_weight: Tensor  # [B]
    centre: Tensor | None  # [B, p]
    is_native: bool = False  # whether the likelihood's kernel is used
    stiffness: float = 0.0
    held: Tensor | None = None  # [P]: the combination of the parameters that must not change

    def select(self, fits: Tensor) -> "SmoothObjective":
        return replace(
            self,
            weights=self.weights.index_select(0, fits),
            total_weight=self.total_weight.index_select(0, fits),
            centre=None if self.centre is None else self.centre.index_select(0, fits),
        )

    def expand(self, point: Tensor) -> Expansion:
        parameters = Parameters(self.layout, point, self.centre, derivatives=True)
        sums = Derivatives(point)
        add = self.likelihood.add_by_kernel if self.is_native else self.likelihood.add_derivatives
        log_likelihood = add(parameters, self.weights, sums)
        log_likelihood = log_likelihood.masked_fill(log_likelihood < -1e-10 * VAST, -math.inf)
        penalty = self._add_penalty(parameters, sums)

        units = self.layout.vector(self.likelihood.step_units(parameters), point, fill=1)
        gradient = sums.gradient * units
        information = -sums.hessian * units.unsqueeze(1) * units.unsqueeze(2)
        is_infinite = self._is_infinite(gradient, information)
        return Expansion(log_likelihood, penalty, gradient, information, units, is_infinite)

    def _is_infinite(self, gradient: Tensor, information: Tensor) -> Tensor:
        names = self.likelihood.may_be_infinite
        if not names:
            return torch.zeros_like(gradient, dtype=torch.bool)
        may_be = self.layout.vector(dict.fromkeys(names, 1.0), gradient) > 0
        bearing = gradient.abs() + information.diagonal(0, 1, 2).abs()
        return may_be & (bearing < NO_DIFFERENCE * self.total_weight.unsqueeze(1))

    def breaches(self, point: Tensor) -> Tensor:
        """[B]: whether a constraint is broken."""
        found = torch.zeros_like(self.total_weight, dtype=torch.bool)
        for constraint in self.likelihood.constraints(Parameters(self.layout, point, self.centre)):
            found |= _by_fit(constraint.value < 0).any(1)
        return found

    def _add_penalty(self, parameters: Parameters, sums: Derivatives) -> Tensor:
        penalty = torch.zeros_like(self.total_weight)
        if self.stiffness == 0:
            return penalty
        strength = self.stiffness * self.total_weight.unsqueeze(1)
        for constraint in self.likelihood.constraints(parameters):
            breach = constraint.value.clamp(max=0)
            is_breached = (breach < 0).to(breach.dtype)
            half_square = constraint.through(breach.square() / 2, breach, is_breached)
            sums.add(half_square, -strength.expand_as(breach))
            penalty += _by_fit(strength * half_square.value).sum(1)
        return penalty

    def propose(self, point: Tensor, effort: int) -> Proposal:
        expansion = self.expand(point)
        gradient = expansion.gradient * ~expansion.is_infinite
        information = expansion.finite_information()
        if self.held is not None:
            gradient, information = _across(self.held * expansion.units, gradient, information)
        step = ridged_solve(information, gradient)
        value = expansion.log_likelihood - expansion.penalty
        return newton_proposal(value, point, gradient, step, expansion.units)

    def unit_scores(self, point: Tensor) -> Tensor:
        """[n_units, P]: the gradient of each unit's log-likelihood, in a single fit."""
        parameters = Parameters(self.layout, point, self.centre, derivatives=True)
        total = point.new_zeros(self.likelihood.n_units, self.layout.size)
        for units, jet in self.likelihood.terms(parameters):
            if not jet.is_constant:
                total.index_add_(0, units, scores(jet).squeeze(0).T)
        return total


def _across(direction: Tensor, gradient: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
    """Derivatives whose Newton step is the best at right angles to ``direction`` [B, P]."""
    unit = torch.nn.functional.normalize(direction, dim=1, eps=0).unsqueeze(2)
    along = unit * unit.mT
    across = torch.diag_embed(torch.ones_like(direction)) - along
    return (across @ gradient.unsqueeze(2)).squeeze(2), across @ information @ across + along


def _by_fit(values: Tensor) -> Tensor:
    """[..., B, m] as [B, the rest]."""
    return values.movedim(-2, 0).flatten(1)
