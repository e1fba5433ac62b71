"""Likelihood-ratio limits for coefficients, by refits in which one of them is held."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import torch
from scipy.optimize import brentq
from torch import Tensor

from torchic.errors import warn
from torchic.models import Parametric, SurvivalModel
from torchic.progress import track
from torchic.rows import Rows
from torchic.solvers.outcome import STALLED, Outcome
from torchic.solvers.parametric.checks import kinds_of_censoring
from torchic.solvers.smooth.problem import SmoothProblem

# The search for a limit doubles its step this often before it takes the limit to be infinite.
DOUBLINGS = 8
# A fit that is this much below its maximum has missed it.
MISSED = 1e-3

# The fit in which coefficient j has a given value.
Refit = Callable[[int, float], Outcome]


class _NoRefit(Exception):
    """A refit stalled, so the profile is unknown there."""


@torch.no_grad()
def profile_limits(model: SurvivalModel, rows: Rows, z: float) -> Tensor:
    """[p, 2]: where each coefficient's profile deviance is z^2, for ``model`` fitted to ``rows``.

    A limit is infinite where the deviance never gets there, and NaN where a refit fails.
    """
    limits = rows.left.new_empty(model.n_features, 2)
    refit = _refits(model, rows)
    concave = _concave_stand_in(model, rows)
    for j in track(range(model.n_features), "Profiles", unit="coefficients"):
        for side, direction in enumerate((-1.0, 1.0)):
            if concave and math.isinf(_limit(*concave, _refits(*concave), j, direction, z)):
                limits[j, side] = direction * math.inf
            else:
                limits[j, side] = _limit(model, rows, refit, j, direction, z)
    if limits.isnan().any():
        warn("Some refits of the profile likelihood found no maximum; those limits are NaN.")
    return limits


def _concave_stand_in(model: SurvivalModel, rows: Rows) -> tuple[SurvivalModel, Rows] | None:
    """Under separation, a family that its link does not preserve has a profile that falls again,
    for its shape's sake and not the data's. The exponential fit to the kinds of censoring does not.
    """
    if not isinstance(model, Parametric) or model.convergence is None:
        return None
    if rows.subjects.paths is not None:
        return None
    if model.convergence.converged or not 0 < model.n_features == model.form.n_eta:
        return None
    link = "ph" if model.link == "ph" else "aft"  # which has the sign of the odds of survival
    stand_in = Parametric(model.n_features, "exponential", link, model.n_strata)
    kinds = kinds_of_censoring(rows)
    problem = stand_in.problem(kinds)
    solution = problem.solve(None, None, "auto")
    stand_in.coef.copy_(problem.coefficients(solution)[0][0])
    stand_in.covariance = problem.covariance(solution)
    stand_in.log_likelihood = float(solution.outcome.log_likelihood)
    return stand_in, kinds


def _refits(model: SurvivalModel, rows: Rows) -> Refit:
    problem = model.problem(rows)
    if isinstance(problem, SmoothProblem):
        return problem.profile
    return partial(_held_in_offset, model, rows)


def _limit(
    model: SurvivalModel, rows: Rows, refit: Refit, j: int, direction: float, z: float
) -> float:
    assert model.covariance is not None and model.log_likelihood is not None
    estimate, maximum = float(model.coef[j]), model.log_likelihood

    @cache
    def excess(distance: float) -> float:
        """The root of the deviance, which is nearly linear in the distance, less z."""
        if distance == 0:
            return -z
        outcome = refit(j, estimate + direction * distance)
        # A stalled fit's own estimate of what is left to gain says whether its value will do.
        if outcome.status == STALLED and not outcome.gap < MISSED:
            raise _NoRefit
        deviance = 2 * (maximum - float(outcome.log_likelihood))
        if deviance < -MISSED and model.convergence is not None and model.convergence.converged:
            raise _NoRefit
        return math.sqrt(max(deviance, 0.0)) - z

    # Under separation the standard error is vast, and the covariate's spread sets the scale.
    wald = z * float(model.covariance[j, j].sqrt())
    natural = max(1 / float(rows.subjects.by_episode.x[:, j].std()), abs(estimate) / 4)
    near, far = 0.0, wald if 0 < wald < 4 * natural else natural
    try:
        for _ in range(DOUBLINGS):
            if excess(far) > 0:
                return estimate + direction * brentq(excess, near, far, xtol=1e-8 * far)
            if excess(far) < 0.01 - z and far > 2 * natural:  # level, and far from the estimate
                break
            near, far = far, 2 * far
    except _NoRefit:
        return math.nan
    return direction * math.inf


def _held_in_offset(model: SurvivalModel, rows: Rows, j: int, value: float) -> Outcome:
    x = rows.subjects.by_episode.x
    offset = rows.subjects.by_episode.offset
    mean = (rows.frequencies * rows.subjects.x[:, j]).sum() / rows.frequencies.sum()
    held = value * (x[:, j] - mean)
    others = [k for k in range(model.n_features) if k != j]
    subjects = rows.subjects.with_predictors(
        x[:, others], held if offset is None else held + offset
    )
    names = replace(rows.names, columns=[rows.names.column(k) for k in others])
    problem = model.problem(replace(rows, subjects=subjects, names=names))
    return problem.solve(None, None, "auto").outcome
