"""Pointwise confidence limits for step curves: by the likelihood ratio, or by the bootstrap."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchic.inference.bands import bootstrap_band
from torchic.inference.likelihood_band import LikelihoodBand
from torchic.inference.probes import for_each
from torchic.kernels.segments import segment_sum
from torchic.models import BatchFit, SemiParametric
from torchic.models.semiparametric import StepModel
from torchic.rows import Rows, Subjects

CROSSING_TIMES = 500  # the most ends of rows at which a limit is tried against a probability
SCANNED = 400  # up to so many subjects it is tried at all of them, and for more by bisection


@dataclass(frozen=True)
class Replicates:
    """A bootstrap's fits, and whether it took the rows' weights as sampling weights."""

    fits: Iterable[BatchFit]
    sampling_weights: bool


class _Band:
    """The limits of n subjects' curves at T distinct ``times`` in order.

    Without ``replicates`` they are the likelihood ratio's. Replicates have little or no spread
    before the first mass and after the last, so there too the open limit is the likelihood ratio's.
    """

    def __init__(
        self,
        model: StepModel,
        rows: Rows,
        subjects: Subjects,
        times: Tensor,
        z: float,
        replicates: Replicates | None,
        since: float | None = None,
    ) -> None:
        self.model = model
        self.subjects = subjects
        self.times = times
        self.z = z
        self.replicates = replicates
        self.since = since
        self.curves = model.curves_from(subjects, for_each(subjects, since))

        is_early = times <= (rows.origin if since is None else since)
        self.is_uncertain = times < math.inf
        self.is_uncertain[is_early] = (self._estimate(times[None, is_early]) != 1).any(0)
        self.needs_ratio = self.is_uncertain & (len(subjects) > 0)
        if replicates is not None and self.needs_ratio.any():
            self.mass_from, self.mass_until = self._span_of_mass()
            self.needs_ratio &= (times <= self.mass_from.max()) | (times >= self.mass_until.min())
        self.by_ratio = self._by_ratio(rows) if self.needs_ratio.any() else None

    def at(self, places: Tensor) -> Tensor:
        """The lower and the upper limits [2, n, K], at ``places`` [2 or 1, n or 1, K] among the
        times. Those are in order, and the limits never rise along them."""
        estimate = torch.stack([self._estimate(self.times[own]) for own in places])
        estimate = estimate.expand(2, -1, -1)
        places = places.expand(2, -1, -1)
        times = self.times[places]
        limits = estimate
        takes_ratio = self.needs_ratio[places]
        if self.replicates is not None:
            fits = self.replicates.fits
            found = bootstrap_band(
                self.model, fits, self.subjects, times, estimate, self.z, self.since
            )
            limits = found.where(self.is_uncertain[places], estimate)
        if self.by_ratio is not None:
            if self.replicates is not None:
                is_open = torch.stack([times[0] <= self.mass_from, times[1] >= self.mass_until])
                takes_ratio = takes_ratio & is_open
            own_places = (self.needs_ratio.cumsum(0) - 1).clamp(min=0)[places]
            limits = self.by_ratio.at(own_places).where(takes_ratio, limits)
        lower = limits[0].minimum(estimate[0]).cummin(1).values
        upper = limits[1].maximum(estimate[1]).flip(1).cummax(1).values.flip(1)
        return torch.stack([lower, upper])

    def _estimate(self, times: Tensor) -> Tensor:
        return self.curves.log_tails(times)[1].exp()

    def _span_of_mass(self) -> tuple[Tensor, Tensor]:
        """[n, 1] each: the last time before any of a subject's mass, and the first after all."""
        steps = self.curves.steps
        levels = self.times.new_tensor([[-torch.finfo(self.times.dtype).max, math.inf]])
        first, last = self.curves.reaching(levels).expand(len(self.subjects), 2).split(1, 1)
        before_end = steps.upper[first].nextafter(levels.new_tensor(-math.inf))
        return steps.lower[first].minimum(before_end), steps.upper[last]

    def _by_ratio(self, rows: Rows) -> LikelihoodBand:
        model = self.model
        if self.replicates is not None and self.replicates.sampling_weights:
            rows = _as_independent_units(rows)
        if not model.maximises_likelihood:
            model = SemiParametric(model.n_features)
            model.fit_rows(rows)
        times = self.times[self.needs_ratio]
        return LikelihoodBand(model, rows, self.subjects, times, self.z**2, self.since)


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
    band = _Band(model, rows, subjects, times, z, replicates, since)
    lower, upper = band.at(torch.arange(len(times))[None, None])
    return lower[:, place], upper[:, place]


@torch.no_grad()
def crossing_limits(
    model: StepModel,
    rows: Rows,
    subjects: Subjects,
    p: float,
    z: float,
    replicates: Replicates | None = None,
) -> tuple[Tensor, Tensor]:
    """The times [n] at which the lower and the upper limit of S fall to ``p``.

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
        times = torch.stack([ends, ends.nextafter(ends.new_tensor(math.inf))], 1).unique()

    tries = len(times) if len(subjects) <= SCANNED else 1
    if replicates is not None and tries < len(times):  # every round goes through them
        replicates = replace(replicates, fits=list(replicates.fits))
    band = _Band(model, rows, subjects, times, z, replicates)
    before_lower, before_upper = _count_above(band, p, tries)
    if thinned:
        before_lower = (before_lower - 1).clamp(min=0)
    else:
        times[1] = times[0]  # the float after the origin would only puzzle
    times = torch.nn.functional.pad(times, (0, 1), value=math.inf)
    return times[before_lower], times[before_upper]


def _count_above(band: _Band, p: float, tries: int) -> Tensor:
    """[2, n]: at how many of the times each limit is above ``p``. Every round narrows the range of
    that count, by the limits at so many ``tries`` inside it."""
    n_times = len(band.times)
    least = torch.zeros(1, 1, 1, dtype=torch.long)
    most = least + n_times
    while (least < most).any():
        places = least + (most - least) * torch.arange(1, tries + 1) // (tries + 1)
        above = (band.at(places.clamp(max=n_times - 1)) > p).sum(2, keepdim=True)
        marks = torch.cat([least - 1, places, most], 2).expand(*above.shape[:2], -1)
        least = (marks.gather(2, above) + 1).minimum(most)
        most = marks.gather(2, above + 1)
    return least[:, :, 0]


def _as_independent_units(rows: Rows) -> Rows:
    """Weights scaled to Kish's effective number of units, as if a cluster's rows were all alike."""
    weights = rows.frequencies
    totals = segment_sum(weights, rows.units, len(weights))
    return replace(rows, weights=weights * (totals.sum() / totals.square().sum()))
