"""Pointwise likelihood-ratio limits for step curves, at any number of subjects and times.

A few subjects and times get a search each. Past that, the searches are shared:

- among times, by solving on a grid of them and filling conservatively between;
- among subjects, by solving for their stratum's mean subject, and moving to each other subject as
  if the deviance were quadratic in the coefficients.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchic.inference.probes import for_each, right_closed, with_entry
from torchic.inference.tilting import Targets, TiltedFits, Tilts
from torchic.kernels.links import LINKS
from torchic.kernels.segments import distinct_rows
from torchic.models.semiparametric import StepModel
from torchic.progress import track
from torchic.rows import Rows, Subjects
from torchic.solvers.episodes.problem import needs_episodes

GRID = 56  # the most times of one curve, for each limit; and the most points with their own search
MANY_ROWS, COARSE_GRID = 50_000, 40  # with more rows than the first, the grid is the second
FEW = 16  # up to so many points, the searches run to the tight tolerance
# On log(deviance / cutoff). A limit is then too wide by at most 0.01%, 1% or 4% of its distance.
# The last is for a grid, whose filling adds more than that.
TIGHT, LOOSE, ON_A_GRID = 0.02, 0.2, 0.45


@dataclass(frozen=True)
class Side:
    """One limit of one curve, at T times in order, of which the G at ``solved`` get a search."""

    is_lower: bool
    solved: Tensor  # [G]
    safe: Tensor  # [T]: the nearest of the G whose limit also holds at this time
    other: Tensor  # [T]: the nearest on the other side; the same where the limit is that one's
    levels: Tensor  # [T]: the anchor's estimate, on the link's scale

    @property
    def outward(self) -> float:
        """The direction from the estimate to the limit, in levels."""
        return 1.0 if self.is_lower else -1.0

    @cached_property
    def largest_steps(self) -> Tensor:
        """[G]: of the levels, among the times for which each is the safe one."""
        steps = self.levels.diff().abs().nan_to_num(0.0, math.inf)
        steps = torch.nn.functional.pad(steps, (1, 0) if self.is_lower else (0, 1))
        return steps.new_zeros(len(self.solved)).scatter_reduce(0, self.safe, steps, "amax")


@dataclass(frozen=True)
class Curve:
    """The subjects at ``members``, which share the searches made for ``anchor``."""

    anchor: Subjects
    members: Tensor
    sides: tuple[Side, Side]


@dataclass(frozen=True)
class Members:
    """How m subjects differ from their anchor."""

    places: Tensor  # [m], among all the subjects
    shift: Tensor  # [m, 1]: in the estimated level
    distance: Tensor  # [m, p]: in the covariates, with the sign of their effect on the level
    variance: Tensor  # [m, 1]: of the shift, times the cut-off

    @classmethod
    def of(cls, model: StepModel, subjects: Subjects, curve: Curve, spread: Tensor) -> "Members":
        """``spread`` is the coefficients' covariance, times the cut-off."""
        members = subjects.select(curve.members)
        sign = LINKS[model.link].sign
        shift = sign * (model.linear_predictor(members) - model.linear_predictor(curve.anchor))
        distance = sign * (members.x - curve.anchor.x)
        variance = ((distance @ spread) * distance).sum(1, keepdim=True)
        return cls(curve.members, shift[:, None], distance, variance)


@dataclass(frozen=True)
class Limit:
    """One side of one curve, with the ``tilts`` that its G searches found."""

    members: Members
    side: Side
    tilts: Tilts

    def at(self, places: Tensor) -> Tensor:
        """The members' levels [m, K], at the ``places`` [m or 1, K] among the times.

        Between two grid times, one of the two limits is sure to hold. Where the curve is smooth
        that is far too wide, so a limit may instead keep the larger of their distances from the
        estimate, plus the estimate's largest step between them.
        """
        side = self.side
        safe, other = side.safe[places], side.other[places]
        limit = self._on_grid(safe)
        if (is_between := other != safe).any():
            levels = side.outward * side.levels
            solved = levels[side.solved]
            margin = (limit - solved[safe]).maximum(self._on_grid(other) - solved[other])
            following = levels[places] + margin + side.largest_steps[safe]
            limit = following.where((following < limit) & is_between, limit)
        return self.members.shift + side.outward * limit

    def _on_grid(self, grid: Tensor) -> Tensor:
        """The limits [m, K] at the places ``grid`` among the G, outward and less the shifts.

        Let the anchor's limit lie r from its estimate, with the coefficients moved by b. If the
        deviance is quadratic, the limit for covariates d away lies sqrt(r^2 + 2 r d'b + c d'Vd)
        away.
        """
        level = self.side.outward * self.tilts.level[grid]
        coef_shift = self.side.outward * self.tilts.coef_shift[grid]
        along = torch.einsum("mp,mkp->mk", self.members.distance, coef_shift)
        reach = self.tilts.reach[grid]
        squared = reach.square() + 2 * reach * along + self.members.variance.maximum(along.square())
        return level + (squared.clamp(min=0).sqrt() - reach).where(level.isfinite(), 0.0)


class LikelihoodBand:
    """The limits of n subjects' S(t), for ``model`` as fitted to ``rows``.

    ``times`` [T] are finite, distinct and in order. ``cutoff`` is the deviance at a limit. With
    ``since``, S is that of subjects who have survived it. All the searches are made at once.
    """

    def __init__(
        self,
        model: StepModel,
        rows: Rows,
        subjects: Subjects,
        times: Tensor,
        cutoff: float,
        since: float | None = None,
    ) -> None:
        self.link = LINKS[model.link]
        self.n_subjects = len(subjects)
        rows = right_closed(rows if since is None else with_entry(rows), model.closed).after_entry()
        if subjects.paths is None and since is None:
            anchors = _anchors(rows, subjects, len(times))
        else:  # no subject can stand for another
            places = torch.arange(len(subjects))[:, None]
            anchors = list(zip(subjects.split(1), places, strict=True))
        curves = [
            Curve(anchor, members, _sides(model, rows, anchor, times, since))
            for anchor, members in anchors
        ]
        tolerance = _tolerance([side for curve in curves for side in curve.sides])

        self.limits: list[Limit] = []
        at_once = max(1, GRID // len(times))
        for start in track(range(0, len(curves), at_once), "Limits"):
            batch = curves[start : start + at_once]
            targets = replace(_targets(batch, times), since=since)
            tilts = TiltedFits(rows, model.n_strata, model.link, targets).search(cutoff, tolerance)
            by_side = iter(tilts.split([len(s.solved) for curve in batch for s in curve.sides]))
            for curve in batch:
                members = Members.of(model, subjects, curve, cutoff * tilts.covariance)
                self.limits += [Limit(members, side, next(by_side)) for side in curve.sides]

    def at(self, places: Tensor) -> Tensor:
        """The lower and the upper limits [2, n, K], each at its ``places`` [2, n or 1, K]."""
        levels = torch.empty(2, self.n_subjects, places.shape[2], dtype=torch.float64)
        for limit in self.limits:
            k = 0 if limit.side.is_lower else 1
            own = places[k] if places.shape[1] == 1 else places[k, limit.members.places]
            levels[k, limit.members.places] = limit.at(own)
        return self.link.log_survival(levels).exp()


def _tolerance(sides: list[Side]) -> float:
    if any((side.other != side.safe).any() for side in sides):
        return ON_A_GRID
    return TIGHT if sum(len(side.solved) for side in sides) <= 2 * FEW else LOOSE


def _anchors(rows: Rows, subjects: Subjects, n_times: int) -> list[tuple[Subjects, Tensor]]:
    """The subjects to search for, each with the places of those that it stands for."""
    strata = subjects.stratum_codes
    offset = torch.zeros_like(strata) if subjects.offset is None else subjects.offset
    kinds, examples = distinct_rows([*subjects.x.unbind(1), strata, offset])
    few = len(examples) * min(n_times, GRID) <= GRID
    anchors = []
    for code in (kinds if few else strata).unique():
        members = ((kinds if few else strata) == code).nonzero()[:, 0]
        anchor = subjects.select(members[:1])
        if (kinds[members] != kinds[members[0]]).any():
            anchor = _stratum_mean(rows, anchor)
        anchors.append((anchor, members))
    return anchors


def _stratum_mean(rows: Rows, member: Subjects) -> Subjects:
    weights = rows.frequencies * (rows.subjects.stratum_codes == member.stratum_codes)
    shares = (weights / weights.sum())[:, None]
    offset = rows.subjects.offset
    mean_offset = None if offset is None else (shares * offset[:, None]).sum(0)
    return Subjects((shares * rows.subjects.x).sum(0, keepdim=True), mean_offset, member.strata)


def _sides(
    model: StepModel, rows: Rows, anchor: Subjects, times: Tensor, since: float | None
) -> tuple[Side, Side]:
    """The lower limit changes only where a row starts, and the upper one where a row ends.

    With entry or episodes, either can change at any bound or entry.
    """
    own = rows.subjects.stratum_codes == anchor.stratum_codes
    before_exact = rows.left.nextafter(rows.left.new_tensor(-math.inf))
    starts = rows.left.where(rows.left < rows.right, before_exact)[own]
    ends = rows.right[own]
    survived = for_each(anchor, since)
    if rows.entry is not None and (needs_episodes(rows) or since is not None):
        added = [] if survived is None else [survived]
        starts = ends = torch.cat([starts, ends, rows.entry[own], *added])
    started = _count_below(starts, times, inclusive=False)
    ended = _count_below(ends, times, inclusive=True)

    link = LINKS[model.link]
    latest = link.level(*model.curves_from(anchor, survived).log_tails(times[None]))[0]
    just_before = times.nextafter(times.new_tensor(-math.inf))
    earliest = link.level(
        *model.curves_from(anchor, survived, "lower").log_tails(just_before[None])
    )[0]
    size = GRID if len(rows) <= MANY_ROWS else COARSE_GRID
    return _side(True, started, earliest.maximum(latest), size), _side(False, ended, latest, size)


def _count_below(values: Tensor, times: Tensor, inclusive: bool) -> Tensor:
    """For each of the ordered ``times``, how many ``values`` lie before it (or at it)."""
    places = torch.searchsorted(times, values.contiguous(), right=not inclusive)
    return places.bincount(minlength=len(times) + 1).cumsum(0)[:-1]


def _side(is_lower: bool, kind: Tensor, levels: Tensor, grid_size: int) -> Side:
    """Times of one ``kind`` [T] have the same limit. A lower limit also holds at all earlier times,
    and an upper one at all later times, so the upper side is worked out backward."""
    if not is_lower:
        kind, levels = -kind.flip(0), levels.flip(0)
    last_of_kind = (kind != kind.roll(-1)).index_fill(0, torch.tensor(-1), True).nonzero()[:, 0]
    solved = last_of_kind
    if len(solved) > GRID:
        solved = solved[_spread(levels[solved], grid_size)]
    safe = torch.searchsorted(solved, torch.arange(len(kind)))
    other = (safe - 1).clamp(min=0).where(kind != kind[solved[safe]], safe)
    if is_lower:
        return Side(True, solved, safe, other, levels)
    return Side(False, len(kind) - 1 - solved, safe.flip(0), other.flip(0), levels.flip(0))


def _spread(levels: Tensor, size: int) -> Tensor:
    """At most ``size`` places among monotone ``levels``, the two ends included.

    They are even in a blend of the rank and the curve's height, so the place before a large jump
    is among them. So is the last place before the curve leaves 0 or 1.
    """
    angle = levels.sigmoid().sqrt().asin()
    height = (angle - angle[0]).abs()
    rank = torch.linspace(0, 1, len(levels), dtype=levels.dtype)
    progress = (rank + 2 * height / height[-1].clamp(min=1e-300)).cummax(0).values
    marks = torch.linspace(0, 1, size - 1, dtype=levels.dtype) * progress[-1]
    places = torch.searchsorted(progress, marks, right=True) - 1
    edge = (levels == levels[0]).sum() - 1 if levels[0].isinf() else places[0]
    return torch.cat([places, edge[None]]).unique()


def _targets(curves: list[Curve], times: Tensor) -> Targets:
    sides = [(curve.anchor, side) for curve in curves for side in curve.sides]
    sizes = torch.tensor([len(side.solved) for _, side in sides])
    anchors = Subjects.concatenate([anchor for anchor, _ in sides])
    return Targets(
        anchors.select(torch.repeat_interleave(sizes)),
        torch.cat([times[side.solved] for _, side in sides]),
        torch.tensor([side.is_lower for _, side in sides]).repeat_interleave(sizes),
    )
