"""All that a fitter knows after a fit. It is replaced whole, so a failure leaves the old one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic.errors import DataError
from torchic.fitters.pickling import Packed, pack, unpack
from torchic.fitters.schema import Schema
from torchic.inference.bootstrap import Plan
from torchic.rows import Rows, Subjects


@dataclass
class FitState:
    model: Any
    schema: Schema
    kept_rows: Rows | None  # None if loaded from a file saved without them
    clusters: Tensor | None = None
    robust: bool = False
    covariance: Tensor | None = None  # what standard errors are read from
    plan: Plan | None = None  # of the latest bootstrap
    draws: Tensor | None = None
    failures: int = 0
    # Plain data: results of one kind of fitter, and what is worked out from the rows on demand.
    notes: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> Packed:
        return pack(vars(self))

    def __setstate__(self, state: Packed | dict[str, Any]) -> None:
        """Pickles from earlier versions hold the plain fields."""
        vars(self).update(unpack(state) if isinstance(state, Packed) else state)

    @property
    def rows(self) -> Rows:
        if self.kept_rows is None:
            raise DataError(
                "This needs the fitted rows, and the fit was saved with include_data=False."
            )
        return self.kept_rows

    @property
    def index(self) -> pd.Index:
        return index_of(self.rows)

    @property
    def counts(self) -> dict[str, float]:
        """The weight of each kind of row."""
        if "counts" not in self.notes:
            left, right, weights = (
                a.numpy() for a in (self.rows.left, self.rows.right, self.rows.frequencies)
            )
            from_start = left <= self.origin
            kinds = np.select([left == right, right == np.inf, from_start], [0, 1, 2], 3)
            names = ("exact", "right-censored", "left-censored", "interval-censored")
            self.notes["counts"] = dict(
                zip(names, np.bincount(kinds, weights, 4).tolist(), strict=True)
            )
        return dict(self.notes["counts"])

    @property
    def origin(self) -> float:
        """The time before which no event lies: 0, unless the data has negative times."""
        if "origin" not in self.notes:
            self.notes["origin"] = 0.0 if self.rows.left.min() >= 0 else -np.inf
        return float(self.notes["origin"])

    def mean_subjects(self) -> Subjects:
        """One for each stratum, with the mean covariates and the mean offset."""
        n = self.schema.n_strata
        offset = torch.full([n], self.notes["mean_offset"], dtype=torch.float64)
        return Subjects(self.model.x_mean.expand(n, -1), offset, torch.arange(n) if n > 1 else None)

    @property
    def ends(self) -> np.ndarray:
        """The distinct finite ends of the rows."""
        ends = np.unique(np.concatenate([self.rows.left.numpy(), self.rows.right.numpy()]))
        return ends[np.isfinite(ends)]


def index_of(rows: Rows) -> pd.Index:
    return pd.RangeIndex(len(rows)) if rows.names.index is None else rows.names.index
