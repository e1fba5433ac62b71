"""The likelihood of independent rows under any ``Form``, with late entry and right truncation."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.segments import distinct_rows
from torchic.rows import Rows, Subjects
from torchic.solvers.flexible.baselines import RoystonParmar
from torchic.solvers.flexible.censoring import Intervals, by_kind
from torchic.solvers.flexible.families import Splines, moments_on_real_line
from torchic.solvers.flexible.form import Form
from torchic.solvers.parametric.starts import TimeScale
from torchic.solvers.smooth.jets import Jet
from torchic.solvers.smooth.likelihood import Likelihood, in_blocks
from torchic.solvers.smooth.parameters import Parameters
from torchic.solvers.smooth.sums import Term

EPISODES_AT_ONCE = 32_768  # and the rest of the last one's subject


class FormLikelihood(Likelihood):
    """What any likelihood takes from its ``Form``: limits, constraints and the units of steps."""

    def __init__(self, form: Form, subjects: Subjects) -> None:
        self.form = form
        self.subjects = subjects
        self.may_be_infinite = form.may_be_infinite
        self.is_constrained = isinstance(form.family, Splines)

    def constraints(self, parameters: Parameters) -> Iterator[Jet]:
        """A spline must not decrease, for any of the subjects."""
        if not self.is_constrained:
            return
        for index in in_blocks(self._with_own_baselines):
            spline = self.form.baseline(parameters, self.subjects.select(index))
            assert isinstance(spline, RoystonParmar)
            width = spline.spline.knots.diff().sum()
            yield spline.least_slopes() * width  # a rise in the level, whatever the unit of time

    @cached_property
    def _with_own_baselines(self) -> Tensor:
        """One subject for each baseline that differs, by its stratum or its ancillary predictor."""
        subjects = self.subjects
        ancillary = subjects.x.narrow(1, self.form.n_eta, self.form.n_ancillary)
        if subjects.strata is None and self.form.n_ancillary == 0:
            return torch.zeros(1, dtype=torch.int64, device=ancillary.device)
        return distinct_rows([subjects.stratum_codes, *ancillary.unbind(1)])[1]

    def step_units(self, parameters: Parameters) -> dict[str, Tensor]:
        family = self.form.family
        return family.step_units(self.form.link, {name: parameters[name] for name in family.names})


class Group(NamedTuple):
    """Intervals of one kind, and whose they are."""

    intervals: Intervals
    subjects: Subjects
    sign: float  # 1 for what was seen, and -1 for the windows in which it could be seen


class RowsLikelihood(FormLikelihood):
    """A row has log P(left < T <= right) - log P(entry < T <= truncation)."""

    def __init__(self, form: Form, rows: Rows) -> None:
        super().__init__(form, rows.subjects)
        self.n_units = len(rows)
        self.is_by_row = rows.subjects.paths is None
        self.cells_per_unit *= -(-len(rows.subjects.by_episode) // len(rows))
        earliest = -math.inf if form.family.on_real_line else 0.0
        self.groups = self._groups(rows, rows.left, rows.right, earliest, 1.0)
        if rows.entry is not None or rows.truncation is not None:
            opens = torch.full_like(rows.left, earliest) if rows.entry is None else rows.entry
            closes = (
                torch.full_like(opens, math.inf) if rows.truncation is None else rows.truncation
            )
            self.groups += self._groups(rows, opens, closes, earliest, -1.0)

    def _groups(
        self, rows: Rows, left: Tensor, right: Tensor, earliest: float, sign: float
    ) -> list[Group]:
        narrow: Tensor | float
        if self.form.family.on_real_line:
            narrow = 1e-6 * moments_on_real_line(rows, self.form.link)[1]
        else:
            narrow = 1e-5 * min(TimeScale.of(rows, self.form.link).spread, 1) * left
        groups = by_kind(left, right, narrow, earliest)
        if rows.subjects.paths is not None:
            counts = rows.subjects.paths.counts
            groups = [part for group in groups for part in group.split(counts, EPISODES_AT_ONCE)]
        return [Group(group, rows.subjects.select(group.index), sign) for group in groups]

    def terms(self, parameters: Parameters) -> Iterator[Term]:
        for intervals, subjects, sign in self.groups:
            log_probability = intervals.log_probability(self.form.curve(parameters, subjects))
            yield Term(intervals.index, log_probability * sign)
