"""The rows and groups that a model check works on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchic.errors import DataError
from torchic.fitters.regression import Regression
from torchic.frames import columns
from torchic.rows import Rows

MAX_GROUPS = 20


@dataclass(frozen=True)
class Sampling:
    """How a fit's rows were sampled, and the level of its limits."""

    alpha: float
    robust: bool  # if so, weights are sampling weights and not frequencies
    clusters: Tensor | None


def sampling_of(fitter: Any, df: Any) -> Sampling:
    """For the rows that ``rows_of`` gives. A frame without the clusters' column has no clusters."""
    state = fitter._fitted
    if df is None:
        return Sampling(fitter.alpha, state.robust, state.clusters)
    df = state.schema.with_weight(columns.as_frame(df))
    clusters = state.schema.clusters(df) if state.schema.has(df, state.schema.cluster) else None
    return Sampling(fitter.alpha, state.robust, clusters)


def rows_of(fitter: Any, df: Any, nonparametric: bool = True) -> Rows:
    """The rows with weight. ``nonparametric`` says that they are to get a step baseline."""
    if not isinstance(fitter, Regression):
        raise TypeError(f"A model check takes a fitted regression; got {type(fitter).__name__}.")
    rows = fitter._fitted.rows if df is None else fitter._read_weighted(df)
    if nonparametric and rows.entry is not None:
        raise DataError("This check compares with a step baseline, which cannot honour 'entry'.")
    return rows


def groups_of(
    fitter: Any, df: Any, names: list[Any], n_groups: int
) -> tuple[np.ndarray, list[str]]:
    """Codes and labels: by level, or by quantile for a number with over ``n_groups`` values."""
    schema = fitter._fitted.schema
    df, parts = schema.with_weight(columns.as_frame(df)), []
    for name in names:
        values = columns.column(df, name)
        if columns.is_numeric(values, name) and values.nunique() > n_groups:
            numbers = columns.numbers(values, name)
            repeated = columns.copies(schema.weights_in(df))
            counted = numbers if repeated is None else numbers[repeated]
            # With many ties at the top, the last cut falls just under them.
            cuts = np.nanquantile(counted, np.arange(1, n_groups) / n_groups)
            cuts = np.unique(cuts.clip(max=numbers[numbers < np.nanmax(numbers)].max()))
            values = pd.Series(pd.cut(numbers, [-np.inf, *cuts, np.inf], precision=2), df.index)
        parts.append(columns.levels(values, name))
    keys, codes = np.unique(
        np.stack([part.codes for part in parts], 1), axis=0, return_inverse=True
    )
    if len(keys) > MAX_GROUPS:
        raise DataError(
            f"{names} make {len(keys)} groups, and a plot can show {MAX_GROUPS}; pool them."
        )
    labels = [
        ", ".join(f"{n}={p.categories[k]}" for n, p, k in zip(names, parts, key, strict=True))
        for key in keys
    ]
    return codes.reshape(-1), labels


def stratum_code(fitter: Any, stratum: Any) -> int:
    """Of the stratum with that level or tuple of levels; by default the first."""
    labels = fitter._fitted.schema.stratum_labels
    if stratum is not None and stratum not in labels:
        raise DataError(f"The fit has no stratum {stratum!r}; it has {labels[:MAX_GROUPS]}.")
    return 0 if stratum is None else labels.index(stratum)
