"""Tables of visits as bounds and as episodes, and episodes cut at given times."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchic import limits
from torchic.errors import DataError, listing, warn
from torchic.follow_up import cut_episodes, last_finite_bounds
from torchic.frames import columns, headers
from torchic.frames.curves import as_times
from torchic.inputs import check_bounds
from torchic.rows import Names

ADDED = ("left", "right", "start", "stop")


class Visits(NamedTuple):
    """A table of v visits by n subjects."""

    subject: np.ndarray  # [v]: positions among the labels
    time: np.ndarray  # [v]
    labels: pd.Index  # [n], in the order they come
    left: np.ndarray  # [n]: the last negative visit before any positive one, or minus infinity
    right: np.ndarray  # [n]: the first positive visit, or infinity

    def refuse(self, subjects: np.ndarray, problem: str) -> None:
        if len(subjects):
            raise DataError(f"{self.named(subjects)}: {problem}")

    def named(self, subjects: np.ndarray) -> str:
        return f"{self.labels.name!r} {listing(self.labels[np.unique(subjects)].tolist())}"


def read_visits(
    df: pd.DataFrame, id_col: Any, time_col: Any, status_col: Any, reversals: str
) -> Visits:
    asked = (id_col, time_col, status_col)
    ids, times, status = (columns.column(df, name, asked) for name in asked)
    subject, labels = _subjects(ids, id_col)
    time, positive = columns.duration_bounds(times, status, "right", (time_col, status_col))
    left = np.full(len(labels), -np.inf)
    right = np.full(len(labels), np.inf)
    visits = Visits(subject, time, labels, left, right)
    np.minimum.at(right, subject, positive)
    is_negative = positive == np.inf
    is_late = is_negative & (time >= right[subject])
    problem = "a negative visit is at or after a positive one."
    if reversals == "raise":
        mend = "Correct the rows, or pass reversals='first_positive'."
        visits.refuse(subject[is_late], f"{problem} {mend}")
    elif is_late.any():
        warn(f"{visits.named(subject[is_late])}: {problem} Those visits are ignored.", UserWarning)
    counts = is_negative & ~is_late
    np.maximum.at(left, subject[counts], time[counts])
    return visits


def _subjects(ids: pd.Series, name: Any) -> tuple[np.ndarray, pd.Index]:
    """Each visit's subject [v], and the subjects' labels in the order they come."""
    found = columns.levels(ids, name)
    codes, subjects = pd.factorize(ids)
    if len(subjects) > len(found.categories):  # some identifier is spelled in two ways
        codes, subjects = pd.factorize(np.asarray(found))
    return codes, pd.Index(subjects, name=name)


def as_episodes(df: pd.DataFrame, visits: Visits, used: list[Any]) -> pd.DataFrame:
    """An episode from each visit to the next. ``used`` names the time and the status."""
    limits.check_episodes(len(df) - len(visits.labels))
    limits.check_subject_episodes(int(np.bincount(visits.subject).max(initial=0)) - 1)
    kept = df.drop(columns=[headers.find(df, name, used) for name in used])
    _refuse_taken(kept, ADDED)
    visits.refuse(
        np.flatnonzero(visits.left == -np.inf),
        "the first visit is positive, so the subject was never seen at risk. Drop such subjects; "
        "or, if all were at risk from time 0, give each a negative visit then.",
    )
    order = np.lexsort([visits.time, visits.subject])
    subject = visits.subject[order]
    start = visits.time[order]
    goes_on = np.append(subject[1:] == subject[:-1], False)
    stop = np.where(goes_on, np.roll(start, -1), np.inf)
    end = np.where(visits.right < np.inf, visits.right, visits.left)[subject]
    is_first = ~np.roll(goes_on, 1)
    counts = (start < end) | is_first
    visits.refuse(subject[counts & (stop == start)], "two visits are at one time. Merge them.")

    carried = kept.iloc[order].reset_index(drop=True)
    carried = carried.groupby(subject).ffill()
    added = dict(
        zip(ADDED, (visits.left[subject], visits.right[subject], start, stop), strict=True)
    )
    return carried.assign(**added)[counts].reset_index(drop=True)


def one_episode_each(df: pd.DataFrame, bounds: tuple[Any, Any], entry_col: Any) -> pd.DataFrame:
    """With ``start`` at the entry or 0, and ``stop`` at the last finite bound."""
    _refuse_taken(df, ("start", "stop"))
    lower, upper = (columns.numbers(columns.column(df, name, bounds), name) for name in bounds)
    names = Names(*bounds, index=df.index)
    left, right = check_bounds(torch.from_numpy(lower), torch.from_numpy(upper), names)
    start = np.zeros(len(df))
    if entry_col is not None:
        start = columns.numbers(columns.column(df, entry_col, bounds), entry_col)
        df = df.drop(columns=headers.find(df, entry_col, bounds))
    elif ((left < 0) & (left > -math.inf)).any():
        raise DataError("With negative times, the episodes need a start: give entry_col.")
    stop = last_finite_bounds(left, right).numpy()
    return df.assign(start=start, stop=np.where(stop > start, stop, np.inf))


def cut_at(df: pd.DataFrame, at: Any) -> pd.DataFrame:
    """The episodes in ``start`` and ``stop``, cut at the times ``at``, each with its ``period``."""
    _refuse_taken(df, ("period",))
    cuts = np.unique(as_times(at))
    if len(cuts) == 0 or not np.isfinite(cuts).all():
        raise DataError("'at' must hold one or more finite times.")
    limits.check("times to cut at", len(cuts), limits.SUBJECT_EPISODES, "Give fewer in 'at'.")
    start, stop = (columns.numbers(columns.column(df, name), name) for name in ("start", "stop"))
    Names(index=df.index).refuse(~np.isfinite(start), "The start is missing", "Fill it in.")
    stop[np.isnan(stop)] = np.inf
    pieces = cut_episodes(*map(torch.from_numpy, (start, stop, cuts)), width=df.shape[1])
    period = pd.Categorical.from_codes(pieces.period.numpy(), _period_names(cuts), ordered=True)
    repeated = df.iloc[pieces.source.numpy()].reset_index(drop=True)
    return repeated.assign(start=pieces.start.numpy(), stop=pieces.stop.numpy(), period=period)


def _period_names(cuts: np.ndarray) -> list[str]:
    edges = [f"{cut:g}" for cut in cuts]
    if len(set(edges)) < len(edges):
        edges = list(map(repr, cuts.tolist()))
    lows = ["0" if cuts[0] > 0 else "-inf", *edges]
    highs = [*(f"{edge}]" for edge in edges), "inf)"]
    return [f"({low}, {high}" for low, high in zip(lows, highs, strict=True)]


def _refuse_taken(df: pd.DataFrame, names: tuple[str, ...]) -> None:
    if taken := [name for name in names if name in df.columns]:
        raise DataError(f"The frame already has {listing(taken)}, which this adds; rename that.")
