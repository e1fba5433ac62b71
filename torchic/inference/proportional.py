"""Whether hazards are proportional: a score test, and the effects period by period.

Both use a step baseline on the fit's rows, whatever baseline the fit itself has.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchic.errors import DataError
from torchic.follow_up import cut_episodes, last_finite_bounds
from torchic.inference.probes import with_entry
from torchic.inference.sandwich import sandwich
from torchic.inference.wald import wald_statistic
from torchic.kernels.links import HAZARDS
from torchic.paths import Paths
from torchic.rows import Rows, Subjects
from torchic.solvers.episodes.problem import EpisodeProblem, EpisodeSolution
from torchic.solvers.standardise import RedundantColumns

# With less of its variance left once the coefficients are allowed for, a trend cannot be tested.
LEAST_VARIANCE_LEFT = 1e-8


def _event_ranks(rows: Rows, times: Tensor) -> Tensor:
    """The weighted mid-rank of each time among the events' upper bounds."""
    ends, order = rows.right.sort()
    weight_below = pad(rows.frequencies[order].cumsum(0), (1, 0))
    before = weight_below[torch.searchsorted(ends, times)]
    up_to = weight_below[torch.searchsorted(ends, times, right=True)]
    return (before + up_to) / 2


TIME_TRANSFORMS: dict[str, Callable[[Rows, Tensor], Tensor]] = {
    "rank": _event_ranks,
    "log": lambda rows, times: times.log(),
    "identity": lambda rows, times: times,
}


class StepHazards:
    """The proportional hazards fit with a step baseline, in a form that can read time."""

    def __init__(self, rows: Rows, n_strata: int, closed: str, robust: bool) -> None:
        self.rows = with_entry(rows)
        self.n_strata = n_strata
        self.closed = closed
        self.robust = robust
        self.problem = EpisodeProblem(self.rows, n_strata, HAZARDS, closed)
        self.solution = self.problem.solve(None, None, "auto")
        if not self.solution.converged:
            message = self.problem.convergence(self.solution).message
            raise DataError(f"This check needs the fit with a step baseline. {message}")
        self.has_jump = self.problem.grid.jumps(self.solution.fits.levels[0]) > 0
        self.times = self.problem.timeline.upper[self.has_jump].unique()
        if len(self.times) < 2:
            raise DataError("The data place events at under two times, so they show no trend.")

    def trend_statistics(self, time_transform: str) -> Tensor:
        """[p + 1]: of gamma = 0 in beta + gamma g(t), for each coefficient and then for all.

        NaN where the data say nothing of a trend.
        """
        g = TIME_TRANSFORMS[time_transform](self.rows, self.problem.timeline.upper)
        used = g[self.has_jump]
        if not used.isfinite().all():
            raise DataError("time_transform='log' needs positive times; use 'rank'.")
        scores = self.problem.scores(self.solution, ((g - used.mean()) / used.std())[None])
        to_x = self.problem.standard.inverse
        p = len(to_x)
        coef_information, mixed = scores.information[:p].split(p, 1)
        projection = torch.cat([-torch.linalg.solve(coef_information, mixed), torch.eye(p).to(g)])
        by_subject = scores.by_subject @ projection @ to_x
        observed = to_x.T @ projection.T @ scores.information @ projection @ to_x

        weights = self.rows.frequencies
        score = weights @ by_subject
        empirical = self._spread(by_subject)
        whole = self._spread(scores.by_subject[:, p:] @ to_x).diagonal()
        whole = whole + self._spread(scores.by_subject[:, :p] @ to_x).diagonal()
        is_testable = empirical.diagonal() > LEAST_VARIANCE_LEFT * whole
        variances = [empirical] if self.robust else [empirical, observed]
        statistics = []
        for tested in [*([j] for j in range(p)), list(range(p))]:
            found = [wald_statistic(score[tested], v[tested][:, tested]) for v in variances]
            least = min((value for value in found if value >= 0), default=math.nan)
            statistics.append(least if is_testable[tested].all() else math.nan)
        return self._shrinkage() * score.new_tensor(statistics)

    def _spread(self, by_subject: Tensor) -> Tensor:
        """The variance of the weighted sum of the rows of ``by_subject``, from their squares."""
        weights = self.rows.frequencies
        return sandwich(by_subject, weights if self.robust else weights.sqrt(), self.rows.cluster)

    def _shrinkage(self) -> float:
        """(n - K) / (n + K), Akaike's allowance for K fitted jumps in a variance from n subjects.

        A jump at an exact time does not count, since Cox's score needs no such allowance.
        """
        timeline = self.problem.timeline
        n_jumps = int((self.has_jump & (timeline.lower < timeline.upper)).sum())
        n = len(self.rows) if self.robust else max(len(self.rows), self.problem.total_weight)
        return (n - n_jumps) / (n + n_jumps)

    def period_ends(self, n_periods: int) -> Tensor:
        """The times between periods that have about as many events each, and at least one jump."""
        ranks = _event_ranks(self.rows, self.times)
        marks = torch.arange(1, n_periods) / n_periods * ranks[-1]
        return self.times[torch.searchsorted(ranks, marks).clamp(max=len(self.times) - 2)].unique()

    def by_period(self, j: int, cuts: Tensor) -> "PeriodEffects":
        """Coefficient ``j`` between each two ``cuts``, with the others kept constant."""
        rows, periods = _with_effect_by_period(self.rows, j, cuts)
        nothing = cuts.new_full([len(cuts) + 1], math.nan)
        try:
            problem = EpisodeProblem(rows, self.n_strata, HAZARDS, self.closed)
        except RedundantColumns:
            return PeriodEffects(nothing, nothing)
        solution = problem.solve(None, None, "auto")
        if not solution.converged:
            return PeriodEffects(nothing, nothing)
        coef = problem.coefficients(solution)[0][0]
        errors = self._covariance(problem, solution).diagonal().sqrt()
        return PeriodEffects(
            nothing.index_copy(0, periods, coef[: len(periods)]),
            nothing.index_copy(0, periods, errors[: len(periods)]),
        )

    def _covariance(self, problem: EpisodeProblem, solution: EpisodeSolution) -> Tensor:
        return (
            self._spread(problem.influence(solution))
            if self.robust
            else problem.covariance(solution)
        )


class PeriodEffects(NamedTuple):
    """NaN for a period in which the covariate does not vary, and for all if there is no maximum."""

    coef: Tensor
    error: Tensor


def _with_effect_by_period(rows: Rows, j: int, cuts: Tensor) -> tuple[Rows, Tensor]:
    """Column ``j`` becomes the first few: one for each period in which it varies. Also those
    periods' numbers."""
    assert rows.entry is not None
    paths = rows.subjects.as_paths(rows.entry)
    stop = paths.start.roll(-1).index_copy(0, paths.last, last_finite_bounds(rows.left, rows.right))
    pieces = cut_episodes(paths.start, stop, cuts, width=paths.x.shape[1] + len(cuts))
    x = paths.x[pieces.source]
    within = one_hot(pieces.period, len(cuts) + 1).bool()
    column = x[:, j, None]
    varies = column.where(within, -math.inf).amax(0) > column.where(within, math.inf).amin(0)
    others = [k for k in range(x.shape[1]) if k != j]
    x = torch.cat([((column - column.mean()) * within)[:, varies], x[:, others]], 1)
    offset = None if paths.offset is None else paths.offset[pieces.source]
    paths = Paths.of(len(rows), paths.subject[pieces.source], pieces.start, x, offset)
    subjects = Subjects.along(paths, rows.subjects.strata)
    names = replace(rows.names, columns=None)
    return replace(rows, subjects=subjects, names=names), varies.nonzero()[:, 0]
