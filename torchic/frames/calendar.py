"""Dates as numbers of days."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from torchic.errors import DataError
from torchic.rows import Names

_BOUNDS = {"event_from": "left", "event_to": "right"}


def instants(dates: pd.Series) -> np.ndarray:
    """In UTC and in microseconds, since a late date would wrap around in nanoseconds."""
    return pd.to_datetime(dates, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")


def check_zones(columns: Iterable[pd.Series]) -> None:
    if len({dates.dt.tz is None for dates in columns if dates.notna().any()}) > 1:
        raise DataError("Some dates have a time zone and some have none; localise them all.")


def bounds(dates: Mapping[str, pd.Series]) -> pd.DataFrame:
    """In days from the earliest origin, for the arguments of ``intervals.from_calendar``."""
    index = dates["origin_from"].index
    for name, column in dates.items():
        if len(column) != len(index) and not (name == "truncation" and len(column) == 1):
            raise DataError(f"{name!r} has {len(column)} rows, and 'origin_from' has {len(index)}.")
    if len(index) == 0:
        raise DataError("There are no dates.")
    check_zones(dates.values())
    at = {
        name: instants(column if name.endswith("_from") else _day_ends(column))
        for name, column in dates.items()
    }
    _check_order(at, dates, Names(index=index))

    start = at["origin_from"].min()
    days = {name: (moments - start) / np.timedelta64(1, "D") for name, moments in at.items()}
    days["event_from"] = np.fmax(days["event_from"], days["origin_from"])
    columns = {_BOUNDS.get(name, name): np.broadcast_to(days[name], len(index)) for name in days}
    return pd.DataFrame(columns, index).fillna(np.inf)


def _day_ends(dates: pd.Series) -> pd.Series:
    return dates.where(dates != dates.dt.normalize(), dates + pd.DateOffset(days=1))


def _check_order(
    at: Mapping[str, np.ndarray], dates: Mapping[str, pd.Series], names: Names
) -> None:
    """``at`` has the last dates at their days' ends."""
    mend = "An origin's window needs both its ends; give the widest that is plausible."
    for name in ("origin_from", "origin_to"):
        names.refuse(np.isnat(at[name]), f"{name!r} is missing", mend)
    mend = "Correct or drop those rows."
    is_unknown = np.isnat(at["event_from"]) & np.isnat(at["event_to"])
    names.refuse(is_unknown, "Both dates of the event are missing", mend)
    for first, last in (("origin_from", "origin_to"), ("event_from", "event_to")):
        is_backward = (at[first] >= at[last]) & (at[first] > instants(dates[last]))
        names.refuse(is_backward, f"{first!r} is after {last!r}", mend)
    is_early = at["event_to"] <= at["origin_from"]
    names.refuse(is_early, "The event is wholly before its origin", mend)
