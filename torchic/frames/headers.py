"""Finds a frame's column by its name, and says why where there is none."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Hashable
from typing import Any

import pandas as pd

from torchic.errors import DataError, listing
from torchic.frames import text

_BYTE_ORDER_MARK = re.compile("^(\ufeff|ï»¿)")  # the second as a Windows code page reads it
_SEPARATOR = re.compile("[;\t|,]")
_TITLE_ROWS = 30


def _key(name: Any) -> Hashable:
    """A name without its case, width and spare spaces."""
    if isinstance(name, tuple):
        return tuple(map(_key, name))
    spelled = _BYTE_ORDER_MARK.sub("", str(name))
    return text.tidy(unicodedata.normalize("NFKC", spelled)).casefold()


def spellings(name: Any, labels: Collection[Any], others: Collection[Any] = ()) -> list[Any]:
    """The labels that ``name`` may stand for: itself, or else those that differ by case or spaces.

    ``others`` are the names asked for beside it. A fit that has both "x" and "X" tells them apart,
    so neither stands for the other.
    """
    if name in labels:
        return [name]
    key = _key(name)
    if any(other is not None and other != name and _key(other) == key for other in others):
        return []
    return [label for label in labels if _key(label) == key]


def find(df: pd.DataFrame, name: Any, others: Collection[Any] = ()) -> Any:
    """The label of the one column that ``name`` stands for."""
    if not pd.api.types.is_hashable(name):
        raise DataError(f"Expected the name of a column; got {type(name).__name__}.")
    found = spellings(name, df.columns, others)
    if len(found) > 1:
        raise DataError(f"{name!r} could be any of the columns {listing(found)}; name one exactly.")
    if not found:
        known = listing(list(df.columns), 20)
        raise DataError(f"There is no column {name!r} among {known}.{_hint(df, name)}")
    return found[0]


def _hint(df: pd.DataFrame, name: Any) -> str:
    """How the file might have been misread, or else the closest name."""
    header = [str(label) for label in df.columns]
    top = df.head(_TITLE_ROWS)
    # Under a short title, read_csv takes the first columns for an index.
    labelled = zip(top.index, top.to_numpy(object), strict=True)
    rows = [[*_as_tuple(label), *cells] for label, cells in labelled]
    for number, cells in enumerate([header, *rows]):
        separator = _separator_beside(name, cells)
        if separator is not None and number == 0:
            return f" The file seems to have another separator: use read_csv(sep={separator!r})."
        if separator is not None:
            options = f"header={number}, sep={separator!r}"
            return (
                f" The file seems to have a title and another separator: use read_csv({options})."
            )
        if number > 0 and _key(name) in map(_key, cells):
            return (
                f" The file seems to have a title above its header: use read_csv(header={number})."
            )
    close = difflib.get_close_matches(str(name), header, 1)
    return f" Did you mean {close[0]!r}?" if close else ""


def _as_tuple(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


def _separator_beside(name: Any, cells: list[Any]) -> str | None:
    """The separator of a whole header line that was read as one cell."""
    for cell in map(str, cells):
        for separator in _SEPARATOR.findall(cell):
            fields = [field.strip('" ') for field in cell.split(separator)]
            if _key(name) in map(_key, fields):
                return str(separator)
    return None
