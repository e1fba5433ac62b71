"""The likelihood of rows whose clock starts at an unknown moment, uniform on a window.

Count time from the window's start, and let w be its width. An event in (a, b] has the probability

    mean over o of F(b - o) - F(a - o)  =  integral of f(t) k(t) dt,

where k(t) is the share of the origins o that put o + t in (a, b]. It is a trapezoid: it rises from
a - w, has the height min(w, b - a) / w, and falls to b.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchic.rows import Rows, Subjects
from torchic.solvers.flexible.censoring import Intervals, by_kind
from torchic.solvers.flexible.families import Knotted
from torchic.solvers.flexible.form import Form
from torchic.solvers.flexible.likelihood import FormLikelihood
from torchic.solvers.parametric.starts import TimeScale
from torchic.solvers.smooth.jets import VAST, Jet, logaddexp
from torchic.solvers.smooth.likelihood import in_blocks
from torchic.solvers.smooth.parameters import Parameters
from torchic.solvers.smooth.quadrature import Panels
from torchic.solvers.smooth.sums import Term, sum_by_unit

ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class Trapezium:
    """k(t) over its height, for n rows: it rises from ``start`` and falls to ``stop``, each over
    the length ``ramp``. Without a ramp it is a box; without a length, an exact time."""

    start: Tensor
    stop: Tensor
    ramp: Tensor
    log_height: Tensor

    @classmethod
    def of(cls, left: Tensor, right: Tensor, window: Tensor, narrow: float) -> "Trapezium":
        """For an exact event, k is the density of the origin. A ramp under the share ``narrow`` of
        its time is as good as a step at its middle."""
        ramp = torch.minimum(window, right - left)
        height = ramp.where(right > left, 1.0) / window
        log_height = height.where(window > 0, 1.0).log()
        start = left - window
        step = ramp.where(ramp <= narrow * start, 0.0)
        return cls(start + step / 2, right - step / 2, ramp - step, log_height)

    def log_at(self, panels: Panels) -> Tensor:
        """[Q, 1, m], at their times."""
        since_start = panels.times - self.start[panels.owner]
        until_stop = self.stop[panels.owner] - panels.times
        share = torch.minimum(since_start, until_stop) / self.ramp[panels.owner]
        return share.clamp(torch.finfo(share.dtype).tiny, 1).log()


@dataclass(frozen=True)
class Block:
    """The rows at ``index``. The level part of a trapezium is an interval like any other where it
    stands alone or reaches an end of time; all else is integrated."""

    index: Tensor
    subjects: Subjects
    sign: float  # 1 for what was seen, and -1 for the truncation
    kernel: Trapezium
    intervals: list[Intervals]
    log_no_interval: Tensor  # -VAST for the rows without one, and 0 for the rest
    panels: Panels


class OriginLikelihood(FormLikelihood):
    """With right truncation, a row's probability is divided by that of (0, limit]."""

    cells_per_unit = 100

    def __init__(self, form: Form, rows: Rows) -> None:
        super().__init__(form, rows.subjects)
        assert rows.origins is not None
        self.n_units = len(rows)
        self.narrow = 1e-5 * min(TimeScale.of(rows, form.link).spread, 1)
        window, left = rows.origins.unbind(1)
        self.blocks = list(self._blocks(left, rows.right, window, 1.0))
        if rows.truncation is not None:
            self.blocks += self._blocks(torch.zeros_like(left), rows.truncation, window, -1.0)

    def _blocks(self, left: Tensor, right: Tensor, window: Tensor, sign: float) -> Iterator[Block]:
        is_informative = (left > 0) | (right < math.inf)
        for index in in_blocks(is_informative.nonzero().squeeze(1), ROWS_AT_ONCE):
            kernel = Trapezium.of(left[index], right[index], window[index], self.narrow)
            yield self._block(index, kernel, sign)

    def _block(self, index: Tensor, kernel: Trapezium, sign: float) -> Block:
        top_start = (kernel.start + kernel.ramp).where(kernel.start + kernel.ramp > 0, 0.0)
        top_stop = kernel.stop - kernel.ramp
        is_from_zero = (top_start == 0) & (top_stop > 0)
        is_endless = top_stop == math.inf
        has_interval = is_from_zero | is_endless | (kernel.ramp == 0)
        left = top_start.where(has_interval, 0.0)
        right = top_stop.where(has_interval, math.inf)  # which ``by_kind`` leaves out
        intervals = by_kind(left, right, self.narrow * left)

        lower = top_stop.where(is_from_zero, kernel.start.clamp(min=0))
        upper = top_start.where(is_endless, kernel.stop).where(kernel.ramp > 0, 0.0)
        is_triangle = top_stop - top_start < 1e-12 * top_start  # but for rounding
        corners = torch.stack([top_start, top_start.where(is_triangle, top_stop)])
        panels = Panels.between(lower, upper, torch.cat([corners, self._knots(corners)]))
        log_no_interval = torch.zeros_like(left).where(has_interval, -VAST)
        subjects = self.subjects.select(index)
        return Block(index, subjects, sign, kernel, intervals, log_no_interval, panels)

    def _knots(self, like: Tensor) -> Tensor:
        """[K, n]: the density's kinks, unless they move with eta."""
        family = self.form.family
        knots = family.knots if isinstance(family, Knotted) and self.form.link != "aft" else ()
        return like.new_tensor(knots).unsqueeze(1).expand(-1, like.shape[1])

    def terms(self, parameters: Parameters) -> Iterator[Term]:
        for block in self.blocks:
            log_area = self._log_area(parameters, block)
            yield Term(block.index, (log_area + block.kernel.log_height) * block.sign)

    def _log_area(self, parameters: Parameters, block: Block) -> Jet:
        """[B, m]: of f(t) under the trapezium."""
        parts = []
        if block.intervals:
            terms = [self._term(parameters, block, intervals) for intervals in block.intervals]
            parts.append(sum_by_unit(terms, len(block.index)) + block.log_no_interval)
        if len(block.panels):
            log_integrand = self._log_integrand(parameters, block, block.panels)
            parts.append(block.panels.log_integral(log_integrand))
        return logaddexp(*parts) if len(parts) == 2 else parts[0]

    def _term(self, parameters: Parameters, block: Block, intervals: Intervals) -> Term:
        curve = self.form.curve(parameters, block.subjects.select(intervals.index))
        return Term(intervals.index, intervals.log_probability(curve))

    def _log_integrand(self, parameters: Parameters, block: Block, panels: Panels) -> Jet:
        curve = self.form.curve(parameters, block.subjects.select(panels.owner))
        return curve.log_density(panels.times) + block.kernel.log_at(panels)

    def refine(self, parameters: Parameters) -> bool:
        has_changed = False
        for j, block in enumerate(self.blocks):
            panels = block.panels.refined(partial(self._log_integrand, parameters, block))
            has_changed |= panels is not block.panels
            self.blocks[j] = replace(block, panels=panels)
        return has_changed
