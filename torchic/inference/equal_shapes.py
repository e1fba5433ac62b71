"""The stratified Weibull model with one shape for all strata, for the test of equal shapes."""

import torch
from torch import Tensor

from torchic.errors import warn
from torchic.solvers.newton import Objective, Proposal, maximise, newton_proposal
from torchic.solvers.outcome import CONVERGED
from torchic.solvers.parametric.information import StratifiedInformation
from torchic.solvers.parametric.problem import ParametricProblem, ParametricSolution


class _EqualShapes(Objective):
    """Points are [each stratum's mu, log sigma, z_coef]. The shared log sigma counts as one more
    coefficient, so the cost stays linear in the number of strata."""

    def __init__(self, problem: ParametricProblem) -> None:
        self.problem = problem

    def propose(self, point: Tensor, effort: int) -> Proposal:
        problem = self.problem
        mu, log_sigma, z_coef = point.split([problem.n_strata, 1, len(problem.transform)], 1)
        baselines = torch.stack([mu, log_sigma.expand_as(mu)], 2)
        full_point = torch.cat([baselines.flatten(1), z_coef], 1)
        full = problem.expand(full_point, problem.weighting(None), "auto")
        full_units = problem.units(full_point)

        slopes, coef_slopes = full.information.split(full.gradient * full_units)
        gradient = torch.cat([slopes[:, :, 0], slopes[:, :, 1:].sum(1), coef_slopes], 1)
        own_units, coef_units = full.information.split(full_units)
        units = torch.cat([own_units[:, :, 0], own_units[:, 0, 1:], coef_units], 1)
        step = _with_one_shape(full.information.in_units(full_units)).newton_step(gradient)
        return newton_proposal(full.value, point, gradient, step, units)


def _with_one_shape(full: StratifiedInformation) -> StratifiedInformation:
    """The rows and columns of the strata's log sigmas are added up, and put before the z_coef."""
    shape_rows = torch.cat([full.baselines[:, :, 1, 1:], full.cross[:, :, 1]], 2)
    shape_row = shape_rows.sum(1, keepdim=True)
    coef_rows = torch.cat([shape_row[:, :, 1:].mT, full.coef], 2)
    return StratifiedInformation(
        baselines=full.baselines[:, :, :1, :1],
        cross=torch.cat([full.baselines[:, :, :1, 1:], full.cross[:, :, :1]], 3),
        coef=torch.cat([shape_row, coef_rows], 1),
    )


def equal_shape_log_likelihood(problem: ParametricProblem, full: ParametricSolution) -> float:
    """The maximum of the reduced model, sought from the ``full`` fit with its widest sigma."""
    mu, log_sigma = full.baselines.unbind(2)
    start = torch.cat([mu, log_sigma.amax(1, keepdim=True), full.z_coef], 1)
    _, outcome = maximise(_EqualShapes(problem), start, problem.weighting(None).total)
    if outcome.status != CONVERGED:
        warn("The reduced model, with equal shapes, has no maximum; do not use the test of shapes.")
    return float(outcome.log_likelihood)
