"""Users' frames and columns, read as numbers or as levels. Nothing here changes its input."""

import difflib
import math
import re
import unicodedata
from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchic import limits
from torchic.errors import DataError, listing
from torchic.rows import Names, Rows, make_rows

# As R, SAS, Stata and spreadsheets write a missing value. "None" is a common level, so it is
# missing only among numbers.
MISSING_LEVELS = {"", ".", "NA", "NaN", "nan", "<NA>", "#N/A"}
MISSING_NUMBERS = {text.lower() for text in MISSING_LEVELS} | {"n/a", "none", "null"}
MOST_COPIES = 1_000_000
COMMA_NUMBER = re.compile(r"[+-]?[\d. ]*,\d+([.,]\d+)*([eE][+-]?\d+)?")


def as_frame(data: Any) -> pd.DataFrame:
    """From a pandas or polars frame, a dict of columns, or one row as a dict or a Series."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        columns = {
            name: as_series(values, name).reset_index(drop=True) for name, values in data.items()
        }
        if len({len(column) for column in columns.values()}) > 1:
            raise DataError("The columns differ in length.")
        return pd.DataFrame(columns) if columns else pd.DataFrame(index=[0])
    if hasattr(data, "get_columns"):
        return pd.DataFrame(
            {column.name: as_series(column, column.name) for column in data.get_columns()}
        )
    raise DataError(f"Expected a data frame; got {type(data).__name__}.")


def as_series(values: Any, name: object) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, torch.Tensor):
        values = (values.double() if values.is_floating_point() else values).detach().cpu().numpy()
    elif type(values).__module__.startswith("polars"):
        if type(values.dtype).__name__ in ("Enum", "Categorical"):
            order = (
                values.dtype.categories.to_list() if type(values.dtype).__name__ == "Enum" else None
            )
            return pd.Series(pd.Categorical(values.to_list(), categories=order))
        if zone := getattr(values.dtype, "time_zone", None):
            return pd.Series(values.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
        values = values.to_numpy()
    if isinstance(values, np.ndarray):
        values = values.reshape(-1) if values.ndim == 0 or values.shape[1:] == (1,) else values
    elif not pd.api.types.is_list_like(values):
        values = [values]
    if getattr(values, "ndim", 1) != 1:
        raise DataError(f"{name!r} must be one column; got the shape {list(values.shape)}.")
    return pd.Series(values)


def column(df: pd.DataFrame, name: Any) -> pd.Series:
    if not pd.api.types.is_hashable(name):
        raise DataError(f"Expected the name of a column; got {type(name).__name__}.")
    if name not in df.columns:
        known = [str(label) for label in df.columns]
        close = difflib.get_close_matches(str(name), known, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        if any(re.search("[;\t]", label) for label in known):
            hint = " The file may have another separator: try read_csv(sep=';') or sep='\\t'."
        elif sum(label.startswith("Unnamed: ") for label in known) > 1:
            hint = " The file may have a title above its header: try read_csv(skiprows=...)."
        raise DataError(f"There is no column {name!r} among {listing(list(df.columns), 20)}.{hint}")
    values = df[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"{values.shape[1]} columns are named {name!r}; rename them.")
    return values


def _parse(value: Any) -> float | None:
    """None for what is no number."""
    if isinstance(value, str):
        value = value.strip().replace("\N{MINUS SIGN}", "-")
        if value.lower() in MISSING_NUMBERS:
            return math.nan
        if "_" in value:
            return None
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def _refuse_dates(values: pd.Series, name: object) -> None:
    sample = values.dropna().iloc[:1].tolist() if values.dtype.kind == "O" else []
    if values.dtype.kind in "mM" or any(isinstance(value, date | timedelta) for value in sample):
        raise DataError(
            f"{name!r} holds dates or time spans, which have no unit. Make them numbers, with "
            "torchic.intervals.from_dates or by dividing by pd.Timedelta(days=1)."
        )


def numbers(values: pd.Series, name: object) -> np.ndarray:
    """A new float64 array, with NaN for what is missing."""
    if values.dtype.kind in "biuf":
        if isinstance(values.dtype, np.dtype):
            return values.to_numpy(np.float64, copy=True)
        return values.to_numpy(np.float64, copy=True, na_value=np.nan)
    _refuse_dates(values, name)
    codes, distinct = _factorize(values, name)
    parsed = [_parse(value) for value in distinct]
    if bad := [k for k, number in enumerate(parsed) if number is None]:
        example = distinct[bad[0]]
        mend = "Write a number or leave it empty; if these are levels, use astype('category')."
        if COMMA_NUMBER.fullmatch(str(example).strip()):
            mend = "If that is a decimal comma, use read_csv(decimal=','); else thousands=','."
        problem = f"{name!r} has values that are not numbers, such as {example!r},"
        Names(index=values.index).refuse(np.isin(codes, bad), problem, mend)
    return np.array([*parsed, math.nan], dtype=np.float64)[codes]


def flags(values: pd.Series, name: object) -> np.ndarray:
    """Booleans, from 0 and 1 or from true and false."""
    if values.dtype.kind == "O":
        words = {"true": 1, "false": 0}
        values = values.astype(object).map(lambda v: words.get(str(v).strip().lower(), v))
    parsed = numbers(values, name)
    mend = "Code an event as 1 or True, and a censored row as 0 or False."
    Names(index=values.index).refuse((parsed != 0) & (parsed != 1), f"{name!r} is not 0 or 1", mend)
    return parsed == 1


def _factorize(values: pd.Series, name: object) -> tuple[np.ndarray, list[Any]]:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        raise DataError(f"{name!r} must hold one number or label in each row.") from None
    return codes, list(distinct.tolist())


def plain(level: Any) -> str | int | float:
    """A level as something that a file can hold without pickle."""
    level = level.item() if isinstance(level, np.generic) else level
    return level if type(level) in (str, bool, int, float) else str(level)


def _sort_number(label: Any) -> float:
    """Numbers, and text that reads as one, come first and in order."""
    number = _parse(label)
    return math.inf if number is None or math.isnan(number) else number


def levels(values: pd.Series, name: object, strict: bool = True) -> pd.Categorical:
    """The levels in use: in a categorical's own order, else sorted. None may be missing.

    With ``strict``, text levels may not differ by case or spaces alone.
    """
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    codes, distinct = _factorize(values, name)
    labels = [plain(level) for level in distinct]
    blank = [
        k
        for k, label in enumerate(labels)
        if isinstance(label, str) and label.strip() in MISSING_LEVELS
    ]
    mend = "Fill in or drop those rows; to keep 'NA' as a level, use astype('category')."
    missing = np.isin(codes, [-1, *blank] if strict and not declared else [-1])
    Names(index=values.index).refuse(missing, f"{name!r} is missing", mend)
    seen: dict[str, Any] = {}
    for label in labels if strict and not declared else ():
        words = unicodedata.normalize("NFC", str(label)).casefold().split()
        twin = seen.setdefault(" ".join(words), label)
        if twin is not label:
            raise DataError(
                f"{name!r} has the levels {twin!r} and {label!r}, which differ only by case, "
                "spaces, type or the encoding of an accent. Tidy them with .str.strip()"
                ".str.lower().str.normalize('NFC'), or keep both with astype('category')."
            )
    keys: Any = [(_sort_number(label), str(label)) for label in labels]
    if declared:
        keys = values.dtype.categories.get_indexer(distinct)
    order = sorted(range(len(labels)), key=keys.__getitem__)
    categories = pd.Index([labels[k] for k in order], dtype=object)
    return pd.Categorical.from_codes(np.argsort(order)[codes], categories)


def codes_among(values: pd.Series, name: object, known: list[Any]) -> np.ndarray:
    """Each row's place among the levels of a fit."""
    found, place = levels(values, name, strict=False), {level: k for k, level in enumerate(known)}
    places = [place.get(level, place.get(_parse(level), -1)) for level in found.categories]
    if unseen := [level for level, k in zip(found.categories, places, strict=True) if k < 0]:
        raise DataError(
            f"{name!r} has {listing(unseen)}, which the fit has not seen; "
            f"it knows {listing(known, 20)}."
        )
    return np.array(places, dtype=np.int64)[found.codes]


def is_numeric(values: pd.Series, name: object) -> bool:
    """Whether a covariate is meant as numbers, even if some of its text cannot be read as one."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return False
    if values.dtype.kind != "O" and values.dtype.kind not in "US":
        return True
    _refuse_dates(values, name)
    distinct = _factorize(values, name)[1]
    parsed = [_parse(value) for value in distinct]
    found = [number for number in parsed if number is not None and math.isfinite(number)]
    others = [value for value, number in zip(distinct, parsed, strict=True) if number is None]
    if all(COMMA_NUMBER.fullmatch(str(value).strip()) for value in others):
        return bool(found or others)
    if len(found) > len(others) and (len(found) > 10 or any(number % 1 for number in found)):
        return True
    if len(distinct) > min(limits.TEXT_LEVELS, max(20, len(values) // 2)):
        raise DataError(
            f"{name!r} has {len(distinct):,} different texts, such as {listing(distinct, 3)}. "
            "If it is an identifier, leave it out with formula=; if they are levels, use "
            "astype('category')."
        )
    return False


def copies(weights: torch.Tensor | None) -> np.ndarray | None:
    """Positions that repeat each row as often as its weight says, for statistics that take no
    weights. None where each row comes once, as it does under fractions, which are no copies."""
    if weights is None or weights.frac().any() or weights.max() == 1:
        return None
    counts = (weights * min(1, MOST_COPIES / float(weights.sum()))).ceil().long()
    return np.arange(len(weights)).repeat(counts.numpy())


def read_intervals(left: Any, right: Any, weights: Any = None) -> Rows:
    """Loose columns, matched by position, as checked rows."""
    given = {"left": left, "right": right} | ({} if weights is None else {"weights": weights})
    series = {name: as_series(values, name) for name, values in given.items()}
    parsed: Any = {name: torch.from_numpy(numbers(values, name)) for name, values in series.items()}
    return make_rows(**parsed, names=Names(index=series["left"].index)).for_fit()
