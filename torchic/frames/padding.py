"""What a spreadsheet leaves around a table: empty rows, empty columns and a row of totals."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchic.errors import listing, warn
from torchic.frames import text
from torchic.frames.containers import as_frame, as_series


def blank_cells(values: pd.Series) -> np.ndarray:
    """[n]: whether each value is missing, or is text that stands for a missing value."""
    if values.dtype == np.float64:
        return np.isnan(values.to_numpy())
    missing = values.isna().to_numpy(bool)
    if values.dtype.kind in "biufmM":
        return missing
    return missing | np.fromiter(map(text.is_blank, values.tolist()), bool, len(values))


def is_empty(values: pd.Series) -> bool:
    """Whether all values are blank. The first settles it for most columns."""
    return bool(blank_cells(values.iloc[:1]).all() and blank_cells(values).all())


def without_empty_rows(df: pd.DataFrame) -> pd.DataFrame:
    """The frame as it would have been read without its wholly empty rows; warns if it has any."""
    keep = _filled_rows([values for _, values in df.items()], df.index)
    if keep.all():
        return df
    kept = [_narrowed(values[keep]) for _, values in df.items()]
    narrowed = pd.DataFrame({k: values.array for k, values in enumerate(kept)}, df.index[keep])
    return narrowed.set_axis(df.columns, axis=1)


def loose_without_empty_rows(**given: Any) -> list[Any]:
    """The same for loose columns, which go by position and come back in the order given.

    One that is None, or of another length than the first, is passed through: it may be a single
    value, or a prediction that has already left those rows out.
    """
    first = next(iter(given))
    leading = as_series(given[first], first)
    read = {first: leading}
    if not blank_cells(leading).any():
        if not isinstance(given[first], torch.Tensor):  # it may be an iterator, and now spent
            given[first] = leading
        return list(given.values())
    for name, values in given.items():
        if name != first and values is not None:
            is_table = hasattr(type(values), "columns")
            read[name] = as_frame(values) if is_table else as_series(values, name)
    aligned = [name for name, values in read.items() if len(values) == len(leading)]
    table = [values for name in aligned for _, values in pd.DataFrame(read[name]).items()]
    keep = _filled_rows(table, leading.index)
    for name, values in read.items():
        is_cut = name in aligned and not keep.all()
        if not isinstance(given[name], torch.Tensor):
            given[name] = values[keep] if is_cut else values
        elif is_cut:  # a tensor keeps its precision
            given[name] = given[name][torch.from_numpy(keep)]
    return list(given.values())


def warn_of_totals(times: np.ndarray, name: object, index: pd.Index) -> None:
    """Warn if the last time is the sum of the others."""
    if len(times) == 0 or times[-1] <= 0:
        return
    others = times[:-1]
    is_finite = np.isfinite(others)
    terms = others if is_finite.all() else others[is_finite]
    if math.isclose(times[-1], terms.sum()) and np.count_nonzero(terms) >= 5:
        warn(
            f"{name!r} in the last row, {listing(index[-1:].tolist())}, is the sum of the others. "
            "It is fitted as a subject; if it holds totals, use .iloc[:-1].",
            UserWarning,
        )


def _filled_rows(table: list[pd.Series], index: pd.Index) -> np.ndarray:
    """[n]: the rows to keep. Where all are empty they stay, to be refused as missing."""
    keep = np.ones(len(index), dtype=bool)
    empty = np.arange(len(index))
    # Numbers come first, as they are quick to check and leave few rows of text to look at.
    for values in sorted(table, key=lambda values: values.dtype.kind not in "biuf"):
        candidates = values if len(empty) == len(values) else values.iloc[empty]
        empty = empty[blank_cells(candidates)]
        if len(empty) == 0:
            return keep
    if len(empty) < len(index):
        keep[empty] = False
        counted = "1 empty row is" if len(empty) == 1 else f"{len(empty):,} empty rows are"
        warn(f"{counted} left out: {listing(index[empty].tolist())}.", UserWarning)
    return keep


def _narrowed(values: pd.Series) -> pd.Series:
    """Empty rows turn integers into floats and booleans into objects; this turns them back."""
    if values.dtype == np.float64:
        array = values.to_numpy()
        is_whole = (np.abs(array) < 2**53).all() and (array == array.round()).all()
        return values.astype(np.int64) if is_whole else values
    if values.dtype == object and pd.api.types.infer_dtype(values, skipna=False) == "boolean":
        return values.astype(bool)
    return values
