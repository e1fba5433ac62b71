"""Weighted fits of the NPMLE of cumulative incidence."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.kernels.segments import take
from torchic.rows import Rows
from torchic.solvers.incidence.objective import IncidenceObjective
from torchic.solvers.incidence.support import Support
from torchic.solvers.newton import maximise
from torchic.solvers.outcome import Outcome
from torchic.solvers.problem import Problem
from torchic.solvers.results import BatchFit
from torchic.solvers.solution import Solution

EM_STEPS = 3
EVEN_SHARE = 1e-3  # of a warm start's mass is spread evenly, so that every row is possible


@dataclass(frozen=True)
class IncidenceBatchFit(BatchFit):
    """B fits, whose ``baseline`` [B, m] holds the masses of the intervals (lower, upper].

    Cause k owns those from ``bounds[k]`` up to ``bounds[k + 1]``. Mass whose upper end is infinite
    lies beyond the follow-up, and its cause means nothing.
    """

    lower: Tensor
    upper: Tensor
    bounds: Tensor

    def incidence(self, times: Tensor) -> Tensor:
        """[B, K, T]."""
        cause = torch.repeat_interleave(self.bounds.diff())
        return incidence_at(times, self.baseline, self.upper, cause, len(self.bounds) - 1)


def incidence_at(
    times: Tensor, masses: Tensor, ends: Tensor, cause: Tensor, n_causes: int
) -> Tensor:
    """[..., K, T]: each cause's total of the ``masses`` [..., m] whose finite ``ends`` [m] are
    no later than ``times`` [T]. Within a cause, the ends are in order."""
    curves = []
    for k in range(n_causes):
        own = ((cause == k) & (ends < math.inf)).nonzero().squeeze(1)
        passed = torch.searchsorted(ends[own], times.contiguous(), right=True)
        curves.append(take(pad(take(masses, own).cumsum(-1), (1, 0)), passed))
    return torch.stack(curves, -2)


@dataclass(frozen=True)
class IncidenceSolution(Solution):
    levels: Tensor  # [B, m + 1]
    masses: Tensor  # [B, m]


class IncidenceProblem(Problem[IncidenceSolution]):
    def __init__(self, rows: Rows, n_causes: int, closed: str) -> None:
        super().__init__(rows, 1)
        self.support = Support.of(rows, n_causes, closed)
        self.cells_per_row = 4 * n_causes

    def is_native(self, backend: str) -> bool:
        if backend == "native":
            raise ValueError("This model has no C++ kernel; use backend='auto' or 'torch'.")
        super().is_native(backend)
        return False

    def solve(
        self, weights: Tensor | None, start: IncidenceSolution | None, backend: str
    ) -> IncidenceSolution:
        if weights is None:
            weights = self.rows.frequencies.unsqueeze(0)
        merged = self.support.merged(weights)
        total = merged.sum(1)
        size = len(self.support.upper) + 1
        levels = torch.linspace(0, 1, size, dtype=total.dtype, device=total.device)
        if start is not None:
            levels = torch.lerp(start.levels, levels, EVEN_SHARE)
        objective = IncidenceObjective(self.support.runs, merged)
        with torch.inference_mode():  # which makes each small operation cheaper
            levels = levels.expand(len(total), -1)
            for _ in range(EM_STEPS):
                levels = objective.mend(levels)
            levels, outcome = maximise(objective, levels, total)
        no_coef = total.new_zeros(len(total), 0)
        return IncidenceSolution(
            outcome=Outcome(*(part.clone() for part in outcome)),
            z_coef=no_coef,
            centre=no_coef,
            information=total.new_zeros(len(total), 0, 0),
            identifiability=torch.full_like(total, math.inf).where(total > 0, 0.0),
            levels=levels.clone(),
            masses=self.support.masses(levels.clone(), merged),
        )

    def batch(self, solution: IncidenceSolution) -> IncidenceBatchFit:
        support = self.support
        fields = self.batch_fields(solution, baseline=solution.masses)
        return IncidenceBatchFit(
            **fields, lower=support.lower, upper=support.upper, bounds=support.bounds
        )

    def covariance(self, solution: IncidenceSolution) -> Tensor:
        return solution.information[0]
