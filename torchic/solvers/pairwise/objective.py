"""Heller's (2011) estimating equations, as the gradients of sums over pairs."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.kernels.native import matmul
from torchic.kernels.pairs import PairLoss, Pairs, PairSums, Role
from torchic.solvers.linear_algebra import ridged_solve
from torchic.solvers.newton import Objective, Proposal, newton_proposal


class Expansion(NamedTuple):
    """A sum over pairs at one point [P]."""

    value: Tensor
    information: Tensor  # [P, P]: the negative Hessian
    row_scores: Tensor  # [n, P]: the summed gradient of each row's pairs


class PairObjective(Objective):
    """The sum of w_i w_j f(s_i, s_j) for one ``PairLoss``, in (intercept, coefficients).

    The intercept is gamma_0 for the selection model, where it enters the earlier row's score alone,
    and log(beta_2) under finite follow-up. The unbounded objective has none.
    """

    def __init__(self, pairs: Pairs, loss: PairLoss, gamma: Tensor | None = None) -> None:
        self.pairs = pairs
        self.loss = loss
        self.gamma = gamma  # the fitted selection model, which gives the weights 1 / pi
        self.columns = slice(1 if loss is PairLoss.UNBOUNDED else 0, None)  # of the design

    def sums(self, point: Tensor, role: Role, *, odds_weighted: bool = False) -> PairSums:
        if self.loss is PairLoss.SELECTION:
            scores = self.pairs.scores(gamma=point)
        else:
            risk = matmul(self.pairs.design[:, self.columns], point)
            scores = self.pairs.scores(risk, self.gamma)
        return self.pairs.sums(self.loss, scores, role, odds_weighted=odds_weighted)

    def value(self, point: Tensor) -> Tensor:
        return matmul(self.pairs.weights, self.sums(point, Role.LATER).value)

    def expand(self, point: Tensor) -> Expansion:
        """By the chain rule, through each row's score in each of its two roles."""
        weights = self.pairs.weights
        design = self.pairs.design
        width = design.shape[1]
        later = self.sums(point, Role.LATER)
        earlier = self.sums(point, Role.EARLIER)

        # Which columns of the design enter the score of the earlier, and of the later row.
        in_earlier = design.new_ones(width)
        in_later = design.new_ones(width)
        if self.loss is PairLoss.SELECTION:
            in_later[0] = 0

        information = design.new_zeros(width, width)
        row_scores = torch.zeros_like(design)
        for sums, own, partner in ((later, in_later, in_earlier), (earlier, in_earlier, in_later)):
            x = design * own
            bends = sums.own_twice[:, None] * x + sums.mixed * partner
            information -= matmul(x.T * weights, bends)
            row_scores += sums.own[:, :1] * x + sums.other * partner
        return Expansion(
            value=matmul(weights, later.value),
            information=information[self.columns, self.columns],
            row_scores=row_scores[:, self.columns],
        )

    def gradient(self, expansion: Expansion) -> Tensor:
        """[1, P]. Each pair is in two rows' sums."""
        return matmul(self.pairs.weights[None], expansion.row_scores) / 2

    def propose(self, point: Tensor, effort: int) -> Proposal:
        expansion = self.expand(point[0])
        gradient = self.gradient(expansion)
        step = ridged_solve(expansion.information[None], gradient)
        return newton_proposal(expansion.value[None], point, gradient, step)

    def selection_sensitivity(self, point: Tensor) -> Tensor:
        """[P, 1 + p]: the gradient's derivative in gamma, through the weights 1 / pi."""
        design = self.pairs.design
        later = self.sums(point, Role.LATER, odds_weighted=True).own
        earlier = self.sums(point, Role.EARLIER, odds_weighted=True).own

        # The selection model's z = (1, x_j - x_i), summed over partners from either side.
        own_x = pad(design[:, 1:], (1, 0))
        partners_x = pad(earlier[:, 1:], (1, 0))
        as_later = later - later[:, :1] * own_x
        by_row = as_later + earlier[:, :1] * design - partners_x
        return -matmul(design[:, self.columns].T * self.pairs.weights, by_row)


class InBasis(Objective):
    """A pair objective at the points ``basis`` @ u, with steps measured in u."""

    def __init__(self, objective: PairObjective, basis: Tensor) -> None:
        self.objective = objective
        self.basis = basis

    def propose(self, point: Tensor, effort: int) -> Proposal:
        expansion = self.objective.expand(self.basis @ point[0])
        gradient = self.objective.gradient(expansion) @ self.basis
        information = self.basis.T @ expansion.information @ self.basis
        step = ridged_solve(information[None], gradient)
        return newton_proposal(expansion.value[None], point, gradient, step)
