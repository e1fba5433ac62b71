"""Heller's (2011) estimator: the selection model of equation (7), then the coefficients of (8)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.kernels.native import matmul
from torchic.kernels.pairs import PairLoss, Pairs, Role
from torchic.solvers.linear_algebra import floored_inverse
from torchic.solvers.newton import Objective, maximise
from torchic.solvers.outcome import CONVERGED, STALLED, Outcome
from torchic.solvers.pairwise.objective import Expansion, InBasis, PairObjective

# A standardised covariate beyond this is in other units than the rest of its column.
FAR_OUT = 100.0
SCAN_POINTS = 16  # of log(beta_2), in the search for a finite root


class PairCounts(NamedTuple):
    """Total weights of pairs."""

    candidates: float
    ordered: float


class Root(NamedTuple):
    point: Tensor  # [P]
    outcome: Outcome


class HellerFit(NamedTuple):
    coef: Tensor  # [p]
    gamma: Tensor | None  # [1 + p]; None where every candidate pair is ordered
    log_beta2: float
    information: Tensor  # [p, p]: the negative Hessian in the coefficients, per ordered pair
    influence: Tensor  # [n, p], in the order of the rows as given
    outcome: Outcome


def count_pairs(pairs: Pairs) -> PairCounts:
    sums = pairs.sums(PairLoss.SELECTION, pairs.scores(), Role.LATER)
    return PairCounts(
        candidates=float(matmul(pairs.weights, sums.candidates)),
        ordered=float(matmul(pairs.weights, sums.ordered)),
    )


def fit_heller(pairs: Pairs, counts: PairCounts, finite_follow_up: bool) -> HellerFit:
    """Solves (7), then (8), for covariates of unit variance."""
    p = pairs.design.shape[1] - 1
    selection = _fit_selection(pairs, counts)
    gamma = None if selection is None else selection.point

    objective = PairObjective(pairs, PairLoss.UNBOUNDED, gamma)
    root = _solve(objective, pairs.weights.new_zeros(p), counts)
    log_beta2 = math.inf
    if finite_follow_up:
        bounded = PairObjective(pairs, PairLoss.BOUNDED, gamma)
        finite = _finite_root(bounded, root.point, counts)
        if finite is not None:
            objective = bounded
            root = finite
            log_beta2 = float(finite.point[0])

    outcome = root.outcome
    if selection is not None and selection.outcome.status == STALLED:
        outcome = outcome._replace(status=selection.outcome.status)

    expansion = objective.expand(root.point)
    influence = _influence(objective, root.point, expansion, counts)
    return HellerFit(
        coef=root.point[-p:],
        gamma=gamma,
        log_beta2=log_beta2,
        information=expansion.information[-p:, -p:] / counts.ordered,
        influence=pairs.in_given_order(influence[:, -p:]),
        outcome=outcome,
    )


def _solve(objective: Objective, start: Tensor, counts: PairCounts) -> Root:
    points, outcome = maximise(objective, start[None], start.new_tensor([counts.ordered]))
    return Root(points[0], outcome)


def _fit_selection(pairs: Pairs, counts: PairCounts) -> Root | None:
    """gamma, from equation (7); None if every candidate pair is ordered.

    Some of gamma may run off, where a kind of pair is always ordered; pi is then simply 1.
    """
    unordered = counts.candidates - counts.ordered
    if not unordered > 1e-13 * counts.candidates:
        return None
    objective = PairObjective(pairs, PairLoss.SELECTION)
    start = pairs.weights.new_zeros(pairs.design.shape[1])
    start[0] = math.log(counts.ordered / unordered)

    # Rows too far out to bear on the coefficients still bear on gamma, and may set its scale.
    z = pairs.design[:, 1:]
    if z.abs().max() > FAR_OUT:
        deviations = (z - z.mean(0)) / len(z) ** 0.5
        _, spreads, axes = torch.linalg.svd(deviations, full_matrices=False)
        basis = torch.block_diag(z.new_ones(1, 1), axes.T / spreads)
        root = _solve(InBasis(objective, basis), start, counts)
        if root.outcome.status != STALLED:
            return Root(root.point @ basis.T, root.outcome)
    return _solve(objective, start, counts)


def _finite_root(objective: PairObjective, coef: Tensor, counts: PairCounts) -> Root | None:
    """The best maximum at a finite beta_2, sought from each peak of a scan along it at ``coef``."""
    pairs = objective.pairs
    eta = matmul(pairs.design[:, 1:], coef) + pairs.offset
    lowest = -float(eta.max()) - 1
    highest = 2.5 - float(eta.min())
    log_beta2 = torch.linspace(lowest, highest, SCAN_POINTS, dtype=coef.dtype)
    points = torch.cat([log_beta2[:, None], coef.expand(SCAN_POINTS, -1)], 1)

    values = torch.stack([objective.value(point) for point in points])
    around = pad(values, (1, 1), value=-math.inf)
    is_peak = (values > around[:-2]) & (values >= around[2:])

    def is_maximum(root: Root) -> bool:
        if root.outcome.status != CONVERGED:
            return False
        information = objective.expand(root.point).information
        return bool(torch.linalg.eigvalsh(information)[0] > 1e-10 * counts.ordered)

    roots = [_solve(objective, start, counts) for start in points[is_peak]]
    maxima = [root for root in roots if is_maximum(root)]
    return max(maxima, key=lambda root: float(root.outcome.log_likelihood), default=None)


def _influence(
    objective: PairObjective, point: Tensor, expansion: Expansion, counts: PairCounts
) -> Tensor:
    """[n, P]: the rows' influences, which allow for the estimation of gamma.

    The paper's covariance U^-1 V U^-T over (beta, gamma) is the sum of their squares.
    """
    scores = expansion.row_scores
    if objective.gamma is not None:
        selection = PairObjective(objective.pairs, PairLoss.SELECTION).expand(objective.gamma)
        inverse = floored_inverse(selection.information, 1e-13 * counts.ordered)
        response = inverse @ objective.selection_sensitivity(point).T
        scores = scores + matmul(selection.row_scores, response)
    return matmul(scores, floored_inverse(expansion.information, 1e-15 * counts.ordered))
