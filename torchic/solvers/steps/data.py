"""Fits of step baselines, on the C++ kernel or on its tensor twin."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.links import Link
from torchic.kernels.native import uses_kernels
from torchic.kernels.segments import segment_sum
from torchic.kernels.steps import StepStart, fit_steps
from torchic.kernels.turnbull import Ranges
from torchic.solvers.newton import maximise
from torchic.solvers.outcome import Outcome
from torchic.solvers.steps.layout import StepLayout
from torchic.solvers.steps.objective import StepObjective


class StepFits(NamedTuple):
    """B fits on m intervals, with p coefficients."""

    levels: Tensor  # [B, m]: the baseline just above each interval, on the link's scale
    coef: Tensor  # [B, p]
    information: Tensor  # [B, p, p]: on coef, with the levels profiled out
    adjustment: Tensor  # [B, p, m] if asked for: minus the levels' derivative in coef
    outcome: Outcome


@dataclass(frozen=True)
class StepData:
    """The rows of the model P(T <= t | x) = G(level(t) + (x - centre) coef + offset)."""

    ranges: Ranges
    link: Link
    x: Tensor  # [n, p]
    offset: Tensor | None = None  # [n]

    def fit(
        self,
        weights: Tensor | None,
        centre: Tensor | None = None,
        *,
        start: StepFits | None = None,
        backend: str = "auto",
        with_adjustment: bool = False,
    ) -> StepFits:
        """One fit for each row of ``weights`` [B, n] and of ``centre`` [B, p].

        Without weights there is one fit. All begin at the first fit in ``start``.
        """
        n, p = self.x.shape
        if centre is None:
            n_fits = 1 if weights is None else len(weights)
            centre = self.x.new_zeros(n_fits, p)
        origin = None if start is None else StepStart(start.levels[0], start.coef[0])

        if not uses_kernels(backend, self.x.device):
            weights = self.x.new_ones(1, n) if weights is None else weights
            return _fit_with_tensors(self, weights, centre, origin)

        found = fit_steps(
            self.ranges,
            self.link,
            x=self.x,
            centre=centre,
            offset=self.offset,
            weights=weights,
            start=origin,
            with_adjustment=with_adjustment,
        )
        outcome = Outcome.from_table(found.outcomes)
        return StepFits(found.levels, found.coef, found.information, found.adjustment, outcome)


def _merge_equal_rows(data: StepData, weights: Tensor) -> tuple[StepData, Tensor]:
    """The distinct rows, and the weight [B, distinct rows] of each one's copies."""
    ranges = data.ranges
    offset = torch.zeros_like(ranges.first) if data.offset is None else data.offset
    table = torch.column_stack([ranges.first, ranges.last, offset, data.x])
    distinct, row = table.unique(dim=0, return_inverse=True)
    ranges = ranges._replace(first=distinct[:, 0].long(), last=distinct[:, 1].long())
    merged = replace(data, ranges=ranges, offset=distinct[:, 2], x=distinct[:, 3:])
    return merged, segment_sum(weights, row, len(distinct))


def _wide_rows(ranges: Ranges, stratum: Tensor) -> Tensor:
    """The indices of the rows with two finite levels that need not be neighbours."""
    own = stratum[ranges.first]
    left_censored = ranges.first == ranges.bounds[own]
    right_censored = ranges.last + 1 == ranges.bounds[own + 1]
    is_wide = (ranges.last > ranges.first) & ~left_censored & ~right_censored
    return is_wide.nonzero().squeeze(1)


def _fit_with_tensors(
    data: StepData, weights: Tensor, centre: Tensor, start: StepStart | None
) -> StepFits:
    """The twin of ``fit_steps``, on any device."""
    data, weights = _merge_equal_rows(data, weights)
    ranges = data.ranges
    stratum = torch.repeat_interleave(ranges.bounds.diff())
    layout = StepLayout(ranges.first, ranges.last, stratum, weights)
    wide = _wide_rows(ranges, stratum)
    objective = StepObjective(layout, wide, data.link, data.x, centre, data.offset)

    if start is None:
        levels = layout.starting_levels(data.link)
        coef = torch.zeros_like(centre)
        if data.offset is not None and data.link.sign > 0:
            # Under proportional hazards, Newton's method comes down from a large hazard slowly.
            levels = levels - data.offset.max()
    else:
        levels = layout.read(start.levels)
        coef = start.coef.expand_as(centre)

    point, outcome = maximise(objective, torch.cat([levels, coef], 1), layout.weights.sum(1))
    levels, coef = objective.split(point)
    information = objective.information(point) if coef.shape[1] else coef.diag_embed()
    return StepFits(layout.write(levels, data.link), coef, information, coef[:, :0], outcome)
