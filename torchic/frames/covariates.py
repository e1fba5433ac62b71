"""Which columns of a frame are covariates, and whether each holds numbers or levels."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from torchic.errors import DataError, listing, warn
from torchic.frames import columns, headers, padding, text
from torchic.frames.terms import free_names, mentioned, read_terms, subtracted

_NUMBERS_OR_LEVELS = "Write a number in its place; if these are levels, use .astype('category')."


def columns_read(df: pd.DataFrame, formula: str | None, available: list[Any]) -> list[Any]:
    """The covariates, as the formula spells them. Without one, they are all of ``available``."""
    if formula is None:
        return available
    factors = [factor for term in read_terms(formula, available) for factor in term.factors]
    labels = list(df.columns)
    spelled = {str(label) for label in labels}
    for factor in factors:
        for name in free_names(factor):
            if name not in spelled and headers.spellings(name, df.columns):
                labels.append(name)
    return list(dict.fromkeys(name for factor in factors for name in mentioned(factor, labels)))


def available_columns(df: pd.DataFrame, formula: str | None, roles: Collection[Any]) -> list[Any]:
    """What ``formula=None`` and "." stand for: the columns with no role that are not empty."""
    taken = [None, *(headers.find(df, name, roles) for name in roles)]
    free = [label for label in df.columns if label not in taken]
    if formula is not None and "." not in str(formula):
        return free
    filled = {label for label, values in df.items() if not padding.is_empty(values)}
    available = [label for label in free if label in filled]
    read = columns_read(df, formula, available)
    if empty := [name for name in columns_read(df, formula, free) if name not in read]:
        _refuse_shifted(df, empty)
        counted = "1 empty column is" if len(empty) == 1 else f"{len(empty):,} empty columns are"
        warn(f"{counted} left out: {listing(empty)}.", UserWarning)
    if formula is None:
        _refuse_row_names(available)
    else:
        _warn_of_missed_subtractions(formula, df, read)
    return available


def _is_unnamed(label: Any) -> bool:
    return re.fullmatch(r"Unnamed: \d+", str(label)) is not None


def _refuse_row_names(labels: list[Any]) -> None:
    for label in filter(_is_unnamed, labels):
        if label == "Unnamed: 0":
            cause, mend = "looks like a file's row names", "Use read_csv(index_col=0)"
        else:
            cause, mend = "has no header", f"Use .drop(columns={label!r})"
        raise DataError(
            f"{label!r} {cause}, and formula=None would take it as a covariate. "
            f"{mend}, or name the covariates with formula=."
        )


def _refuse_shifted(df: pd.DataFrame, empty: list[Any]) -> None:
    """Given one field more than the header has, read_csv makes the first column the index."""
    last = df.columns[-1]
    index_holds_data = df.index.names == [None] and (
        df.index.dtype.kind == "f" or df.index.has_duplicates
    )
    if last in empty and not _is_unnamed(last) and index_holds_data:
        raise DataError(
            f"{last!r} is empty, and the index looks like data. If the file's rows end in a "
            "separator, every column is shifted by one: use read_csv(index_col=False). Otherwise "
            f"use .drop(columns={last!r})."
        )


def _warn_of_missed_subtractions(formula: str, df: pd.DataFrame, read: list[Any]) -> None:
    """formulaic takes away exact names only, so ". - id" keeps the column "ID"."""
    for name in subtracted(formula):
        for label in headers.spellings(name, df.columns):
            if str(label) != name and label in read:
                warn(
                    f"The formula takes away {name!r}, which leaves the column {label!r} in the "
                    f"fit. To take that away, write `{label}`.",
                    UserWarning,
                )


def levels_of(values: pd.Series, name: Any, declared: bool) -> list[Any] | None:
    """A covariate's levels, or None for numbers. ``declared`` is true of one inside ``C()``."""
    if not declared and columns.is_numeric(values, name):
        if values.dtype.kind not in "biuf":
            columns.numbers(values, name, _NUMBERS_OR_LEVELS)
        return None
    found = columns.levels(values, name)
    known: list[Any] = found.categories.tolist()
    if len(known) < 2:
        raise DataError(f"The covariate {name!r} is constant, always {known[0]!r}; leave it out.")
    if not declared and not isinstance(values.dtype, pd.CategoricalDtype):
        _warn_of_stray_text(found, name)
    return known


def _warn_of_stray_text(found: pd.Categorical, name: Any) -> None:
    """One cell of "#DIV/0!" makes levels of a column of small whole numbers."""
    is_text = np.array([text.read_number(level) is None for level in found.categories])
    text_rows = is_text[found.codes].sum()
    if (~is_text).sum() >= 2 and 0 < text_rows <= max(1, len(found) // 20):
        stray = listing(found.categories[is_text].tolist())
        warn(
            f"{name!r} holds numbers but for {stray}, so it is fitted as levels. "
            + _NUMBERS_OR_LEVELS,
            UserWarning,
        )
