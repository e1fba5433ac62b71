"""The likelihood of competing risks, with the hazards h_k and S = exp(-sum_k H_k).

    cause k in (l, r]        the integral of h_k(s) S(s) from l to r
    cause k at t             h_k(t) S(t)
    unknown cause, or none   as for a single event with the curve S

Each is divided by S(entry).
"""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torchic.kernels.segments import take
from torchic.rows import Rows
from torchic.solvers.flexible.censoring import by_kind
from torchic.solvers.flexible.curves import LevelCurve
from torchic.solvers.incidence.support import UNKNOWN
from torchic.solvers.smooth.jets import Jet
from torchic.solvers.smooth.parameters import Parameters
from torchic.solvers.smooth.sums import Term
from torchic.solvers.transitions.hazards import AnyEvent, Hazards
from torchic.solvers.transitions.likelihood import (
    Integrals,
    TransitionLikelihood,
    blocks_where,
    censored_unless,
)

NARROW = 1e-6  # of its lower end: in an interval so narrow, the density is constant


def log_density_of(k: int, curves: list[LevelCurve], t: Tensor) -> Jet:
    return AnyEvent(curves).log_density_of(k, t)


class CompetingLikelihood(TransitionLikelihood):
    def __init__(self, hazards: Hazards, rows: Rows) -> None:
        super().__init__(hazards, rows)
        assert rows.cause is not None
        is_exact = rows.left == rows.right
        self.exact: list[tuple[int, Tensor]] = []
        self.bracketed: list[tuple[Tensor, Integrals]] = []
        for k in range(len(hazards.forms)):
            self.exact += [(k, index) for index in blocks_where((rows.cause == k) & is_exact)]
            for index in blocks_where((rows.cause == k) & ~is_exact):
                upper = take(rows.right, index)
                integrals = self.new_integrals(partial(log_density_of, k), index, upper)
                self.bracketed.append((index, integrals))

        # ``by_kind`` leaves out what holds all times, as the other rows are here made to.
        has_no_cause = rows.cause == UNKNOWN
        left = rows.left.where(has_no_cause, 0.0)
        right = rows.right.where(has_no_cause, math.inf)
        self.of_any_cause = by_kind(left, right, NARROW * left)
        self.entries = by_kind(self.entry, torch.full_like(left, math.inf), 0.0)

    def terms(self, parameters: Parameters) -> Iterator[Term]:
        def any_event(index: Tensor) -> AnyEvent:
            return AnyEvent(self.hazards.curves(parameters, self.rows.subjects.select(index)))

        for index, integrals in self.bracketed:
            yield Term(index, integrals.log_values(parameters))
        for k, index in self.exact:
            times = take(self.rows.left, index).unsqueeze(0)
            yield Term(index, any_event(index).log_density_of(k, times))
        for group in self.of_any_cause:
            yield Term(group.index, group.log_probability(any_event(group.index)))
        for group in self.entries:
            yield Term(group.index, -group.log_probability(any_event(group.index)))

    @classmethod
    def alone(cls, rows: Rows, k: int) -> Rows:
        """Another event censors a row in the middle of its interval."""
        assert rows.cause is not None
        middle = torch.where(rows.right < math.inf, (rows.left + rows.right) / 2, rows.left)
        return censored_unless(rows, rows.cause == k, middle)
