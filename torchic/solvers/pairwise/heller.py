"""Heller's (2011) estimating equations, as maxima of sums over pairs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.kernels.native import matmul
from torchic.kernels.pairs import BOUNDED, SELECTION, UNBOUNDED, Pairs, PairSums
from torchic.solvers.linear_algebra import floored_inverse, ridged_solve
from torchic.solvers.newton import Objective, Proposal, maximise, newton_proposal
from torchic.solvers.outcome import CONVERGED, STALLED, Outcome

# A standardised covariate beyond this is in other units than the rest of its column.
FAR_OUT = 100.0


class PairObjective(Objective):
    """One of the sums of csrc/pairs.h, in (intercept, coefficients).

    The intercept is gamma_0 for the selection model, where it enters the earlier row's score alone,
    and log(beta_2) under finite follow-up. The unbounded objective has none.
    """

    def __init__(self, pairs: Pairs, kind: int, gamma: Tensor | None = None) -> None:
        self.pairs, self.kind, self.gamma = pairs, kind, gamma
        self.columns = slice(int(kind == UNBOUNDED), None)
        # Which columns of the design enter the score of the later, and of the earlier row.
        ones = pairs.design.new_ones(pairs.design.shape[1])
        self.masks = pad(ones[1:], (1, 0), value=float(kind != SELECTION)), ones

    def sums(self, point: Tensor, as_later: bool, odds_weighted: bool = False) -> PairSums:
        if self.kind == SELECTION:
            scores = self.pairs.scores(None, point)
        else:
            scores = self.pairs.scores(
                matmul(self.pairs.design[:, self.columns], point), self.gamma
            )
        return self.pairs.sums(self.kind, scores, as_later, odds_weighted)

    def expand(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value, the negative Hessian, and [n, P] the summed gradient of each row's pairs."""
        weights, design, roles = self.pairs.weights, self.pairs.design, (True, False)
        sums = [self.sums(point, as_later) for as_later in roles]
        hessian, scores = design.new_zeros(design.shape[1:] * 2), torch.zeros_like(design)
        for own, other, part in zip(self.masks, self.masks[::-1], sums, strict=True):
            x = design * own
            hessian -= matmul(x.T * weights, part.own_twice[:, None] * x + part.mixed * other)
            scores += part.own[:, :1] * x + part.other * other
        return (
            matmul(weights, sums[0].value),
            hessian[self.columns, self.columns],
            scores[:, self.columns],
        )

    def propose(self, point: Tensor, effort: int) -> Proposal:
        value, hessian, scores = self.expand(point[0])
        gradient = matmul(self.pairs.weights[None], scores) / 2  # each pair is in two rows' sums
        return newton_proposal(value[None], point, gradient, ridged_solve(hessian[None], gradient))

    def selection_sensitivity(self, point: Tensor) -> Tensor:
        """The gradient's derivative in gamma, through the weights 1 / pi."""
        weights, design = self.pairs.weights, self.pairs.design
        later, earlier = (self.sums(point, as_later, True).own for as_later in (True, False))
        centred = pad(design[:, 1:], (1, 0))
        # z = (1, x_j - x_i), summed over partners from either side.
        by_row = (
            later - later[:, :1] * centred + earlier[:, :1] * design - pad(earlier[:, 1:], (1, 0))
        )
        return -matmul(design[:, self.columns].T * weights, by_row)


class InBasis(Objective):
    """A pair objective at the points ``basis`` @ u, with steps measured in u."""

    def __init__(self, objective: PairObjective, basis: Tensor) -> None:
        self.objective = objective
        self.basis = basis

    def propose(self, point: Tensor, effort: int) -> Proposal:
        value, hessian, scores = self.objective.expand(self.basis @ point[0])
        gradient = matmul(self.objective.pairs.weights[None], scores) @ self.basis / 2
        step = ridged_solve((self.basis.T @ hessian @ self.basis)[None], gradient)
        return newton_proposal(value[None], point, gradient, step)


def _fit_selection(
    selection: PairObjective, start: Tensor, weight: Tensor
) -> tuple[Tensor, Outcome]:
    """Rows too far out to bear on the coefficients still bear on gamma, and may set its scale."""
    z = selection.pairs.design[:, 1:]
    if z.abs().max() > FAR_OUT:
        _, spreads, axes = torch.linalg.svd((z - z.mean(0)) / len(z) ** 0.5, full_matrices=False)
        basis = torch.block_diag(z.new_ones(1, 1), axes.T / spreads)
        point, outcome = maximise(InBasis(selection, basis), start, weight)
        if outcome.status != STALLED:
            return point @ basis.T, outcome
    return maximise(selection, start, weight)


class HellerFit(NamedTuple):
    coef: Tensor
    gamma: Tensor | None  # None where every candidate pair is ordered
    log_beta2: float
    hessian: Tensor  # negative, in the coefficients, per ordered pair
    influence: Tensor  # [n, p], in the order of the rows as given
    outcome: Outcome


def count_pairs(pairs: Pairs) -> tuple[float, float]:
    """The weight of the candidate pairs, and of the ordered ones."""
    sums = pairs.sums(SELECTION, pairs.scores(), True)
    return float(matmul(pairs.weights, sums.candidates)), float(matmul(pairs.weights, sums.ordered))


def _finite_root(
    objective: PairObjective, coef: Tensor, weight: Tensor
) -> tuple[Tensor, Outcome] | None:
    """The best maximum at a finite beta_2, sought from each peak of a scan along it."""
    eta = matmul(objective.pairs.design[:, 1:], coef) + objective.pairs.offset
    grid = torch.linspace(-float(eta.max()) - 1, 2.5 - float(eta.min()), 16, dtype=coef.dtype)
    points = torch.cat([grid[:, None], coef.expand(len(grid), -1)], 1)
    values = torch.stack(
        [matmul(objective.pairs.weights, objective.sums(p, True).value) for p in points]
    )
    around = pad(values, (1, 1), value=-math.inf)
    peaks = points[(values > around[:-2]) & (values >= around[2:])]
    roots = [maximise(objective, start[None], weight) for start in peaks]
    roots = [
        (point, outcome)
        for point, outcome in roots
        if outcome.status == CONVERGED
        and torch.linalg.eigvalsh(objective.expand(point[0])[1])[0] > 1e-10 * weight
    ]
    return max(roots, key=lambda root: float(root[1].log_likelihood), default=None)


def fit_heller(
    pairs: Pairs, candidates: float, ordered: float, finite_follow_up: bool
) -> HellerFit:
    """Solves (7), then (8), for covariates of unit variance."""
    p, weight = pairs.design.shape[1] - 1, pairs.weights.new_tensor([ordered])
    gamma, selection = None, PairObjective(pairs, SELECTION)
    unfinished = torch.tensor([False])
    if candidates - ordered > 1e-13 * candidates:
        # Some of gamma may run off, where a kind of pair is always ordered; pi is then simply 1.
        start = pad(weight.new_tensor([[math.log(ordered / (candidates - ordered))]]), (0, p))
        (gamma,), selection_outcome = _fit_selection(selection, start, weight)
        unfinished = selection_outcome.status == STALLED
    objective = PairObjective(pairs, UNBOUNDED, gamma)
    point, outcome = maximise(objective, weight.new_zeros(1, p), weight)
    if finite_follow_up:
        bounded = PairObjective(pairs, BOUNDED, gamma)
        if root := _finite_root(bounded, point[0], weight):
            objective, (point, outcome) = bounded, root
    outcome = outcome._replace(status=outcome.status.masked_fill(unfinished, STALLED))

    # The covariance U^-1 V U^-T over (beta, gamma) is the sum of squares of these influences.
    _, hessian, scores = objective.expand(point[0])
    if gamma is not None:
        _, selection_hessian, selection_scores = selection.expand(gamma)
        response = (
            floored_inverse(selection_hessian, 1e-13 * ordered)
            @ objective.selection_sensitivity(point[0]).T
        )
        scores = scores + matmul(selection_scores, response)
    influence = matmul(scores, floored_inverse(hessian, 1e-15 * ordered))
    log_beta2 = float(point[0, 0]) if objective.kind == BOUNDED else math.inf
    in_given_order = influence[pairs.order.argsort(), -p:]
    return HellerFit(
        point[0, -p:], gamma, log_beta2, hessian[-p:, -p:] / ordered, in_given_order, outcome
    )
