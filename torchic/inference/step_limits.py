"""Pointwise confidence limits for step curves: by the likelihood ratio, or by the bootstrap."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchic import limits
from torchic.inference.bands import bootstrap_band
from torchic.inference.likelihood_band import likelihood_band
from torchic.inference.probes import for_each
from torchic.kernels.segments import segment_sum
from torchic.models import BatchFit, SemiParametric
from torchic.models.semiparametric import StepModel
from torchic.rows import Rows, Subjects

CROSSING_TIMES = 500  # the most ends of rows at which a limit is tried against a probability


@dataclass(frozen=True)
class Replicates:
    """A bootstrap's fits, and whether it took the rows' weights as sampling weights."""

    fits: Iterable[BatchFit]
    sampling_weights: bool


@torch.no_grad()
def step_limits(
    model: StepModel,
    rows: Rows,
    subjects: Subjects,
    times: Tensor,
    z: float,
    replicates: Replicates | None = None,
    since: float | None = None,
) -> tuple[Tensor, Tensor]:
    """The lower and upper limits [n, T] of S(t). They hold the estimate, and never rise with time.

    ``times`` [T] may be in any order. Without ``replicates`` they are likelihood-ratio limits.
    With ``since``, S is that of subjects who have survived it.
    """
    times, place = times.unique(return_inverse=True)
    curves = model.curves_from(subjects, for_each(subjects, since))
    estimate = curves.log_tails(times[None])[1].exp()
    origin = rows.origin if since is None else since
    before_any_event = (times <= origin) & (estimate == 1).all(0)
    uncertain = ~before_any_event & (times < math.inf)
    lower, upper = estimate.clone(), estimate.clone()
    if replicates is not None:
        band = _from_replicates(model, rows, subjects, times[uncertain], z, replicates, since)
        lower[:, uncertain], upper[:, uncertain] = band
    elif len(subjects) and uncertain.any():
        band = likelihood_band(model, rows, subjects, times[uncertain], z**2, since)
        lower[:, uncertain], upper[:, uncertain] = band
    lower = lower.minimum(estimate).cummin(1).values
    upper = upper.maximum(estimate).flip(1).cummax(1).values.flip(1)
    return lower[:, place], upper[:, place]


def crossing_limits(
    band: Callable[[Tensor], tuple[Tensor, Tensor]], rows: Rows, n_subjects: int, p: float
) -> tuple[Tensor, Tensor]:
    """The first times [n] at which the lower and the upper limit of ``band(times)`` are at most p.

    Limits change at the rows' ends, or just after them. Among many ends only some are tried, and
    the crossing is put at the cautious side of the gap in which it lies.
    """
    entries = [] if rows.entry is None else [rows.entry]
    origin = rows.left.new_tensor([rows.origin])
    ends = torch.cat([rows.left, rows.right, origin, *entries]).unique()
    ends = ends[ends < math.inf]
    thinned = len(ends) > CROSSING_TIMES
    if thinned:
        times = ends[torch.linspace(0, len(ends) - 1, CROSSING_TIMES).round().long()]
    else:
        times = torch.stack([ends, ends.nextafter(ends.new_tensor(math.inf))], 1).flatten()
    limits.check_prediction(n_subjects, len(times))
    before_lower, before_upper = ((limit > p).sum(1) for limit in band(times))
    if thinned:
        before_lower = (before_lower - 1).clamp(min=0)
    else:
        times[1] = times[0]  # the float after the origin would only puzzle
    times = torch.nn.functional.pad(times, (0, 1), value=math.inf)
    return times[before_lower], times[before_upper]


def _from_replicates(
    model: StepModel,
    rows: Rows,
    subjects: Subjects,
    times: Tensor,
    z: float,
    replicates: Replicates,
    since: float | None,
) -> tuple[Tensor, Tensor]:
    """Before the first mass and after the last, replicates have little or no spread, so the open
    limit is the likelihood ratio's."""
    lower, upper = bootstrap_band(model, replicates.fits, subjects, times[None], z, since)
    curves = model.curves_from(subjects, for_each(subjects, since))
    steps = curves.steps
    first = curves.reaching(times.new_full([1, 1], -torch.finfo(times.dtype).max))
    before = (times <= steps.lower[first]) & (times < steps.upper[first])
    after = curves.level(steps.count(steps.upper, times[None], curves.strata, True)) == math.inf
    edge = (before | after).any(0)
    if edge.any():
        if replicates.sampling_weights:
            rows = _as_independent_units(rows)
        if not model.maximises_likelihood:
            model = SemiParametric(model.n_features)
            model.fit_rows(rows)
        edge_lower, edge_upper = likelihood_band(model, rows, subjects, times[edge], z**2, since)
        lower[:, edge] = edge_lower.where(before[:, edge], lower[:, edge])
        upper[:, edge] = edge_upper.where(after[:, edge], upper[:, edge])
    return lower, upper


def _as_independent_units(rows: Rows) -> Rows:
    """Weights scaled to Kish's effective number of units, as if a cluster's rows were all alike."""
    weights = rows.frequencies
    totals = segment_sum(weights, rows.units, len(weights))
    return replace(rows, weights=weights * (totals.sum() / totals.square().sum()))
