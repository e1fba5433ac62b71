"""Models with a step baseline."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchic.devices import has_float64
from torchic.distributions.step_paths import StepPathCurves
from torchic.distributions.steps import StepCurves, Steps
from torchic.errors import check_choice
from torchic.inputs import Inputs
from torchic.kernels.links import LINKS, Ends
from torchic.kernels.turnbull import CLOSED
from torchic.models.base import SurvivalModel
from torchic.models.risk_sets import emptied_risk_sets
from torchic.models.step_baseline import StepBaseline
from torchic.paths import Episodes
from torchic.rows import Rows, Subjects
from torchic.solvers.episodes.problem import EpisodeProblem, needs_episodes
from torchic.solvers.steps.problem import StepProblem, TurnbullProblem


def check_step_options(link: str = "ph", closed: str = "right") -> None:
    check_choice("link", link, LINKS)
    check_choice("closed", closed, CLOSED)


class StepModel(SurvivalModel):
    """P(T <= t | x) = G(level(t) + sign * eta), with a level that rises on Turnbull intervals.

    On rows that it was not fitted to, ``forward`` takes each mass to lie at its interval's upper
    end, so a row between masses gets -inf.
    """

    covariance_source: ClassVar = "profile information"

    def __init__(self, n_features: int, link: str, closed: str, n_strata: int) -> None:
        check_step_options(link, closed)
        super().__init__(n_features, n_strata)
        self.link = link
        self.closed = closed
        self.baseline = StepBaseline(n_strata)

    @property
    def masses(self) -> Tensor:
        """The mean subject's probability of each of the baseline's intervals."""
        steps: Steps = self.baseline()
        below = steps.levels_below()
        masses = LINKS[self.link].log_interval(Ends.between(below, steps.levels)).exp()
        return masses.where(below < math.inf, 0.0)

    def _meaning(self) -> dict[str, str]:
        return {"link": self.link, "closed": self.closed}

    # The baseline's times need float64, so on a device without it the rows come to them.

    def checked_rows(self, given: Inputs, dtype: torch.dtype | None = None) -> Rows:
        rows = super().checked_rows(given, dtype).after_entry()
        return rows if has_float64(rows.left.device) else rows.map(Tensor.cpu)

    def _grid(
        self, points: Any, x: Any, offset: Any, strata: Any, episodes: Episodes | None = None
    ) -> tuple[Tensor, Subjects]:
        grid, subjects = super()._grid(points, x, offset, strata, episodes)
        if has_float64(grid.device):
            return grid, subjects
        return grid.cpu(), subjects.map(Tensor.cpu)

    def curves(
        self, subjects: Subjects, within: str = "upper", parameters: Tensor | None = None
    ) -> StepCurves:
        return self.curves_from(subjects, None, within, parameters)

    def curves_from(
        self,
        subjects: Subjects,
        since: Tensor | None,
        within: str = "upper",
        parameters: Tensor | None = None,
    ) -> StepCurves:
        steps = self.baseline(subjects.x.device)
        link = LINKS[self.link]
        eta = self.linear_predictor(subjects.by_episode, parameters)
        paths = subjects.paths if since is None else subjects.as_paths(since)
        if paths is None:
            return StepCurves(steps, link, self.closed, eta, subjects.strata, within)
        return StepPathCurves(steps, link, self.closed, paths, eta, subjects.strata, within, since)

    def row_log_likelihood(self, rows: Rows) -> Tensor:
        curves = self.curves_from(rows.subjects, rows.entry)
        return curves.log_interval(rows.left[:, None], rows.right[:, None])[:, 0]

    def cautions(self, rows: Rows) -> list[str]:
        return [] if rows.entry is None else emptied_risk_sets(self.baseline(), self.link, rows)

    def problem(self, rows: Rows) -> TurnbullProblem | EpisodeProblem:
        kind = EpisodeProblem if needs_episodes(rows, self.closed) else StepProblem
        return kind(rows, self.n_strata, LINKS[self.link], self.closed)

    def _adopt(self, problem: Any, solution: Any) -> None:
        self.baseline.assign(problem.steps(solution), problem.rows.precision)


class NPMLE(StepModel):
    """Turnbull's non-parametric maximum likelihood estimator, fitted by EMICM.

    >>> NPMLE().fit([1.0, 2.0, 0.0], [1.0, 2.0, 2.0], weights=[1, 3, 1]).masses.detach()
    tensor([0.2500, 0.7500], dtype=torch.float64)
    """

    _refused: ClassVar = ("offset", "strata", "episodes")

    def __init__(self, closed: str = "right") -> None:
        # The levels are log odds, which are as exact in one tail as in the other.
        super().__init__(n_features=0, link="po", closed=closed, n_strata=1)

    def options(self) -> dict[str, Any]:
        return {"closed": self.closed}


class SemiParametric(StepModel):
    """Proportional hazards ("ph") or odds ("po") over a step baseline, one for each stratum."""

    _refused: ClassVar = ()

    def __init__(
        self, n_features: int = 0, link: str = "ph", closed: str = "right", n_strata: int = 1
    ) -> None:
        super().__init__(n_features, link, closed, n_strata)

    def options(self) -> dict[str, Any]:
        return {
            "n_features": self.n_features,
            "link": self.link,
            "closed": self.closed,
            "n_strata": self.n_strata,
        }
