"""Frames and columns of any library, as those of pandas. Nothing here changes its input."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchic.errors import DataError


def as_frame(data: Any) -> pd.DataFrame:
    """From a pandas, polars or Arrow table, a dict of columns, or one row as a dict or a Series."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        return _from_columns(data)
    if hasattr(data, "get_columns"):
        return _from_columns({column.name: column for column in data.get_columns()})
    if _library(data) == "pyarrow" and hasattr(data, "column_names"):
        return data.to_pandas()
    raise DataError(f"Expected a data frame; got {type(data).__name__}.")


def as_series(values: Any, name: object) -> pd.Series:
    """From a column, a table of one column, an array, a tensor, a list or a single value."""
    series = values if isinstance(values, pd.Series) else _new_series(values, name)
    return _from_dictionary(series) if _is_dictionary(series.dtype) else series


def _new_series(values: Any, name: object) -> pd.Series:
    if _library(values) in ("polars", "pyarrow") and hasattr(values, "columns"):
        values = as_frame(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    elif isinstance(values, torch.Tensor):
        values = _from_tensor(values)
    elif _library(values) == "polars":
        values = _from_polars(values)
    elif _library(values) == "pyarrow" and hasattr(values, "to_pandas"):
        values = values.to_pandas()

    if isinstance(values, np.ndarray):
        if values.ndim == 0 or values.shape[1:] == (1,):
            values = values.reshape(-1)
    elif not pd.api.types.is_list_like(values):
        values = [values]
    if getattr(values, "ndim", 1) != 1:
        raise DataError(f"{name!r} must be one column; got the shape {list(values.shape)}.")
    return values if isinstance(values, pd.Series) else pd.Series(values)


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _from_columns(given: Mapping[Any, Any]) -> pd.DataFrame:
    if not given:
        return pd.DataFrame(index=[0])
    series = {name: as_series(values, name) for name, values in given.items()}
    if len(set(map(len, series.values()))) > 1:
        raise DataError("The columns differ in length.")
    return pd.DataFrame({name: values.reset_index(drop=True) for name, values in series.items()})


def _from_tensor(values: torch.Tensor) -> np.ndarray:
    values = values.detach().cpu()  # first, as its device may have no float64
    return (values.double() if values.is_floating_point() else values).numpy()


def _from_polars(values: Any) -> pd.Series | np.ndarray:
    kind = type(values.dtype).__name__
    if kind == "Enum":
        return pd.Series(pd.Categorical(values.to_list(), values.dtype.categories.to_list()))
    if kind == "Categorical":
        return pd.Series(pd.Categorical(values.to_list()))
    if zone := getattr(values.dtype, "time_zone", None):
        return pd.Series(values.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    return values.to_numpy()


def _is_dictionary(dtype: Any) -> bool:
    """Whether this is Arrow's categorical, the one type of Arrow's that has an index."""
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")


def _from_dictionary(values: pd.Series) -> pd.Series:
    categorical = values.array.__arrow_array__().to_pandas().array
    return pd.Series(categorical, index=values.index, name=values.name)
