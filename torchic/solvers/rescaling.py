"""A second try for a fit that failed, in the units of the rows that carry its information.

Doses over decades, or one far outlier, give a covariate a spread and a mean that say nothing of the
rows which decide its coefficient. Steps, stopping rules and tests of singularity are then all in
the wrong units. Such rows are the ones that the fit predicts perfectly, so they are set aside, and
the rest are standardised and fitted alone.

That also tells this case from separation. A row can only lower the likelihood, so if the rest have
a maximum, all the rows have one. Under separation the rest have none, or lose a covariate.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torchic.solvers.solution import Solution, better
from torchic.solvers.standardise import RedundantColumns

if TYPE_CHECKING:
    from torchic.solvers.problem import Problem

# A row whose probability is within this of 1 is predicted perfectly.
PERFECT = 1e-5
# And within this, it has no bearing on a maximum at all.
IDLE = 1e-13
# Each round sets aside the rows in the top three or so decades of a covariate.
MAX_ROUNDS = 12


@dataclass(frozen=True)
class Fit:
    """A single solution, and the problem in whose coordinates it stands."""

    problem: "Problem"
    solution: Solution
    causes: list[str] = field(default_factory=list)  # of a failure, where they are known


def _without_perfect_rows(fit: Fit, tolerance: float, backend: str) -> Fit:
    """Stays with the problem of ``fit`` if no row, or a whole covariate, would go."""
    weights = fit.problem.rows.frequencies
    perfect = fit.problem.row_values(fit.solution).abs() < tolerance
    if not (perfect & (weights > 0)).any():
        return fit
    try:
        rest = fit.problem.reweighted(weights * ~perfect)
    except RedundantColumns as lost:
        return Fit(fit.problem, fit.solution, fit.problem.causes(fit.solution, lost.columns))
    return Fit(rest, rest.attempt(None, None, backend))


def informative_fit(first: Fit, backend: str) -> Fit:
    """The fit to the rows that are not predicted perfectly."""
    fit = first
    for _ in range(MAX_ROUNDS):
        rest = _without_perfect_rows(fit, PERFECT, backend)
        if rest.problem is fit.problem:
            return rest
        if rest.solution.converged:  # perhaps narrowly, with far rows still among them
            core = _without_perfect_rows(rest, IDLE, backend)
            return core if core.solution.converged else rest
        fit = rest
    return fit


def rescaled(first: Fit, backend: str) -> Fit:
    """The fit to all rows, in the units of those that carry information."""
    rest = informative_fit(first, backend)
    if rest.problem is first.problem:
        return rest
    if first.problem.absorbs_shifts:
        return _at_informative_mean(first, rest, backend)
    return first.problem.off_centre(first, rest, backend)


def _from_either_start(problem: "Problem", start: Solution, backend: str) -> Solution:
    """A row that was set aside may be impossible at ``start``."""
    warm = problem.attempt(None, start, backend)
    return warm if warm.converged else better(warm, problem.attempt(None, None, backend))


def _at_informative_mean(first: Fit, rest: Fit, backend: str) -> Fit:
    """The model does not depend on its centre, so it is solved where that is well conditioned."""
    near = first.problem.in_units(rest.problem.standard)
    solution = _from_either_start(near, rest.solution, backend)
    if not rest.solution.converged:
        causes = rest.causes or rest.problem.causes(rest.solution)
        return Fit(near, solution.rejected(), causes)
    if not solution.converged:
        return Fit(near, solution)
    home = near.in_units(near.standard.centred_at(first.problem.standard.mean))
    moved = home.moved(solution, near.standard, backend)
    if home.keeps_centre or home.can_report(moved, near.standard):
        return Fit(home, moved)
    return Fit(near, solution)
