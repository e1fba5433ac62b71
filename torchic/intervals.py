"""Other layouts of data, as a frame with the columns ``left`` and ``right``."""

from typing import Any

import numpy as np
import pandas as pd

from torchic.errors import DataError, check_choice, listing, warn
from torchic.frames import columns, padding, text
from torchic.frames.columns import duration_bounds
from torchic.frames.containers import as_frame, as_series
from torchic.rows import Names

__all__ = ["from_current_status", "from_dates", "from_durations", "from_text", "from_visits"]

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


def _subjects(ids: pd.Series, name: Any) -> tuple[np.ndarray, pd.Index]:
    """Each visit's subject [n], and the subjects' labels in the order they come."""
    found = columns.levels(ids, name)
    codes, subjects = pd.factorize(ids)
    if len(subjects) > len(found.categories):  # some identifier is spelled in two ways
        codes, subjects = pd.factorize(np.asarray(found))
    return codes, pd.Index(subjects, name=name)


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
    asked = (id_col, time_col, status_col)
    ids, visits, status = (columns.column(df, name, asked) for name in asked)
    codes, subjects = _subjects(ids, id_col)
    times, positive = duration_bounds(visits, status, "right", (time_col, status_col))
    left = np.full(len(subjects), -np.inf)
    right = np.full(len(subjects), np.inf)
    np.minimum.at(right, codes, positive)
    negative = positive == np.inf
    late = negative & (times >= right[codes])
    if late.any():
        named = listing(subjects[np.unique(codes[late])].tolist())
        problem = f"{id_col!r} {named}: a negative visit is at or after a positive one."
        if reversals == "raise":
            raise DataError(f"{problem} Correct the rows, or pass reversals='first_positive'.")
        warn(f"{problem} Those visits are ignored.", UserWarning)
    np.maximum.at(left, codes[negative & ~late], times[negative & ~late])
    return _frame(left, right, subjects)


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
    if len({dates.dt.tz is None for dates in (lower, upper, start) if dates.notna().any()}) > 1:
        raise DataError("Some dates have a time zone and some have none; localise them all.")
    left = (_instants(lower) - _instants(start)) / np.timedelta64(1, "D") / _DAYS[unit]
    right = (_instants(upper) - _instants(start)) / np.timedelta64(1, "D") / _DAYS[unit]

    names = Names(index=lower.index)
    mend = "Correct or drop those rows."
    names.refuse(np.broadcast_to(start.isna().to_numpy(), left.shape), "'origin' is missing", mend)
    names.refuse(np.isnan(left) & np.isnan(right), "Both dates are missing", mend)
    names.refuse((left < 0) | (right < 0), "A date is before 'origin'", mend)
    names.refuse(left > right, "'last_negative' is after 'first_positive'", mend)
    left = np.where(np.isnan(left), -np.inf, left)
    right = np.where(np.isnan(right), np.inf, right)
    return _frame(left, right, lower.index)


def _instants(dates: pd.Series) -> np.ndarray:
    """In UTC and in microseconds, since a late date would wrap around in nanoseconds."""
    return pd.to_datetime(dates, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
