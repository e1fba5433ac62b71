"""Fits of step baselines, on the C++ kernel or on its tensor twin."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.links import Link
from torchic.kernels.native import uses_kernels
from torchic.kernels.segments import distinct_rows, segment_sum
from torchic.kernels.steps import StepStart, fit_steps
from torchic.kernels.turnbull import Ranges
from torchic.solvers.newton import maximise
from torchic.solvers.outcome import Outcome
from torchic.solvers.steps.em import starting_levels
from torchic.solvers.steps.layout import StepLayout
from torchic.solvers.steps.objective import StepObjective
from torchic.solvers.steps.rows import StepRows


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
        enough: float = 0.0,
    ) -> StepFits:
        """One fit for each row of ``weights`` [B, n] and of ``centre`` [B, p].

        Without weights there is one fit. All begin at the first fit in ``start``. They may stop
        once they have less than ``enough`` to gain.
        """
        n, p = self.x.shape
        if centre is None:
            n_fits = 1 if weights is None else len(weights)
            centre = self.x.new_zeros(n_fits, p)
        origin = None if start is None else StepStart(start.levels[0], start.coef[0])

        if not uses_kernels(backend, self.x.device):
            weights = self.x.new_ones(1, n) if weights is None else weights
            return _fit_with_tensors(self, weights, centre, origin, with_adjustment)

        found = fit_steps(
            self.ranges,
            self.link,
            x=self.x,
            centre=centre,
            offset=self.offset,
            weights=weights,
            start=origin,
            with_adjustment=with_adjustment,
            enough=enough,
        )
        outcome = Outcome.from_table(found.outcomes)
        return StepFits(found.levels, found.coef, found.information, found.adjustment, outcome)


def _merge_equal_rows(data: StepData, weights: Tensor) -> tuple[StepData, Tensor]:
    """The distinct rows, and the weight [B, distinct rows] of each one's copies."""
    ranges = data.ranges
    columns = [*data.x.unbind(1), *([] if data.offset is None else [data.offset])]
    label, row = distinct_rows([ranges.first * ranges.m + ranges.last, *columns])
    if len(row) == len(label):
        return data, weights

    merged = replace(
        data,
        ranges=ranges._replace(first=ranges.first[row], last=ranges.last[row]),
        x=data.x[row],
        offset=None if data.offset is None else data.offset[row],
    )
    return merged, segment_sum(weights, label, len(row))


def _fit_with_tensors(
    data: StepData, weights: Tensor, centre: Tensor, start: StepStart | None, with_adjustment: bool
) -> StepFits:
    """The twin of ``fit_steps``, on any device."""
    data, weights = _merge_equal_rows(data, weights)
    first, last, bounds, m = data.ranges
    link = data.link
    stratum = torch.repeat_interleave(bounds.diff(), output_size=m)
    layout = StepLayout(first, last, stratum, weights)
    offset = weights.new_zeros(len(first)) if data.offset is None else data.offset
    rows = StepRows.pack(layout.row_levels(first, last), weights, data.x, centre, offset)
    objective = StepObjective(layout, rows, link)

    if start is None:
        levels = starting_levels(layout, rows, link)
        coef = torch.zeros_like(centre)
        if link.sign > 0:
            # Under proportional hazards, Newton's method comes down from a large hazard slowly.
            levels = levels - offset.max()
    else:
        levels = layout.read(start.levels)
        coef = start.coef.expand_as(centre)

    point, outcome = maximise(objective, torch.cat([levels, coef], 1), objective.total_weight)
    levels, coef = objective.split(point)
    baseline = layout.write(levels, link.bottom, link.top)

    n_fits, p = coef.shape
    information = coef.new_zeros(n_fits, p, p)
    adjustment = coef.new_zeros(n_fits, 0, m)
    if p > 0:
        profile = objective.profile(point)
        information = profile.information
        if with_adjustment:
            by_interval = [layout.write(part, 0, 0) for part in profile.adjustment.unbind(1)]
            adjustment = torch.stack(by_interval, 1)
    return StepFits(baseline, coef, information, adjustment, outcome)
