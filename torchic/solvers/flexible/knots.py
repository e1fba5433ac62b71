"""Knots at quantiles of the NPMLE, which ignores the covariates, the strata and any truncation."""

import math
from typing import NamedTuple

import numpy as np

from torchic.kernels.links import HAZARDS
from torchic.rows import Rows, Subjects
from torchic.solvers.steps.problem import StepProblem

LEAST_MASS = 1e-9  # under this, an interval's mass is rounding


class Support(NamedTuple):
    """Where the events lie."""

    times: np.ndarray  # the finite upper ends of the NPMLE's intervals with mass
    incidence: np.ndarray  # its distribution function at each
    ends: np.ndarray  # the rows' distinct positive, finite ends
    last_alive: float  # the latest lower end

    @classmethod
    def of(cls, rows: Rows, link: str) -> "Support":
        """On the baseline's time scale, which the mean offset stretches under "aft"."""
        rows = rows.map(lambda part: part.cpu()).with_weight()
        bare = Rows(rows.left, rows.right, Subjects(rows.subjects.x[:, :0]), rows.weights)
        problem = StepProblem(bare, 1, HAZARDS, "right")
        solution = problem.solve(None, None, "auto")
        incidence = HAZARDS.log_cdf(problem.levels(solution)[0]).exp().numpy()
        upper = problem.intervals.upper.numpy()
        has_mass = (np.diff(incidence, prepend=0) > LEAST_MASS) & (upper < math.inf)
        ends = np.unique(np.concatenate([rows.left.numpy(), rows.right.numpy()]))
        ends = ends[(ends > 0) & (ends < math.inf)]
        unit = math.exp(-rows.mean_offset) if link == "aft" else 1.0
        last_alive = float(rows.left.max()) * unit
        return cls(upper[has_mass] * unit, incidence[has_mass], ends * unit, last_alive)

    def spline_knots(self, n_inner: int) -> tuple[float, ...]:
        """The first and the last time with mass, and between them ``n_inner`` quantiles, read off
        the NPMLE's points joined in log time. There are no more knots than distinct ends."""
        size = max(2, min(n_inner + 2, len(self.ends)))
        if len(self.times) < 2:
            last = max(self.ends[-1], 2 * self.ends[0])
            return tuple(np.geomspace(self.ends[0], last, size).tolist())
        shares = np.linspace(self.incidence[0], self.incidence[-1], size)[1:-1]
        inner = np.exp(np.interp(shares, self.incidence, np.log(self.times)))
        knots = np.concatenate([self.times[:1], inner, self.times[-1:]])
        is_new = np.diff(np.log(knots), prepend=-math.inf) > 0
        return tuple(knots[is_new].tolist()) if is_new.sum() > 1 else (knots[0], 2 * knots[0])

    def cuts(self, count: int) -> tuple[float, ...]:
        """The times with mass that are nearest to ``count`` quantiles of the events, as far as
        every piece then has an event, and the last has someone alive in it."""
        n_usable = int((self.times[:-1] < self.last_alive).sum())
        count = min(count, n_usable)
        places: list[int] = []
        for j in range(count):
            share = self.incidence[-1] * (j + 1) / (count + 1)
            nearest = int(np.abs(self.incidence - share).argmin())
            first_free = places[-1] + 1 if places else 0
            places.append(min(max(nearest, first_free), n_usable - (count - j)))
        return tuple(self.times[places].tolist())
