"""The parametric log-likelihood of a batch of fits, differentiated by autograd on any device."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchic.distributions import Lifetime
from torchic.distributions.linked import linked
from torchic.kernels.links import LINKS
from torchic.kernels.segments import segment_sum
from torchic.rows import Rows
from torchic.solvers.hessian import BlockHessian, newton_proposal
from torchic.solvers.newton import Objective, Proposal


def row_log_likelihood(distribution: Lifetime, rows: Rows) -> Tensor:
    value = distribution.log_probability_between(rows.left, rows.right)
    if rows.entry is None:
        return value
    late = rows.entry > 0
    return value - distribution.log_tails_at(rows.entry.where(late, rows.right.clamp(max=1)).log())[
        1
    ].where(late, 0.0)


def link_sign(link: str) -> float:
    return LINKS[link].sign if link in LINKS else 1.0


@dataclass
class ParametricObjective(Objective):
    """Points are [each stratum's k baseline parameters, gamma], as in the kernel."""

    family: type[Lifetime]
    link: str
    to_family: Tensor  # [k, k]: from the solver's baseline parameters to the family's
    rows: Rows  # with standardised covariates
    n_strata: int
    weights: Tensor  # [B, n]
    centre: Tensor  # [B, p]
    units: Callable[[Tensor], Tensor]

    def select(self, fits: Tensor) -> "ParametricObjective":
        return replace(self, weights=self.weights[fits], centre=self.centre[fits])

    def _per_row(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's copy of its baseline parameters and eta [B, n, k + 1], and z [B, n, p]."""
        k, subjects = len(self.to_family), self.rows.subjects
        baseline, gamma = point.split([self.n_strata * k, self.centre.shape[1]], 1)
        z = subjects.x - self.centre.unsqueeze(1)
        own = baseline.reshape(len(point), self.n_strata, k).index_select(1, subjects.stratum_codes)
        return torch.cat([own, z @ gamma.unsqueeze(2)], 2), z

    def _terms(self, copies: Tensor) -> Tensor:
        baseline, shift = copies.split([len(self.to_family), 1], -1)
        eta, offset = link_sign(self.link) * shift.squeeze(-1), self.rows.subjects.offset
        family = self.family.from_unconstrained(baseline @ self.to_family.T)
        return row_log_likelihood(
            linked(family, self.link, eta if offset is None else eta + offset), self.rows
        )

    def row_values(self, point: Tensor) -> Tensor:
        """Each row's log-likelihood, [B, n]."""
        return self._terms(self._per_row(point)[0])

    def value(self, point: Tensor) -> Tensor:
        return (self.weights * self.row_values(point).where(self.weights > 0, 0.0)).sum(1)

    def scores(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's gradient in its baseline parameters [B, n, k], and in gamma [B, n, p]."""
        copies, z = self._per_row(point)
        with torch.enable_grad():
            (slopes,) = torch.autograd.grad(self._terms(copies.requires_grad_()).sum(), copies)
        own, eta = slopes.split([len(self.to_family), 1], -1)
        return own, eta * z

    def expand(self, point: Tensor) -> tuple[Tensor, Tensor, BlockHessian]:
        """The value [B], gradient [B, P] and negative Hessian.

        Rows are independent, so k + 2 backward passes give every row's Hessian at once.
        """
        (copies, z), k = self._per_row(point), len(self.to_family)
        with torch.enable_grad():
            terms = self._terms(copies.requires_grad_())
            (slopes,) = torch.autograd.grad(terms.sum(), copies, create_graph=True)
            bends = [
                torch.autograd.grad(slope.sum(), copies, retain_graph=True)[0]
                for slope in slopes.unbind(-1)
            ]
        table = torch.stack(
            [slopes.detach(), *(-bend for bend in bends)], 1
        ).mT  # [B, k + 2, k + 1, n]
        weights = self.weights.unsqueeze(1).unsqueeze(1)
        own, eta = (weights * table.where(weights > 0, 0.0)).split([k, 1], 2)
        own_slope, own_bend, own_cross = own.split([1, k, 1], 1)
        eta_slope, _, eta_bend = eta.squeeze(2).split([1, k, 1], 1)

        def by_stratum(values: Tensor) -> Tensor:
            return segment_sum(values, self.rows.subjects.stratum_codes, self.n_strata).movedim(
                -1, 1
            )

        gradient = torch.cat([by_stratum(own_slope).flatten(1), (eta_slope @ z).squeeze(1)], 1)
        cross = by_stratum(own_cross.transpose(1, 2) * z.mT.unsqueeze(1))
        value = (self.weights * terms.detach().where(self.weights > 0, 0.0)).sum(1)
        return value, gradient, BlockHessian(by_stratum(own_bend), cross, (z.mT * eta_bend) @ z)

    def propose(self, point: Tensor, effort: int) -> Proposal:
        (value, gradient, hessian), units = self.expand(point), self.units(point)
        gradient = gradient * units
        return newton_proposal(
            value, point, gradient, hessian.in_units(units).newton_step(gradient), units
        )
