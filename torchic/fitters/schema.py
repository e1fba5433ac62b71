"""Which column plays which role, and so how a frame becomes a model's rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic import limits
from torchic.errors import DataError, listing
from torchic.fitters import columns
from torchic.fitters.coding import Coding
from torchic.models import SurvivalModel
from torchic.rows import Names, Rows, Subjects, check_weights, make_subjects


def duration_bounds(
    durations: pd.Series, events: pd.Series | None, censoring: str, names: tuple[Any, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper ends; without ``events``, every time is exact."""
    times = columns.numbers(durations, names[0])
    problem = f"{names[0]!r} is missing or infinite"
    Names(index=durations.index).refuse(~np.isfinite(times), problem, "Fill in or drop those rows.")
    if events is None:
        return times, times
    if len(events) != len(times):
        raise DataError(f"{names[1]!r} has {len(events)} rows, and {names[0]!r} has {len(times)}.")
    seen = columns.flags(events, names[1])
    if censoring == "right":
        return times, np.where(seen, times, np.inf)
    return np.where(seen, times, -np.inf), times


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

    def with_weight(self, df: pd.DataFrame) -> pd.DataFrame:
        """Rows of weight zero are no rows, so their levels are not coded either."""
        if (weights := self.weights_in(df)) is None:
            return df
        check_weights(weights, self.names(df.index))
        return df if weights.all() else df[weights.numpy() > 0]

    def learn(self, df: pd.DataFrame, formula: str | None) -> np.ndarray:
        """Fix the codings of strata and covariates, and return the design matrix."""
        roles = [*self.outcome, self.weights, self.entry, self.offset, self.cluster, *self.strata]
        for name in roles:
            if name is not None:
                columns.column(df, name)
        if len(df) == 0:
            raise DataError("There are no rows to fit.")
        if self.strata:
            found = [columns.levels(columns.column(df, name), name) for name in self.strata]
            present = pd.MultiIndex.from_arrays([levels.codes for levels in found]).unique()
            limits.check("strata", len(present), limits.STRATA, "Pool them.")
            labels = [levels.categories.tolist() for levels in found]
            self.stratum_levels = [
                tuple(map(list.__getitem__, labels, key)) for key in sorted(present)
            ]
        available = [name for name in df.columns if name not in roles]
        self.coding, x = Coding.learn(df, formula, available, self.weights_in(df))
        return x

    def rows(self, df: pd.DataFrame, model: SurvivalModel, x: np.ndarray | None = None) -> Rows:
        """A frame without the weights column has weights of 1."""
        first, second = (
            None if name is None else columns.column(df, name) for name in self.outcome
        )
        if self.censoring == "interval":
            bounds = (
                columns.numbers(first, self.outcome[0]),
                columns.numbers(second, self.outcome[1]),
            )
        else:
            bounds = duration_bounds(first, second, self.censoring, self.outcome)
        return model._rows(
            torch.from_numpy(bounds[0]),
            torch.from_numpy(bounds[1]),
            torch.from_numpy(self.coding.apply(df) if x is None else x),
            weights=self.weights_in(df),
            offset=self._numbers(df, self.offset),
            strata=self._stratum_codes(df),
            entry=self._numbers(df, self.entry),
            names=self.names(df.index),
        )

    def subjects(self, df: pd.DataFrame, with_strata: bool = True) -> Subjects:
        schema = self if with_strata else replace(self, strata=[], stratum_levels=[])
        return make_subjects(
            torch.from_numpy(self.coding.apply(df)),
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
        found = columns.levels(columns.column(df, self.cluster), self.cluster)
        if len(found.categories) < 2:
            raise DataError(f"{self.cluster!r} names a single cluster; a variance needs several.")
        return torch.from_numpy(found.codes.astype(np.int64))

    def weights_in(self, df: pd.DataFrame) -> Tensor | None:
        return self._numbers(df, self.weights if self.weights in df.columns else None)

    def _numbers(self, df: pd.DataFrame, name: Any) -> Tensor | None:
        return (
            None
            if name is None
            else torch.from_numpy(columns.numbers(columns.column(df, name), name))
        )

    def _stratum_codes(self, df: pd.DataFrame) -> Tensor | None:
        if not self.strata:
            return None
        rows, fitted = [], []
        for name, own in zip(self.strata, zip(*self.stratum_levels, strict=True), strict=True):
            place = {level: k for k, level in enumerate(dict.fromkeys(own))}
            rows.append(columns.codes_among(columns.column(df, name), name, list(place)))
            fitted.append([place[level] for level in own])
        codes = pd.MultiIndex.from_arrays(fitted).get_indexer(pd.MultiIndex.from_arrays(rows))
        if (codes < 0).any():
            unseen = list(
                dict.fromkeys(df.loc[codes < 0, self.strata].itertuples(index=False, name=None))
            )
            raise DataError(f"The fit has not seen the strata {listing(unseen)} of {self.strata}.")
        return torch.from_numpy(codes.astype(np.int64))
