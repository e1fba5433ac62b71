"""A pandas index as plain data, and back."""

import re
from contextlib import suppress
from datetime import UTC, date, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from dateutil import tz  # type: ignore[import-untyped]

from torchic.storage.archive import require

_NULLABLE = re.compile(r"U?Int\d+|Float\d+|boolean|string|str|\w+\[pyarrow\]")


def pack(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [pack(index.get_level_values(k)) for k in range(index.nlevels)]}
    if isinstance(index, pd.RangeIndex):
        return {"name": index.name, "range": (index.start, index.stop, index.step)}
    if isinstance(index, pd.DatetimeIndex):
        clock = {"unit": index.unit, "zone": _zone_name(index), "freq": index.freqstr}
        is_zoneinfo = isinstance(index.tz, ZoneInfo)
        return {"name": index.name, "ticks": index.asi8, "zoneinfo": is_zoneinfo, **clock}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return {"name": index.name, "labels": index.to_numpy()}
    labels = [None if label is pd.NA else label for label in index.tolist()]
    return {"name": index.name, "labels": labels, **_type_of(index)}


def _type_of(index: pd.Index) -> dict[str, Any]:
    """What restores an index whose ``labels`` are only text, or have lost their dtype."""
    if isinstance(index, pd.PeriodIndex):
        return {"ordinals": index.asi8, "dtype": str(index.dtype)}
    if isinstance(index, pd.TimedeltaIndex):
        return {"spans": index.asi8, "unit": index.unit, "freq": index.freqstr}
    if isinstance(index, pd.IntervalIndex):
        return {"left": pack(index.left), "right": pack(index.right), "closed": index.closed}
    if isinstance(index, pd.CategoricalIndex):
        categories = pack(index.categories.to_flat_index())
        return {"codes": index.codes, "categories": categories, "ordered": index.ordered}
    if _NULLABLE.fullmatch(str(index.dtype)):
        return {"dtype": str(index.dtype)}
    if all(type(label) is date for label in index):
        return {"dates": True}
    return {}


def unpack(packed: dict[str, Any], n: int) -> pd.Index:
    """The index of ``n`` rows."""
    if "levels" in packed:
        return pd.MultiIndex.from_arrays([unpack(level, n) for level in packed["levels"]])
    index = _unpack_flat(packed)
    require(len(index) == n, "the index")
    return index


def _unpack_flat(packed: dict[str, Any]) -> pd.Index:
    if "range" in packed:
        start, stop, step = packed["range"]
        index = pd.RangeIndex(start, stop, step)
    elif "ticks" in packed:
        index = pd.DatetimeIndex(_ticks(packed["ticks"]).view(f"M8[{packed['unit']}]"))
        if packed["zone"] is not None:
            index = _in_zone(
                index.tz_localize("UTC"), packed["zone"], packed.get("zoneinfo", False)
            )
    elif "spans" in packed:
        index = pd.TimedeltaIndex(_ticks(packed["spans"]).view(f"m8[{packed['unit']}]"))
    elif "ordinals" in packed:
        index = pd.Index(pd.arrays.PeriodArray(_ticks(packed["ordinals"]), packed["dtype"]))
    elif "closed" in packed:
        left = unpack(packed["left"], len(packed["labels"]))
        right = unpack(packed["right"], len(packed["labels"]))
        index = pd.IntervalIndex.from_arrays(left, right, packed["closed"])
    elif "codes" in packed:
        index = _unpack_categorical(packed)
    else:
        index = _unpack_labels(packed)
    if packed.get("freq"):
        with suppress(ValueError):  # the name of a custom calendar does not describe it
            index = type(index)(index, freq=packed["freq"])
    return index.rename(packed["name"]) if packed["name"] is not None else index


def _ticks(array: np.ndarray) -> np.ndarray:
    require(array.dtype == np.int64 and array.ndim == 1, "the index")
    return array


def _unpack_categorical(packed: dict[str, Any]) -> pd.Index:
    categories = _unpack_flat(packed["categories"])
    if not categories.is_unique:  # labels of two types have become one text
        return _unpack_labels(packed)
    values = pd.Categorical.from_codes(packed["codes"], categories, packed["ordered"])
    return pd.CategoricalIndex(values)


def _unpack_labels(packed: dict[str, Any]) -> pd.Index:
    labels = packed["labels"]
    require(isinstance(labels, list | np.ndarray), "the index")
    if packed.get("dates"):
        return pd.Index([date.fromisoformat(label) for label in labels])
    if "dtype" in packed:
        require(_NULLABLE.fullmatch(packed["dtype"]), "the index")
        with suppress(ImportError, NotImplementedError, TypeError, ValueError):  # needs Arrow
            return pd.Index(labels, dtype=packed["dtype"])
    return pd.Index(labels, tupleize_cols=False)


def _zone_name(index: pd.DatetimeIndex) -> str | None:
    """The zone's own name; or its offset, where that name is unknown or another zone's."""
    if index.tz is None:
        return None
    name = str(index.tz)
    offset = index.tz.utcoffset(None)
    if offset is None or _in_zone(index, name).tz.utcoffset(None) == offset:
        return name
    return str(timezone(offset))


def _in_zone(index: pd.DatetimeIndex, name: str, is_zoneinfo: bool = False) -> pd.DatetimeIndex:
    """The same instants; in UTC, if this machine knows no zone of that name."""
    try:
        return index.tz_convert(ZoneInfo(name) if is_zoneinfo else _zone(name) or UTC)
    except (KeyError, OSError, ValueError):
        return index.tz_convert(UTC)


def _zone(name: str) -> tzinfo | str | None:
    """From ``str`` of a zone. pandas reads the names of the IANA and "UTC+02:00" by itself."""
    if name == "tzutc()":
        return tz.tzutc()
    if found := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)", name):
        return tz.tzoffset(found[1], int(found[2]))
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(\w[\w/+-]*)'\)", name):
        return tz.gettz(found[1])
    if found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", name):
        return timezone(timedelta(minutes=int(found[1])))
    return name
