"""The way of a frame to a model, in one trip: read its columns, code them, check the rows.

The last step is the model's own ``checked_rows``, on the ``Inputs`` that this module makes.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic.devices import CPU
from torchic.errors import DataError
from torchic.frames import columns, headers, padding
from torchic.frames.containers import as_frame
from torchic.frames.design import Design
from torchic.frames.roles import ROLES, Kind, Roles
from torchic.frames.schema import Schema
from torchic.frames.strata import Strata
from torchic.inputs import Inputs, check_weights, make_subjects
from torchic.rows import Subjects


@dataclass(frozen=True)
class Table:
    """A frame, read by a ``schema``."""

    df: pd.DataFrame
    schema: Schema

    @classmethod
    def with_weight(cls, data: Any, schema: Schema) -> "Table":
        """Empty rows and rows of weight zero are no rows, so their levels are not coded either."""
        table = cls(as_frame(data), schema)
        table.column(schema.roles.outcome[0])  # a misread file is explained before rows are counted
        table = cls.with_outcomes(table.df, schema)
        weights = table.weights()
        if weights is None:
            return table
        check_weights(weights, schema.names(table.df.index))
        return table if weights.all() else cls(table.df[weights.numpy() > 0], schema)

    @classmethod
    def with_outcomes(cls, data: Any, schema: Schema) -> "Table":
        """Without the empty rows."""
        return cls(padding.without_empty_rows(as_frame(data)), schema)

    @classmethod
    def to_predict(cls, data: Any, schema: Schema) -> "Table":
        """Without the empty rows. They stay where the fit needs no column, and in a frame of one
        column, where an empty row is just a missing value."""
        df = as_frame(data)
        if schema.subject_columns and df.shape[1] > 1:
            df = padding.without_empty_rows(df)
        return cls(df, schema)

    def has(self, name: Hashable) -> bool:
        spellings = headers.spellings(name, self.df.columns, self.schema.columns)
        return name is not None and bool(spellings)

    def column(self, name: Hashable) -> pd.Series:
        return columns.column(self.df, name, self.schema.columns)

    def weights(self) -> Tensor | None:
        return self.role("weights")

    def role(self, name: str) -> Tensor | None:
        """The values [n] of the field ``name`` of ``Roles``, or None without that role."""
        role = ROLES[name]
        column = getattr(self.schema.roles, name)
        if role.kind is Kind.STRATA:
            given = [self.column(one) for one in column]
            return torch.from_numpy(self.schema.strata.codes(given)) if given else None
        if column is None or (role.optional and not self.has(column)):
            return None
        if role.kind is Kind.GROUPS:
            codes = columns.levels(self.column(column), column).codes
            return torch.from_numpy(codes.astype(np.int64))
        mend = "Write a number in its place."
        return torch.from_numpy(columns.numbers(self.column(column), column, mend))

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The lower and upper ends [n], with NaN for a missing one."""
        roles = self.schema.roles
        first, second = roles.outcome
        if roles.censoring == "interval":
            left = columns.numbers(self.column(first), first)
            right = columns.numbers(self.column(second), second)
        else:
            events = None if second is None else self.column(second)
            left, right = columns.duration_bounds(
                self.column(first), events, roles.censoring, roles.outcome
            )
        return torch.from_numpy(left), torch.from_numpy(right)

    def design(self) -> Tensor:
        """The coded covariates [n, p]."""
        return torch.from_numpy(self.schema.design.apply(self.df, self.schema.roles.columns))

    def inputs(self, design: Tensor | None = None, *, with_groups: bool = False) -> Inputs:
        """Outcomes, covariates and roles. ``design`` saves coding the covariates again.

        Only a fit needs the groups, such as clusters, so a frame to score may have gaps in them.
        """
        left, right = self.bounds()
        x = self.design() if design is None else design
        wanted = [n for n, role in ROLES.items() if with_groups or role.kind is not Kind.GROUPS]
        roles = {name: self.role(name) for name in wanted}
        return Inputs(left, right, x, names=self.schema.names(self.df.index), **roles)

    def subjects(self, with_strata: bool = True) -> Subjects:
        """All that their curves depend on."""
        return make_subjects(
            self.design(),
            self.role("offset"),
            self.role("strata") if with_strata else None,
            n=len(self.df),
            n_features=len(self.schema.design.names),
            n_strata=self.schema.strata.count if with_strata else 1,
            like=(torch.float64, CPU),
            names=self.schema.names(self.df.index),
        )


def read_to_fit(
    data: Any, roles: Roles, formulas: Mapping[str, str | None]
) -> tuple[Schema, Inputs]:
    """Learn the frame's schema, with a formula for each linear predictor, and read it so."""
    table = Table.with_weight(data, Schema(roles))
    for name in roles.columns:
        table.column(name)
    df = table.df
    if len(df) == 0:
        raise DataError("There are no rows to fit.")
    # Before the covariates, since a row of units or totals is best explained at the times.
    first = roles.outcome[0]
    padding.warn_of_totals(columns.numbers(table.column(first), first), first, df.index)

    strata = Strata.learn(roles.strata, [table.column(name) for name in roles.strata])
    design, x = Design.learn(df, formulas, roles.columns, table.weights())
    schema = Schema(roles, design, strata)
    inputs = replace(table, schema=schema).inputs(torch.from_numpy(x), with_groups=True)
    if inputs.cluster is not None and inputs.cluster.max() == 0:
        raise DataError(f"{roles.cluster!r} names a single cluster; a variance needs several.")
    return schema, inputs
