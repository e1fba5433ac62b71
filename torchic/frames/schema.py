"""Which column plays which role, and so how a frame becomes a model's rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic import limits
from torchic.errors import DataError, listing
from torchic.frames import columns, headers, padding
from torchic.frames.coding import Coding
from torchic.frames.columns import duration_bounds
from torchic.inputs import check_weights, make_subjects
from torchic.models import SurvivalModel
from torchic.rows import Names, Rows, Subjects


@dataclass
class Schema:
    """``outcome`` is the two bound columns, or for ``censoring`` of "right" or "left" the duration
    and event columns."""

    censoring: str
    outcome: tuple[Any, Any]
    weights: Any = None
    entry: Any = None
    offset: Any = None
    cluster: Any = None
    strata: list[Any] = field(default_factory=list)
    stratum_levels: list[tuple[Any, ...]] = field(default_factory=list)
    coding: Coding = field(default_factory=lambda: Coding(None, {}))

    @property
    def n_strata(self) -> int:
        return max(1, len(self.stratum_levels))

    @property
    def stratum_labels(self) -> list[Any]:
        return [key[0] if len(key) == 1 else key for key in self.stratum_levels]

    def describe_stratum(self, code: int) -> str:
        pairs = zip(self.strata, self.stratum_levels[code], strict=True)
        return ", ".join(f"{name}={level}" for name, level in pairs)

    def names(self, index: pd.Index) -> Names:
        first, second = self.outcome
        bounds = first, second if self.censoring == "interval" else first
        roles = self.weights, self.offset, self.entry
        return Names(*bounds, *roles, self.coding.names, self.stratum_labels or None, index)

    @property
    def roles(self) -> list[Any]:
        """The names of the columns that are not covariates."""
        given = [*self.outcome, self.weights, self.entry, self.offset, self.cluster, *self.strata]
        return [name for name in given if name is not None]

    def own_name(self, name: Any) -> Any:
        """The fit's spelling of a column's name; any other name stays as it is."""
        found = headers.spellings(name, dict.fromkeys([*self.roles, *self.coding.variables]))
        return found[0] if len(found) == 1 else name

    def to_predict(self, data: Any) -> pd.DataFrame:
        """The frame of a prediction, without its empty rows.

        They stay where the fit needs no column, and in a frame of one column, where an empty row
        is just a missing value.
        """
        df = columns.as_frame(data)
        needs_columns = self.coding.variables or self.strata or self.offset is not None
        return padding.without_empty_rows(df) if needs_columns and df.shape[1] > 1 else df

    def with_weight(self, df: pd.DataFrame) -> pd.DataFrame:
        """Empty rows and rows of weight zero are no rows, so their levels are not coded either."""
        self._column(df, self.outcome[0])  # a misread file is explained before rows are counted
        df = padding.without_empty_rows(df)
        if (weights := self.weights_in(df)) is None:
            return df
        check_weights(weights, self.names(df.index))
        return df if weights.all() else df[weights.numpy() > 0]

    def learn(self, df: pd.DataFrame, formula: str | None) -> np.ndarray:
        """Fix the codings of strata and covariates, and return the design matrix."""
        for name in self.roles:
            self._column(df, name)
        if len(df) == 0:
            raise DataError("There are no rows to fit.")
        # Before the covariates, since a row of units or totals is best explained at the times.
        first = self.outcome[0]
        padding.warn_of_totals(columns.numbers(self._column(df, first), first), first, df.index)
        if self.strata:
            self.stratum_levels = self._strata_in(df)
        self.coding, x = Coding.learn(df, formula, self.roles, self.weights_in(df))
        return x

    def rows(self, df: pd.DataFrame, model: SurvivalModel, x: np.ndarray | None = None) -> Rows:
        """``x`` is the design, where it is known. Without the weights column, weights are 1."""
        if x is None:
            df = padding.without_empty_rows(df)
        left, right = self._bounds(df)
        if x is None:
            x = self.coding.apply(df, self.roles)
        return model.checked_rows(
            torch.from_numpy(left),
            torch.from_numpy(right),
            torch.from_numpy(x),
            weights=self.weights_in(df),
            offset=self._numbers(df, self.offset),
            strata=self._stratum_codes(df),
            entry=self._numbers(df, self.entry),
            names=self.names(df.index),
        )

    def subjects(self, df: pd.DataFrame, with_strata: bool = True) -> Subjects:
        schema = self if with_strata else replace(self, strata=[], stratum_levels=[])
        return make_subjects(
            torch.from_numpy(self.coding.apply(df, self.roles)),
            self._numbers(df, self.offset),
            schema._stratum_codes(df),
            n=len(df),
            n_features=len(self.coding.names),
            n_strata=schema.n_strata,
            like=(torch.float64, torch.device("cpu")),
            names=self.names(df.index),
        )

    def clusters(self, df: pd.DataFrame) -> Tensor | None:
        if self.cluster is None:
            return None
        found = columns.levels(self._column(df, self.cluster), self.cluster)
        if len(found.categories) < 2:
            raise DataError(f"{self.cluster!r} names a single cluster; a variance needs several.")
        return torch.from_numpy(found.codes.astype(np.int64))

    def has(self, df: pd.DataFrame, name: Any) -> bool:
        """Whether the frame has the column of a role that the fit may lack."""
        return name is not None and bool(headers.spellings(name, df.columns, self._asked))

    def weights_in(self, df: pd.DataFrame) -> Tensor | None:
        return self._numbers(df, self.weights) if self.has(df, self.weights) else None

    @property
    def _asked(self) -> list[Any]:
        return [*self.roles, *self.coding.variables]

    def _column(self, df: pd.DataFrame, name: Any) -> pd.Series:
        return columns.column(df, name, self._asked)

    def _numbers(self, df: pd.DataFrame, name: Any) -> Tensor | None:
        if name is None:
            return None
        values = self._column(df, name)
        return torch.from_numpy(columns.numbers(values, name, "Write a number in its place."))

    def _bounds(self, df: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        first, second = self.outcome
        if self.censoring == "interval":
            left = columns.numbers(self._column(df, first), first)
            right = columns.numbers(self._column(df, second), second)
            return left, right
        events = None if second is None else self._column(df, second)
        return duration_bounds(self._column(df, first), events, self.censoring, self.outcome)

    def _strata_in(self, df: pd.DataFrame) -> list[tuple[Any, ...]]:
        """The combinations of levels that have rows, in order."""
        found = [columns.levels(self._column(df, name), name) for name in self.strata]
        present = pd.MultiIndex.from_arrays([levels.codes for levels in found]).unique()
        limits.check("strata", len(present), limits.STRATA, "Pool them.")
        labels = [levels.categories.tolist() for levels in found]
        return [
            tuple(own[code] for own, code in zip(labels, key, strict=True))
            for key in sorted(present)
        ]

    def _stratum_codes(self, df: pd.DataFrame) -> Tensor | None:
        if not self.strata:
            return None
        given = [self._column(df, name) for name in self.strata]
        of_rows = []
        of_strata = []
        for k, name in enumerate(self.strata):
            own = [key[k] for key in self.stratum_levels]
            place = {level: code for code, level in enumerate(dict.fromkeys(own))}
            of_rows.append(columns.codes_among(given[k], name, list(place)))
            of_strata.append([place[level] for level in own])
        codes = pd.MultiIndex.from_arrays(of_strata).get_indexer(pd.MultiIndex.from_arrays(of_rows))
        if (codes < 0).any():
            keys = zip(*(values[codes < 0].tolist() for values in given), strict=True)
            unseen = listing(dict.fromkeys(keys))
            raise DataError(f"The fit has not seen the strata {unseen} of {self.strata}.")
        return torch.from_numpy(codes.astype(np.int64))
