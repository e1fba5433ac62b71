"""Weightless rows that probe a step fit's curves, added so that they change no fit."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchic.kernels.turnbull import CLOSED
from torchic.rows import Rows, Subjects
from torchic.solvers.episodes.problem import needs_episodes
from torchic.solvers.episodes.timeline import cut_time


def with_entry(rows: Rows) -> Rows:
    """Without one of their own, the rows enter before any of their times."""
    if rows.entry is None:
        ends = torch.cat([rows.left, rows.right])
        earliest = float(ends[ends.isfinite()].min())
        rows = replace(rows, entry=torch.full_like(rows.left, earliest - max(1, abs(earliest))))
    return rows.after_entry()


def for_each(subjects: Subjects, since: float | None) -> Tensor | None:
    """[n]: a time that all the subjects are taken to have survived, if there is one."""
    return None if since is None else subjects.x.new_full([len(subjects)], since)


def curve_origins(rows: Rows, link: str, strata: Tensor) -> Tensor:
    """[K]: the time that the fitted curves of subjects in these ``strata`` take as survived.

    That is the stratum's first entry of a subject who is seen again. Only proportional odds can say
    anything of earlier times.
    """
    if rows.entry is None or not needs_episodes(rows):
        return rows.left.new_full(strata.shape, -math.inf)
    codes = rows.subjects.stratum_codes
    earliest = rows.entry.new_zeros(int(codes.max()) + 1)
    is_seen = (rows.left > rows.entry) | (rows.right < math.inf)
    entry = rows.entry.where(is_seen, rows.entry.max())
    earliest = earliest.scatter_reduce(0, codes, entry, "amin", include_self=False)[strata]
    has_predictor = rows.subjects.x.shape[1] > 0 or rows.subjects.offset is not None
    return earliest.clamp(max=0) if link == "po" and has_predictor else earliest


def with_probes(
    rows: Rows, n_strata: int, subjects: Subjects, origin: Tensor, time: Tensor, fails: Tensor
) -> Rows:
    """Right-closed ``rows``, then (origin, time] where ``fails`` [K], and (time, inf) elsewhere."""
    is_after = time > origin
    left = time.where(is_after & ~fails, origin)
    right = time.where(is_after & fails, math.inf)
    entry = None
    if rows.entry is not None and origin.isfinite().all():
        entry = torch.cat([rows.entry, origin])
    if rows.subjects.paths is not None:
        paths = subjects.as_paths(origin)
        own_origin = origin[paths.subject]
        start = own_origin.where(paths.is_first, paths.start.maximum(own_origin))
        subjects = replace(subjects, paths=replace(paths, start=start))
    probed = Rows(
        torch.cat([rows.left, left]),
        torch.cat([rows.right, right]),
        Subjects.concatenate([rows.subjects, subjects]),
        weights=torch.cat([rows.frequencies, torch.zeros_like(left)]),
        entry=entry,
        names=replace(rows.names, index=None),
    )
    return _with_changes_at_bounds(probed, len(rows), n_strata)


def _with_changes_at_bounds(rows: Rows, n_real: int, n_strata: int) -> Rows:
    """Each change of covariates moves back to the last bound or entry of a real row.

    No fit can tell. But a jump at a probe's time then reads the covariates of the next such bound,
    so that the real rows gain nothing from it.
    """
    paths = rows.subjects.paths
    if paths is None or rows.entry is None:
        return rows
    is_real = torch.arange(len(rows)) < n_real
    left = rows.left.where(is_real, rows.entry)
    right = rows.right.where(is_real, math.inf)
    timeline = cut_time(replace(rows, left=left, right=right), n_strata, "right")
    boundary = timeline.ranges.start
    is_inside = boundary > timeline.ranges.base[paths.subject]
    start = timeline.upper[boundary - 1].where(is_inside, -math.inf)
    start = start.maximum(rows.entry[paths.subject])
    return replace(rows, subjects=replace(rows.subjects, paths=replace(paths, start=start)))


def right_closed(rows: Rows, closed: str) -> Rows:
    """The same sets of floats, written as (left, right]."""
    is_closed = CLOSED[closed]
    ends = []
    for end, moves in ((rows.left, is_closed.left), (rows.right, not is_closed.right)):
        earlier = end.nextafter(end.new_tensor(-math.inf))
        ends.append(earlier.where((rows.left < rows.right) & end.isfinite(), end) if moves else end)
    return replace(rows, left=ends[0], right=ends[1])
