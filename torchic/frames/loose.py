"""Loose columns, such as lists, arrays or Series, which are matched by position."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchic.frames import columns, padding
from torchic.frames.containers import as_frame, as_series
from torchic.frames.reading import Table
from torchic.frames.roles import Censoring, Roles
from torchic.frames.schema import Schema
from torchic.inputs import Inputs, make_rows
from torchic.rows import Names, Rows


def read_intervals(left: Any, right: Any, weights: Any = None) -> Rows:
    """As checked rows, for a test or a metric."""
    left = as_series(left, "left")
    given = Inputs(
        _numbers(left, "left"),
        _numbers(right, "right"),
        weights=None if weights is None else _numbers(weights, "weights"),
        names=Names(index=left.index),
    )
    return make_rows(given).for_fit()


def read_to_fit(
    censoring: Censoring, outcome: dict[str, Any], **numeric_roles: Any
) -> tuple[Schema, Inputs]:
    """``outcome`` holds its two columns, and ``numeric_roles`` such as ``weights``, each by the
    name of its argument. A column that has a name of its own keeps it in the schema."""
    given = outcome | numeric_roles
    kept = dict(zip(given, padding.loose_without_empty_rows(**given), strict=True))
    series = {key: as_series(values, key) for key, values in kept.items() if values is not None}
    names: dict[str, Any] = {key: _name(values, key) for key, values in series.items()}

    first, second = outcome
    if censoring == "interval":
        left = columns.numbers(as_series(kept[first], first), names.get(first))
        right = columns.numbers(as_series(kept[second], second), names.get(second))
    else:
        pair = names[first], names.get(second)
        left, right = columns.duration_bounds(series[first], series.get(second), censoring, pair)
    index = series[first].index
    padding.warn_of_totals(left, names[first], index)

    used = [role for role in numeric_roles if role in series]
    roles = Roles(censoring, (names[first], names.get(second)), **{r: names[r] for r in used})
    schema = Schema(roles)
    values = {role: _numbers(series[role], names[role]) for role in used}
    ends = torch.from_numpy(left), torch.from_numpy(right)
    return schema, Inputs(*ends, names=schema.names(index), **values)


def read_again(data: Any, schema: Schema) -> Inputs:
    """A frame with the columns named as in a fit to loose ones; or else with only two columns, or
    with ``left`` and ``right``."""
    table = Table(as_frame(data), schema)
    roles = schema.roles
    if not all(name is None or table.has(name) for name in roles.outcome):
        is_pair = table.df.shape[1] == 2 and roles.censoring == "interval" and not table.has("left")
        first, second = table.df.columns if is_pair else ("left", "right")
        roles = replace(roles, censoring="interval", outcome=(first, second))
    return Table.with_outcomes(table.df, Schema(roles)).inputs()


def _numbers(values: Any, name: Hashable) -> Tensor:
    return torch.from_numpy(columns.numbers(as_series(values, name), name))


def _name(values: pd.Series, default: str) -> Hashable:
    return default if values.name is None else values.name
