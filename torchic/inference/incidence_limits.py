"""Limits for the NPMLE of cumulative incidence: by the likelihood ratio, or from a bootstrap."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic import limits
from torchic.inference.probes import right_closed
from torchic.inference.tilting import Targets, TiltedFits
from torchic.kernels.links import LINKS
from torchic.models import BatchFit, CumulativeIncidence
from torchic.progress import fitting
from torchic.rows import Rows, Subjects
from torchic.solvers.incidence.problem import IncidenceBatchFit, IncidenceProblem
from torchic.solvers.incidence.support import Support, without_cause

TOLERANCE = 0.05  # of the log of the deviance; a limit's error is of the second order in it
# A whole curve's limits are solved at a grid, whose size times the distinct rows' is about this.
GRID_CELLS = 30_000
GRID_SIZES = (10, 40)


class _Tilted(TiltedFits):
    """The added row is an event of the target's cause by its time, or the want of one.

    A target's cause stands as the stratum of its subject.
    """

    def __init__(self, model: CumulativeIncidence, rows: Rows, targets: Targets) -> None:
        self.targets = targets
        self.link = LINKS["po"]
        self.real_weights = rows.frequencies
        self.total_weight = float(rows.frequencies.sum())
        self.is_certain = torch.zeros_like(targets.is_lower)
        cause = targets.subjects.stratum_codes
        rows = right_closed(rows, model.closed)
        assert rows.cause is not None
        left = torch.cat([rows.left, targets.time.where(~targets.is_lower, -math.inf)])
        probed = Rows(
            left,
            torch.cat([rows.right, targets.time.where(targets.is_lower, math.inf)]),
            Subjects(left.new_empty(len(left), 0)),
            weights=pad(self.real_weights, (0, len(cause))),
            cause=torch.cat([rows.cause, cause.where(targets.is_lower, without_cause(cause))]),
        )
        self.problem = IncidenceProblem(probed, len(model.causes), "right")  # type: ignore[assignment]
        self.solution = self.problem.solve(None, None, "auto")
        self.estimate = self.problem.batch(self.solution)

    def _log_probability(self, fits: BatchFit, chosen: Tensor) -> Tensor:
        assert isinstance(fits, IncidenceBatchFit)
        curves = fits.incidence(self.targets.time[chosen]).expand(len(chosen), -1, -1)
        each = torch.arange(len(chosen))
        incidence = curves[each, self.targets.subjects.stratum_codes[chosen], each].clamp(0, 1)
        return incidence.where(self.targets.is_lower[chosen], 1 - incidence).log()


def ratio_limits(
    model: CumulativeIncidence, rows: Rows, times: Tensor, z: float
) -> tuple[Tensor, Tensor]:
    """The lower and upper limits [K, T] at ``times`` [T], each solved exactly."""
    n_causes = len(model.causes)
    mend = "Ask for fewer times, or call bootstrap first."
    limits.check(
        "limits (causes times the times)", n_causes * len(times), limits.INCIDENCE_LIMITS, mend
    )
    sides = torch.arange(2)
    side, cause, place = torch.cartesian_prod(
        sides, torch.arange(n_causes), torch.arange(len(times))
    ).T
    subjects = Subjects(times.new_empty(len(side), 0), strata=cause)
    # At infinity the curve stands where the follow-up left it.
    finite_times = times.clamp(-1e300, 1e300)
    targets = Targets(subjects, finite_times[place], is_lower=side == 1)
    with fitting():
        tilts = _Tilted(model, rows, targets).search(z**2, TOLERANCE)
    lower, upper = tilts.level.sigmoid().view(2, n_causes, len(times))
    estimate = model.cumulative_incidence(times)
    is_early = (times <= rows.origin) & (estimate == 0)
    return lower.minimum(estimate), upper.maximum(estimate).where(~is_early, 0.0)


def ratio_band(
    model: CumulativeIncidence, rows: Rows, times: Tensor, z: float
) -> tuple[Tensor, Tensor]:
    """The same for any number of ``times`` in order. Between those of a grid, the lower limit is
    that of the time before, and the upper limit that of the time after."""
    n_distinct = Support.of(rows, len(model.causes), model.closed).runs.n_rows
    size = min(max(GRID_CELLS // n_distinct, GRID_SIZES[0]), GRID_SIZES[1])
    if len(times) <= size:
        return ratio_limits(model, rows, times, z)
    # Evenly spaced in the sum of two shares: of the times passed, and of the events.
    events = model.cumulative_incidence(times).sum(0)
    progress = torch.linspace(0, 1, len(times), dtype=times.dtype) + events / events[-1].clamp(
        min=1e-300
    )
    marks = torch.linspace(float(progress[0]), float(progress[-1]), size, dtype=times.dtype)
    grid = times[torch.searchsorted(progress, marks).clamp(max=len(times) - 1).unique()]
    lower, upper = ratio_limits(model, rows, grid, z)
    before = torch.searchsorted(grid, times, right=True) - 1
    return lower[:, before], upper[:, torch.searchsorted(grid, times)]


def percentile_limits(
    replicates: Iterable[BatchFit], times: Tensor, alpha: float
) -> tuple[Tensor, Tensor]:
    """[K, T] each: the replicates' own quantiles."""
    curves = []
    for fits in replicates:
        assert isinstance(fits, IncidenceBatchFit)
        curves.append(fits.incidence(times)[fits.converged])
    ordered = torch.cat(curves).sort(0).values
    outside = int(alpha / 2 * (len(ordered) - 1))
    return ordered[outside], ordered[-1 - outside]
