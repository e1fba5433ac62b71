"""Other layouts of data, as a frame with the columns ``left`` and ``right``."""

from typing import Any

import numpy as np
import pandas as pd

from torchic.errors import DataError, check_choice
from torchic.frames import calendar, columns, padding, text, visits
from torchic.frames.columns import duration_bounds
from torchic.frames.containers import as_frame, as_series
from torchic.rows import Names

__all__ = [
    "episodes_from_visits",
    "from_calendar",
    "from_current_status",
    "from_dates",
    "from_durations",
    "from_text",
    "from_visits",
    "split",
]

_DAYS = {"seconds": 1 / 86400, "minutes": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}
_DAYS |= {"months": 365.25 / 12, "years": 365.25}


def _frame(left: np.ndarray, right: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Left-censored rows start at 0, unless some time is not positive."""
    if (right > 0).all() and ((left >= 0) | (left == -np.inf)).all():
        left = left.clip(min=0)
    return pd.DataFrame({"left": left, "right": right}, index)


def from_durations(
    durations: Any, event_observed: Any = None, *, censoring: str = "right"
) -> pd.DataFrame:
    """From durations that are exact where the event was observed, else "right" or "left" censored.

    >>> from_durations([2.0, 3.0], [1, 0]).to_numpy().tolist()
    [[2.0, 2.0], [3.0, inf]]
    """
    check_choice("censoring", censoring, ("right", "left"))
    durations, event_observed = padding.loose_without_empty_rows(
        durations=durations, event_observed=event_observed
    )
    times = as_series(durations, "durations")
    events = None if event_observed is None else as_series(event_observed, "event_observed")
    left, right = duration_bounds(times, events, censoring, ("durations", "event_observed"))
    return _frame(left, right, times.index)


def from_current_status(times: Any, status: Any) -> pd.DataFrame:
    """From one inspection per subject; ``status`` says whether the event had happened by then.

    >>> from_current_status([2.0, 3.0], [1, 0]).to_numpy().tolist()
    [[0.0, 2.0], [3.0, inf]]
    """
    times, status = padding.loose_without_empty_rows(times=times, status=status)
    times = as_series(times, "times")
    status = as_series(status, "status")
    inspected, right = duration_bounds(times, status, "right", ("times", "status"))
    left = np.where(right < np.inf, -np.inf, inspected)
    return _frame(left, right, times.index)


def from_text(values: Any) -> pd.DataFrame:
    """From one column that mixes exact values with censored ones, as laboratories report them.

    "<2" and "≤2" are left-censored; ">2", "≥2" and "2+" are right-censored; "2-5", "2 to 5" and
    "(2, 5]" are intervals. Whether an end belongs to its interval is for the fit's ``closed``.

    >>> from_text(["<0.2", "1.5", "2-4", ">10"]).to_numpy().tolist()
    [[0.0, 0.2], [1.5, 1.5], [2.0, 4.0], [10.0, inf]]
    """
    (values,) = padding.loose_without_empty_rows(values=values)
    series = as_series(values, "values")
    name = "values" if series.name is None else series.name
    columns.refuse_dates(series, name)
    codes, distinct = columns.factorize(series, name)
    unread = (np.nan, np.nan)
    ends = [text.read_interval(value) or unread for value in distinct]
    left, right = np.array([*ends, unread])[codes].T
    names = Names(index=series.index)
    if (bad := np.isnan(left) | (left == np.inf) | (right == -np.inf)).any():
        example = series[bad].tolist()[0]
        mend = "Write it as 2, <2, >2 or 2-5, with no unit, or drop those rows."
        if "," in str(example):
            mend = (
                "If that is a decimal comma, use .str.replace(',', '.'); "
                "if it parts thousands, use .str.replace(',', '')."
            )
        names.refuse(bad, f"{name!r} has values that are not times, such as {example!r},", mend)
    names.refuse(
        left > right, f"{name!r} has a range that runs backwards", "Put its low end first."
    )
    return _frame(left, right, series.index)


def from_visits(
    df: Any, id_col: Any, time_col: Any, status_col: Any, *, reversals: str = "raise"
) -> pd.DataFrame:
    """From a row per visit to a row per subject: the last negative visit and the first positive
    one.

    A negative visit at or after a positive one contradicts the model. Those subjects are named in
    an error; with ``reversals="first_positive"`` they are named in a warning, and such visits
    ignored.

    >>> visits = {"id": [1, 1, 1, 2], "day": [1, 4, 9, 5], "found": [0, 1, 1, 0]}
    >>> from_visits(visits, "id", "day", "found").to_numpy().tolist()
    [[1.0, 4.0], [5.0, inf]]
    """
    check_choice("reversals", reversals, ("raise", "first_positive"))
    df = padding.without_empty_rows(as_frame(df))
    found = visits.read_visits(df, id_col, time_col, status_col, reversals)
    return _frame(found.left, found.right, found.labels)


def episodes_from_visits(
    df: Any, id_col: Any, time_col: Any, status_col: Any, *, reversals: str = "raise"
) -> pd.DataFrame:
    """From a row per visit to an episode from each visit to the next, up to the first positive one.

    A visit's other columns hold over its episode, and a missing value takes the subject's latest.
    ``left``, ``right``, ``start`` and ``stop`` take the place of the time and the status. The first
    visit is the entry, so it must be negative. ``reversals`` is as in ``from_visits``.

    >>> visits = {"id": [1, 1, 1], "day": [1, 4, 9], "found": [0, 0, 1], "dose": [5, 7, 2]}
    >>> episodes_from_visits(visits, "id", "day", "found")
       id  dose  left  right  start  stop
    0   1     5   4.0    9.0    1.0   4.0
    1   1     7   4.0    9.0    4.0   9.0
    """
    check_choice("reversals", reversals, ("raise", "first_positive"))
    df = padding.without_empty_rows(as_frame(df))
    found = visits.read_visits(df, id_col, time_col, status_col, reversals)
    return visits.as_episodes(df, found, [time_col, status_col])


def split(
    df: Any, lower_bound_col: Any, upper_bound_col: Any, at: Any, *, entry_col: Any = None
) -> pd.DataFrame:
    """Rows or episodes cut at the times ``at``, each with its categorical ``period``.

    A frame with ``start`` and ``stop`` holds episodes. In any other, a row is a subject, who is
    followed from ``entry_col`` or 0 to its last finite bound. Without a column ``id``, it gets its
    label in the index as one, or its position if labels repeat. In the fit, the formula "x:period"
    gives x an effect for each period.

    >>> split({"left": [2.0], "right": [5.0], "x": [1]}, "left", "right", [3])
       left  right  x  id  start  stop    period
    0   2.0    5.0  1   0    0.0   3.0    (0, 3]
    1   2.0    5.0  1   0    3.0   5.0  (3, inf)
    """
    df = padding.without_empty_rows(as_frame(df))
    bounds = (lower_bound_col, upper_bound_col)
    for name in bounds:
        columns.column(df, name, bounds)
    if {"start", "stop"} <= set(df.columns) - set(bounds):
        if entry_col is not None:
            raise DataError("With episodes the first start is the entry, so leave out entry_col.")
        return visits.cut_at(df, at)
    if "id" not in df.columns:
        is_label = df.index.is_unique and df.index.nlevels == 1
        df = df.assign(id=df.index if is_label else np.arange(len(df)))
    mend = "Without 'start' and 'stop', each row is a subject; rename that column."
    Names(index=df.index).refuse(df["id"].duplicated().to_numpy(), "'id' is repeated", mend)
    return visits.cut_at(visits.one_episode_each(df, bounds, entry_col), at)


def _dates(values: Any, name: str, date_format: str) -> pd.Series:
    series = as_series(values, name)
    if series.dtype.kind == "M":
        return pd.Series(pd.DatetimeIndex(series), series.index)
    blank = series.isna() | series.astype(str).str.strip().isin(text.MISSING_LEVELS)
    if series.dtype.kind in "iuf" and date_format == "ISO8601" and not blank.all():
        raise DataError(
            f"{name!r} holds numbers; convert them with pd.to_datetime(..., unit=, origin=)."
        )
    cleaned = series.astype(object).mask(blank, None)
    cleaned = cleaned.map(lambda value: value.strip() if isinstance(value, str) else value)
    # One column may hold several offsets, as it does across a change to summer time.
    zoned = bool(cleaned.astype(str).str.contains(r":\d\d.*(?:Z|[+-]\d\d:?\d\d)$").any())
    dates = pd.to_datetime(cleaned, format=date_format, errors="coerce", utc=zoned)
    if dates.isna().all():  # an ISO origin beside dates in another layout
        dates = pd.to_datetime(cleaned.astype(str), format="ISO8601", errors="coerce", utc=zoned)
    mend = "Text such as 01/02/2024 is ambiguous: give its layout, as in date_format='%d/%m/%Y'."
    unread = (dates.isna() & ~blank).to_numpy()
    Names(index=series.index).refuse(unread, f"{name!r} is not a date", mend)
    return dates


def from_dates(
    last_negative: Any,
    first_positive: Any,
    origin: Any,
    *,
    unit: str = "days",
    date_format: str = "ISO8601",
) -> pd.DataFrame:
    """Times since ``origin``, which is one date or one for each row. A missing date is censored.

    ``unit`` runs from "seconds" to "years" (365.25 days). Text is read as ISO dates, or by
    ``date_format``.

    >>> from_dates(["2024-01-11"], [None], "2024-01-01").to_numpy().tolist()
    [[10.0, inf]]
    """
    check_choice("unit", unit, _DAYS)
    given = {"last_negative": last_negative, "first_positive": first_positive, "origin": origin}
    filled = zip(given, padding.loose_without_empty_rows(**given), strict=True)
    lower, upper, start = (_dates(values, name, date_format) for name, values in filled)
    if len(upper) != len(lower) or len(start) not in (1, len(lower)):
        raise DataError(
            "The dates differ in length; 'origin' may be one date, or one for each row."
        )
    calendar.check_zones([lower, upper, start])
    left = (
        (calendar.instants(lower) - calendar.instants(start)) / np.timedelta64(1, "D") / _DAYS[unit]
    )
    right = (
        (calendar.instants(upper) - calendar.instants(start)) / np.timedelta64(1, "D") / _DAYS[unit]
    )

    names = Names(index=lower.index)
    mend = "Correct or drop those rows."
    names.refuse(np.broadcast_to(start.isna().to_numpy(), left.shape), "'origin' is missing", mend)
    names.refuse(np.isnan(left) & np.isnan(right), "Both dates are missing", mend)
    names.refuse((left < 0) | (right < 0), "A date is before 'origin'", mend)
    names.refuse(left > right, "'last_negative' is after 'first_positive'", mend)
    left = np.where(np.isnan(left), -np.inf, left)
    right = np.where(np.isnan(right), np.inf, right)
    return _frame(left, right, lower.index)


def from_calendar(
    origin_from: Any,
    origin_to: Any,
    event_from: Any,
    event_to: Any,
    *,
    truncation: Any = None,
    unit: str = "days",
    date_format: str = "ISO8601",
) -> pd.DataFrame:
    """The bounds of a fit with ``origin_cols``, from the first and the last date on which the
    origin, and the event, can have been. They count from the earliest ``origin_from``.

    A date stands for its whole day, and a time of day other than midnight for itself. A missing
    date of the event is censored. ``truncation`` is the last date on which an event could be
    seen: one, or one for each row. ``unit`` and ``date_format`` are as in ``from_dates``.

    >>> from_calendar(["2024-03-01"], ["2024-03-02"], ["2024-03-06"], ["2024-03-06"])
       origin_from  origin_to  left  right
    0          0.0        2.0   5.0    6.0
    """
    check_choice("unit", unit, _DAYS)
    given = {
        "origin_from": origin_from,
        "origin_to": origin_to,
        "event_from": event_from,
        "event_to": event_to,
        "truncation": truncation,
    }
    filled = zip(given, padding.loose_without_empty_rows(**given), strict=True)
    dates = {name: _dates(one, name, date_format) for name, one in filled if one is not None}
    return calendar.bounds(dates) / _DAYS[unit]
