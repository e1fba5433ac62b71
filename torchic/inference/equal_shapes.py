"""The stratified Weibull model with one shape for all strata, for the test of equal shapes."""

import torch
from torch import Tensor

from torchic.errors import warn
from torchic.solvers.hessian import BlockHessian, newton_proposal
from torchic.solvers.newton import Objective, Proposal, maximise
from torchic.solvers.outcome import CONVERGED
from torchic.solvers.parametric.problem import ParametricProblem
from torchic.solvers.problem import Solution


class _EqualShapes(Objective):
    """Points are [each stratum's mu, log sigma, gamma]. The shared log sigma joins the coefficients
    in the arrow's corner, so the cost stays linear in the number of strata."""

    def __init__(self, problem: ParametricProblem) -> None:
        self.problem = problem

    def propose(self, point: Tensor, effort: int) -> Proposal:
        problem, strata = self.problem, self.problem.n_strata
        mu, log_sigma, gamma = point[0, :strata], point[0, strata], point[0, strata + 1 :]
        full = torch.cat([torch.stack([mu, log_sigma.expand(strata)], 1).flatten(), gamma])[None]
        weights, centre, _ = problem.weighting(None)
        _, slopes, *parts, table = problem.run_kernel(problem.scaled, weights, centre, full, False)
        units = problem.units(full)
        hessian = BlockHessian(*parts).in_units(units)
        (own, coef), (own_units, coef_units) = hessian.split(slopes * units), hessian.split(units)

        shared = torch.cat([hessian.blocks[:, :, 1, 1:], hessian.cross[:, :, 1]], 2).sum(
            1, keepdim=True
        )
        corner = torch.cat([shared, torch.cat([shared[:, :, 1:].mT, hessian.corner], 2)], 1)
        cross = torch.cat([hessian.blocks[:, :, :1, 1:], hessian.cross[:, :, :1]], 3)
        gradient = torch.cat([own[:, :, 0], own[:, :, 1:].sum(1), coef], 1)
        step = BlockHessian(hessian.blocks[:, :, :1, :1], cross, corner).newton_step(gradient)
        units = torch.cat([own_units[:, :, 0], own_units[:, 0, 1:], coef_units], 1)
        return newton_proposal(table[:, 0], point, gradient, step, units)


def equal_shape_log_likelihood(problem: ParametricProblem, full: Solution) -> float:
    own, gamma = full.details.hessian.split(full.details.point)
    start = torch.cat([own[:, :, 0], own[:, :, 1:].amax(1), gamma], 1)
    _, outcome = maximise(_EqualShapes(problem), start, problem.weighting(None)[2])
    if outcome.status != CONVERGED:
        warn("The reduced model, with equal shapes, has no maximum; do not use the test of shapes.")
    return float(outcome.log_likelihood)
