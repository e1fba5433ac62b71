"""Users' columns, read as numbers, flags or levels. Nothing here changes its input."""

import math
import re
from collections.abc import Collection
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchic import limits
from torchic.errors import DataError, listing, warn
from torchic.frames import headers, text
from torchic.frames.containers import as_series
from torchic.rows import Names

Level = str | int | float
MOST_COPIES = 1_000_000


def column(df: pd.DataFrame, name: Any, others: Collection[Any] = ()) -> pd.Series:
    """The column that ``name`` stands for; ``others`` is as in ``headers.spellings``."""
    values = df[headers.find(df, name, others)]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"{values.shape[1]} columns are named {name!r}; rename them.")
    return as_series(values, name)


def factorize(values: pd.Series, name: object) -> tuple[np.ndarray, list[Any]]:
    """Codes [n], with -1 for what is missing, and the distinct values in the order they come."""
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise DataError(f"{name!r} must hold one number or label in each row.") from None
    return codes, list(distinct.tolist())


def refuse_dates(values: pd.Series, name: object) -> None:
    sample = values.dropna().iloc[:1].tolist() if values.dtype.kind == "O" else []
    if values.dtype.kind in "mM" or any(isinstance(value, date | timedelta) for value in sample):
        raise DataError(
            f"{name!r} holds dates or time spans, which have no unit. Make them numbers, with "
            "torchic.intervals.from_dates or by dividing by pd.Timedelta(days=1)."
        )


def numbers(values: pd.Series, name: object, mend: str | None = None) -> np.ndarray:
    """A new float64 array, with NaN for what is missing.

    ``mend`` is the advice for text that is no number. By default it is the advice for a time.
    """
    if values.dtype.kind in "biuf":
        if isinstance(values.dtype, np.dtype):
            return values.to_numpy(np.float64, copy=True)
        return values.to_numpy(np.float64, copy=True, na_value=np.nan)
    refuse_dates(values, name)
    codes, distinct = factorize(values, name)
    parsed = [text.read_number(text.in_ascii(value)) for value in distinct]
    if unread := [code for code, number in enumerate(parsed) if number is None]:
        texts = [str(distinct[code]).strip() for code in unread]
        bad = np.isin(codes, unread)
        problem = f"{name!r} has values that are not numbers, such as {distinct[unread[0]]!r},"
        Names(index=values.index).refuse(bad, problem, _number_mend(texts, bad, mend))
    return np.array([*parsed, math.nan], dtype=np.float64)[codes]


def _number_mend(texts: list[str], bad: np.ndarray, mend: str | None) -> str:
    """The advice that suits the first of the texts that are no numbers."""
    example = texts[0]
    if text.is_comma_number(example):
        return _comma_mend(texts)
    if mend is None and (ends := text.read_interval(example)):
        return _interval_mend(example, *ends)
    mend = mend or "Write a number in its place, or inf for an upper end that was not reached."
    if bad[0] and not bad[1:].any() and not re.search(r"\d", example):
        return f"{mend} If that is a row of units, use read_csv(skiprows=[1])."
    return mend


def _comma_mend(texts: list[str]) -> str:
    for spelled in texts:
        if grouped := re.search(r"\d([. ])\d+,", spelled):
            return f"For a decimal comma, use read_csv(decimal=',', thousands={grouped[1]!r})."
    return (
        "If that is a decimal comma, use read_csv(decimal=','), or .str.replace(',', '.') where "
        "the column has other text too; if it parts thousands, use read_csv(thousands=',')."
    )


def _interval_mend(example: str, lower: float, upper: float) -> str:
    kind = "interval"
    if lower == -math.inf:
        kind = "left"
    elif upper == math.inf:
        kind = "right"
    return (
        f"As a time, {example!r} is {kind}-censored. torchic.intervals.from_text turns a column of "
        "such text into the two bounds for fit_interval_censoring."
    )


def flags(values: pd.Series, name: object) -> np.ndarray:
    """Booleans, from 0 and 1, true and false, or yes and no."""
    if values.dtype.kind in "biuf":
        parsed = numbers(values, name)
    else:
        codes, distinct = factorize(values, name)
        read = [text.FLAG_WORDS.get(str(v).strip().lower(), text.read_number(v)) for v in distinct]
        parsed = np.array([*read, None], dtype=np.float64)[codes]
    mend = "Code an event as 1, True or 'yes', and a censored row as 0, False or 'no'."
    Names(index=values.index).refuse((parsed != 0) & (parsed != 1), f"{name!r} is not 0 or 1", mend)
    return parsed == 1


def plain(level: Any) -> Level:
    """A level as something that a file can hold without pickle."""
    level = level.item() if isinstance(level, np.generic) else level
    return level if type(level) in (str, bool, int, float) else str(level)


def levels(values: pd.Series, name: object) -> pd.Categorical:
    """The levels in use: in a categorical's own order, else sorted. None may be missing.

    A categorical's levels are as it declares them. Other text is one level where it differs only
    by spaces or the encoding of an accent, and may not differ by case alone.
    """
    codes, distinct = _present_values(values, name)
    labels = [plain(level) for level in distinct]
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = np.argsort(values.dtype.categories.get_indexer(distinct)).tolist()
    else:
        if values.dtype.kind not in "biuf":
            _refuse_blanks(codes, labels, name, values.index)
            codes, labels = _merge_spellings(codes, labels)
            commonest_first = np.argsort(-np.bincount(codes), kind="stable")
            _check_lookalikes([labels[code] for code in commonest_first], name)
        order = sorted(range(len(labels)), key=lambda code: _sort_key(labels[code]))
    categories = pd.Index([labels[code] for code in order], dtype=object)
    return pd.Categorical.from_codes(np.argsort(order)[codes], categories)


def _present_values(values: pd.Series, name: object) -> tuple[np.ndarray, list[Any]]:
    """As ``factorize``, where no value may be missing."""
    codes, distinct = factorize(values, name)
    mend = (
        "Fill in or drop those rows; to fit them as a level of their own, use "
        ".astype(object).fillna('unknown').astype('category')."
    )
    Names(index=values.index).refuse(codes < 0, f"{name!r} is missing", mend)
    return codes, distinct


def _refuse_blanks(codes: np.ndarray, labels: list[Level], name: object, index: pd.Index) -> None:
    if blank := [code for code, label in enumerate(labels) if text.is_blank(label)]:
        example = labels[blank[0]]
        mend = f"Fill in or drop those rows; if {example!r} is a level, use .astype('category')."
        Names(index=index).refuse(np.isin(codes, blank), f"{name!r} is missing", mend)


def _tidy(label: Level) -> Level:
    return text.tidy(label) if isinstance(label, str) else label


def _merge_spellings(codes: np.ndarray, labels: list[Level]) -> tuple[np.ndarray, list[Level]]:
    """Labels stay as they are written, unless some level is written in two ways."""
    places: dict[Level, int] = {}
    merged = [places.setdefault(_tidy(label), len(places)) for label in labels]
    if len(places) == len(labels):
        return codes, labels
    return np.array(merged)[codes], list(places)


def _check_lookalikes(labels: list[Level], name: object) -> None:
    """Refuse levels that differ by case or type alone, and warn of those that differ by little."""
    by_letters: dict[str, Level] = {}
    by_skeleton: dict[str, Level] = {}
    pairs = []
    for label in labels:
        twin = by_letters.setdefault(text.tidy(str(label)).casefold(), label)
        if twin is not label:
            raise DataError(
                f"{name!r} has the levels {twin!r} and {label!r}, which differ only by case or "
                "type. Make them one with .astype(str).str.casefold(), or keep both with "
                ".astype('category')."
            )
        lookalike = by_skeleton.setdefault(text.skeleton(str(label)), label)
        if lookalike is not label:
            pairs.append((lookalike, label))
    if pairs:
        first, second = pairs[0]
        more = f", as do {listing(pairs[1:])}" if pairs[1:] else ""
        warn(
            f"{name!r} has the levels {first!r} and {second!r}, which look alike{more}. They are "
            f"kept apart. Make them one with .replace({second!r}, {first!r}), or say that they "
            "differ with .astype('category').",
            UserWarning,
        )


def _sort_key(label: Level) -> tuple[float, str]:
    """Numbers, and text that reads as one, come first and in order."""
    number = text.read_number(label)
    return math.inf if number is None or math.isnan(number) else number, str(label)


def codes_among(values: pd.Series, name: object, known: list[Any]) -> np.ndarray:
    """Each row's place among the levels of a fit: as it is written, as a number, or tidied."""
    codes, distinct = _present_values(values, name)
    exact: dict[Any, int] = {level: place for place, level in enumerate(known)}
    tidied: dict[Level, int] = {}
    for level, place in exact.items():
        # What could be either of two levels is neither.
        tidied[_tidy(level)] = -1 if _tidy(level) in tidied else place

    def place_of(label: Level) -> int:
        if label in exact:
            return exact[label]
        return exact.get(text.read_number(label), tidied.get(_tidy(label), -1))

    labels = [plain(level) for level in distinct]
    places = [place_of(label) for label in labels]
    if unseen := [label for label, place in zip(labels, places, strict=True) if place < 0]:
        raise DataError(
            f"{name!r} has {listing(unseen)}, which the fit has not seen; "
            f"it knows {listing(known, 20)}."
        )
    return np.array(places, dtype=np.int64)[codes]


def is_numeric(values: pd.Series, name: object) -> bool:
    """Whether a covariate is meant as numbers, even if some of its text cannot be read as one."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return False
    if values.dtype.kind not in "OUS":
        return True
    refuse_dates(values, name)
    distinct = factorize(values, name)[1]
    parsed = [text.read_number(value) for value in distinct]
    found = [number for number in parsed if number is not None and math.isfinite(number)]
    others = [value for value, number in zip(distinct, parsed, strict=True) if number is None]
    if all(map(text.is_comma_number, others)):
        return bool(found or others)
    if len(found) > len(others) and (len(found) > 10 or any(number % 1 for number in found)):
        return True
    n_levels = len({_tidy(value) for value in distinct})
    if n_levels > min(limits.TEXT_LEVELS, max(20, len(values) // 2)):
        raise DataError(
            f"{name!r} has {n_levels:,} different texts, such as {listing(distinct, 3)}. "
            "If it is an identifier, leave it out with formula=; if they are levels, use "
            ".astype('category')."
        )
    return False


def copies(weights: torch.Tensor | None) -> np.ndarray | None:
    """Positions that repeat each row as often as its weight says, for statistics that take no
    weights. None where each row comes once, as it does under fractions, which are no copies."""
    if weights is None or weights.frac().any() or weights.max() == 1:
        return None
    counts = (weights * min(1, MOST_COPIES / float(weights.sum()))).ceil().long()
    return np.arange(len(weights)).repeat(counts.numpy())


def duration_bounds(
    durations: pd.Series, events: pd.Series | None, censoring: str, names: tuple[Any, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper ends; without ``events``, every time is exact."""
    times = numbers(durations, names[0])
    problem = f"{names[0]!r} is missing or infinite"
    Names(index=durations.index).refuse(~np.isfinite(times), problem, "Fill in or drop those rows.")
    if events is None:
        return times, times
    if len(events) != len(times):
        raise DataError(f"{names[1]!r} has {len(events)} rows, and {names[0]!r} has {len(times)}.")
    seen = flags(events, names[1])
    if censoring == "right":
        return times, np.where(seen, times, np.inf)
    return np.where(seen, times, -np.inf), times
