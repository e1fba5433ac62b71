"""The parametric log-likelihood of a batch of fits, differentiated by autograd on any device.

It is the twin of the C++ kernel. Points are [each stratum's k baseline parameters, z_coef].
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.distributions import Lifetime
from torchic.distributions.linked import linked
from torchic.kernels.segments import segment_sum
from torchic.rows import Rows
from torchic.solvers.newton import Objective, Proposal, newton_proposal
from torchic.solvers.parametric.family import link_sign
from torchic.solvers.parametric.information import StratifiedInformation


def row_log_likelihood(distribution: Lifetime, rows: Rows) -> Tensor:
    """log P(left < T <= right | entry < T <= truncation), with the density for an exact time."""
    log_probability = distribution.log_probability_between(rows.left, rows.right)
    if rows.truncation is not None or (rows.entry is not None and distribution.on_real_line):
        entry = (
            torch.full_like(rows.left, distribution.earliest) if rows.entry is None else rows.entry
        )
        limit = torch.full_like(entry, math.inf) if rows.truncation is None else rows.truncation
        return log_probability - distribution.log_probability_between(entry, limit)
    if rows.entry is None:
        return log_probability
    is_late = rows.entry > 0
    entry = rows.entry.where(
        is_late, rows.right.clamp(max=1)
    )  # any time at which nothing overflows
    _, log_survival = distribution.log_tails_at(entry.log())
    return log_probability - log_survival.where(is_late, 0.0)


class Expansion(NamedTuple):
    """The log-likelihood of B fits, to the second order."""

    value: Tensor  # [B]
    gradient: Tensor  # [B, S k + p]
    information: StratifiedInformation


class RowDerivatives(NamedTuple):
    """In each row's own k + 1 variables."""

    values: Tensor  # [B, n]
    table: Tensor  # [B, k + 2, k + 1, n]: the gradient, then the rows of the information


class Scores(NamedTuple):
    """Each row's gradient."""

    baseline: Tensor  # [B, n, k]: in the parameters of its own stratum
    coef: Tensor  # [B, n, p]


@dataclass(frozen=True)
class ParametricObjective(Objective):
    family: type[Lifetime]
    link: str
    to_family: Tensor  # [k, k]: from the solver's baseline parameters to the family's
    rows: Rows  # with standardised covariates
    n_strata: int
    weights: Tensor  # [B, n]
    centre: Tensor  # [B, p]
    units: Callable[[Tensor], Tensor]  # what counts as a large change in each parameter

    def select(self, fits: Tensor) -> "ParametricObjective":
        return replace(self, weights=self.weights[fits], centre=self.centre[fits])

    def propose(self, point: Tensor, effort: int) -> Proposal:
        expansion = self.expand(point)
        units = self.units(point)
        gradient = expansion.gradient * units
        step = expansion.information.in_units(units).newton_step(gradient)
        return newton_proposal(expansion.value, point, gradient, step, units)

    def row_values(self, point: Tensor) -> Tensor:
        """Each row's log-likelihood, [B, n]."""
        return self._row_values(self._row_variables(point, self._centred()))

    def value(self, point: Tensor) -> Tensor:
        return self._weighted_sum(self.row_values(point))

    def scores(self, point: Tensor) -> Scores:
        z = self._centred()
        variables = self._row_variables(point, z)
        with torch.enable_grad():
            values = self._row_values(variables.requires_grad_())
            (slopes,) = torch.autograd.grad(values.sum(), variables)
        baseline, predictor = slopes.split([len(self.to_family), 1], -1)
        return Scores(baseline, predictor * z)

    def row_derivatives(self, variables: Tensor) -> RowDerivatives:
        """Rows are independent, so k + 2 backward passes give every row's derivatives at once."""
        with torch.enable_grad():
            values = self._row_values(variables.requires_grad_())
            (slopes,) = torch.autograd.grad(values.sum(), variables, create_graph=True)
            bends = [
                torch.autograd.grad(slope.sum(), variables, retain_graph=True)[0]
                for slope in slopes.unbind(-1)
            ]
        table = torch.stack([slopes.detach(), *(-bend for bend in bends)], 1).mT
        return RowDerivatives(values.detach(), table)

    def expand(self, point: Tensor) -> Expansion:
        z = self._centred()
        values, table = self.row_derivatives(self._row_variables(point, z))
        weights = self.weights.unsqueeze(1).unsqueeze(1)
        table = weights * table.where(weights > 0, 0.0)
        k = len(self.to_family)
        in_baseline, in_predictor = table.split([k, 1], 2)
        baseline_slope, baseline_curvature, cross_curvature = in_baseline.split([1, k, 1], 1)
        predictor_slope, _, predictor_curvature = in_predictor.squeeze(2).split([1, k, 1], 1)

        baseline_gradient = self._by_stratum(baseline_slope).flatten(1)
        coef_gradient = (predictor_slope @ z).squeeze(1)
        information = StratifiedInformation(
            baselines=self._by_stratum(baseline_curvature),
            cross=self._by_stratum(cross_curvature.transpose(1, 2) * z.mT.unsqueeze(1)),
            coef=(z.mT * predictor_curvature) @ z,
        )
        gradient = torch.cat([baseline_gradient, coef_gradient], 1)
        return Expansion(self._weighted_sum(values), gradient, information)

    def _centred(self) -> Tensor:
        """[B, n, p]: z about each fit's centre."""
        return self.rows.subjects.x - self.centre.unsqueeze(1)

    def _row_variables(self, point: Tensor, z: Tensor) -> Tensor:
        """[B, n, k + 1]: each row's own copy of its baseline's parameters, and z @ z_coef."""
        k = len(self.to_family)
        baselines, z_coef = point.split([self.n_strata * k, z.shape[2]], 1)
        baselines = baselines.reshape(len(point), self.n_strata, k)
        own = baselines.index_select(1, self.rows.subjects.stratum_codes)
        return torch.cat([own, z @ z_coef.unsqueeze(2)], 2)

    def _row_values(self, variables: Tensor) -> Tensor:
        own, predictor = variables.split([len(self.to_family), 1], -1)
        eta = link_sign(self.link) * predictor.squeeze(-1)
        if self.rows.subjects.offset is not None:
            eta = eta + self.rows.subjects.offset
        baseline = self.family.from_unconstrained(own @ self.to_family.T)
        return row_log_likelihood(linked(baseline, self.link, eta), self.rows)

    def _weighted_sum(self, values: Tensor) -> Tensor:
        """A row without weight may be impossible."""
        return (self.weights * values.where(self.weights > 0, 0.0)).sum(1)

    def _by_stratum(self, values: Tensor) -> Tensor:
        """The sums [B, S, ...] of [B, ..., n]."""
        sums = segment_sum(values, self.rows.subjects.stratum_codes, self.n_strata)
        return sums.movedim(-1, 1)
