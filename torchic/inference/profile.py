"""Likelihood-ratio limits for coefficients, by refits with one of them held in the offset."""

import math
from dataclasses import replace
from functools import cache

import torch
from scipy.optimize import brentq
from torch import Tensor
from tqdm.auto import tqdm

from torchic.errors import warn
from torchic.models import Parametric, SurvivalModel
from torchic.rows import Rows, Subjects
from torchic.solvers.outcome import STALLED
from torchic.solvers.parametric.checks import kinds_of_censoring

# The search for a limit doubles its step this often before it takes the limit to be infinite.
DOUBLINGS = 8
# A fit that is this much below its maximum has missed it.
MISSED = 1e-3


class _NoRefit(Exception):
    """A refit stalled, so the profile is unknown there."""


@torch.no_grad()
def profile_limits(model: SurvivalModel, rows: Rows, z: float) -> Tensor:
    """[p, 2]: where each coefficient's profile deviance is z^2, for ``model`` fitted to ``rows``.

    A limit is infinite where the deviance never gets there, and NaN where a refit fails.
    """
    limits = rows.left.new_empty(model.n_features, 2)
    witness = _separation_witness(model, rows)
    for j in tqdm(range(model.n_features), desc="Profiles", delay=2, leave=False):
        for side, direction in enumerate((-1.0, 1.0)):
            if witness is not None and math.isinf(_limit(*witness, j, direction, z)):
                limits[j, side] = direction * math.inf
            else:
                limits[j, side] = _limit(model, rows, j, direction, z)
    if limits.isnan().any():
        warn("Some refits of the profile likelihood found no maximum; those limits are NaN.")
    return limits


def _separation_witness(model: SurvivalModel, rows: Rows) -> tuple[SurvivalModel, Rows] | None:
    """Under separation, a family that its link does not preserve has a profile that falls again,
    for its shape's sake and not the data's. The exponential fit to the kinds of censoring does not.
    """
    if not isinstance(model, Parametric) or model.convergence is None:
        return None
    if model.convergence.converged or model.n_features == 0:
        return None
    link = "ph" if model.link == "ph" else "aft"  # which has the sign of the odds of survival
    witness = Parametric(model.n_features, "exponential", link, model.n_strata)
    kinds = kinds_of_censoring(rows)
    problem = witness.problem(kinds)
    solution = problem.solve(None, None, "auto")
    witness.coef.copy_(problem.coefficients(solution)[0][0])
    witness.covariance = problem.covariance(solution)
    witness.log_likelihood = float(solution.outcome.log_likelihood)
    return witness, kinds


def _limit(model: SurvivalModel, rows: Rows, j: int, direction: float, z: float) -> float:
    assert model.covariance is not None and model.log_likelihood is not None
    estimate, maximum = float(model.coef[j]), model.log_likelihood

    @cache
    def excess(distance: float) -> float:
        """The root of the deviance, which is nearly linear in the distance, less z."""
        if distance == 0:
            return -z
        deviance = 2 * (maximum - _held(model, rows, j, estimate + direction * distance))
        if deviance < -MISSED and model.convergence is not None and model.convergence.converged:
            raise _NoRefit
        return math.sqrt(max(deviance, 0.0)) - z

    # Under separation the standard error is vast, and the covariate's spread sets the scale.
    wald = z * float(model.covariance[j, j].sqrt())
    natural = max(1 / float(rows.subjects.x[:, j].std()), abs(estimate) / 4)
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


def _held(model: SurvivalModel, rows: Rows, j: int, value: float) -> float:
    """The highest log-likelihood at which coefficient ``j`` is ``value``."""
    x, offset = rows.subjects.x, rows.subjects.offset
    column = x[:, j]
    mean = (rows.frequencies * column).sum() / rows.frequencies.sum()
    held = value * (column - mean)
    others = [k for k in range(model.n_features) if k != j]
    subjects = Subjects(
        x[:, others], held if offset is None else held + offset, rows.subjects.strata
    )
    names = replace(rows.names, columns=[rows.names.column(k) for k in others])
    problem = model.problem(replace(rows, subjects=subjects, names=names))
    outcome = problem.solve(None, None, "auto").outcome
    # A stalled fit's own estimate of what is left to gain says whether its value will do.
    if outcome.status == STALLED and not outcome.gap < MISSED:
        raise _NoRefit
    return float(outcome.log_likelihood)
