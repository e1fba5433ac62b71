"""Fits of step baselines, on the C++ kernel or on its tensor twin."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.links import Link
from torchic.kernels.native import dense, kernels, uses_kernels
from torchic.kernels.segments import segment_sum
from torchic.solvers.newton import maximise
from torchic.solvers.outcome import Outcome
from torchic.solvers.steps.layout import StepLayout
from torchic.solvers.steps.objective import StepObjective


class StepFits(NamedTuple):
    levels: Tensor  # [B, m]: the baseline just above each interval, on the link's scale
    coef: Tensor  # [B, p]
    information: Tensor  # [B, p, p]
    adjustment: Tensor  # [B, p, m] if asked for: minus the levels' derivative in coef
    outcome: Outcome


@dataclass(frozen=True)
class StepData:
    """P(T <= t) = G(level(t) + (x - centre) coef + offset), for rows as ranges of intervals."""

    first: Tensor
    last: Tensor
    bounds: Tensor
    m: int
    link: Link
    x: Tensor
    offset: Tensor | None = None

    def fit(
        self,
        weights: Tensor | None,
        centre: Tensor | None = None,
        *,
        start: StepFits | None = None,
        backend: str = "auto",
        with_adjustment: bool = False,
    ) -> StepFits:
        """One fit for each row of ``weights`` [B, n], from the first fit in ``start``."""
        if centre is None:
            centre = self.x.new_zeros(1 if weights is None else len(weights), self.x.shape[1])
        if not uses_kernels(backend, self.x.device):
            data, weights = self._merged(
                self.x.new_ones(1, len(self.x)) if weights is None else weights
            )
            return data._fit_with_tensors(weights, centre, start)
        levels, coef, information, adjustment, table = kernels.fit_steps(
            *map(dense, (self.first, self.last, self.bounds)),
            self.m,
            *map(dense, (self.x, centre, self.offset, weights)),
            self.link.code,
            *((None, None) if start is None else (start.levels[0], start.coef[0])),
            with_adjustment,
        )
        return StepFits(levels, coef, information, adjustment, Outcome.from_table(table))

    def terms(self, levels: Tensor, eta: Tensor) -> Tensor:
        """[3, n]: each row's log-likelihood, and its derivatives in its lower and upper level.

        A row that the levels make impossible, as one without weight may be, has zeros.
        """
        parts = self.first, self.last, self.bounds, levels, eta
        return kernels.step_terms(*map(dense, parts), self.link.code)

    def _merged(self, weights: Tensor) -> tuple["StepData", Tensor]:
        """With equal rows as one."""
        offset = torch.zeros_like(self.first) if self.offset is None else self.offset
        table, row = torch.column_stack([self.first, self.last, offset, self.x]).unique(
            dim=0, return_inverse=True
        )
        first, last, offset = table[:, 0].long(), table[:, 1].long(), table[:, 2]
        data = replace(self, first=first, last=last, x=table[:, 3:], offset=offset)
        return data, segment_sum(weights, row, len(table))

    def _fit_with_tensors(
        self, weights: Tensor, centre: Tensor, start: StepFits | None
    ) -> StepFits:
        stratum = torch.repeat_interleave(self.bounds.diff())
        censored = (self.first == self.bounds[stratum[self.first]]) | (
            self.last + 1 == self.bounds[stratum[self.first] + 1]
        )
        wide = ((self.last > self.first) & ~censored).nonzero().squeeze(1)
        layout = StepLayout(self.first, self.last, stratum, weights)
        objective = StepObjective(layout, wide, self.link, self.x, centre, self.offset)
        if start is None:
            # Under proportional hazards, Newton's method comes down from a large hazard slowly.
            shift = self.offset.max() if self.offset is not None and self.link.sign > 0 else 0.0
            parts = layout.starting_levels(self.link) - shift, torch.zeros_like(centre)
        else:
            parts = layout.read(start.levels[0]), start.coef[:1].expand_as(centre)
        point, outcome = maximise(objective, torch.cat(parts, 1), layout.weights.sum(1))
        levels, coef = objective.split(point)
        information = objective.information(point) if coef.shape[1] else coef.diag_embed()
        return StepFits(layout.write(levels, self.link), coef, information, coef[:, :0], outcome)
