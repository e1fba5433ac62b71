"""All that a fitter knows after a fit. It is replaced whole, so a failure leaves the old one."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic.errors import DataError, StatisticalWarning, warn
from torchic.frames.pickling import Packed, pack, unpack
from torchic.frames.schema import Schema
from torchic.inference import cautions
from torchic.inference.bootstrap import Plan
from torchic.rows import Rows, Subjects

FORMER_ERRORS_KEPT = "The bootstrap is set aside, and the former errors and limits are kept."


class SetAside(NamedTuple):
    """A bootstrap that lost too many replicates to be used."""

    n_samples: int
    failures: int
    draws: Tensor | None


@dataclass
class FitState:
    model: Any
    schema: Schema
    kept_rows: Rows | None  # None if loaded from a file saved without them
    clusters: Tensor | None = None
    robust: bool = False
    covariance: Tensor | None = None  # what standard errors are read from
    plan: Plan | None = None  # of the bootstrap that is in use, like the next two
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

    @property
    def set_aside(self) -> SetAside | None:
        """The latest bootstrap, if it is not in use."""
        noted = self.notes.get("set_aside")
        return None if noted is None else SetAside(**noted)

    @property
    def cautions(self) -> list[str]:
        """Why the estimates or their errors should not be trusted."""
        if "cautions" not in self.notes and self.kept_rows is not None:
            self.notes["cautions"] = self._find_cautions()
        found = list(self.notes.get("cautions", []))
        if self.plan is not None:  # earlier versions used a bootstrap whatever it had lost
            found.append(cautions.lost_replicates(self.failures, self.plan.n_samples))
        if (unused := self.set_aside) is not None:
            lost = cautions.lost_replicates(unused.failures, unused.n_samples)
            found.append(f"{lost} {FORMER_ERRORS_KEPT}")
        return [message for message in found if message is not None]

    @torch.no_grad()
    def _find_cautions(self) -> list[str]:
        if self.covariance is None:
            return []
        return cautions.of_fit(self.model, self.rows, self.covariance, self.clusters, self.robust)

    def warn_of_cautions(self) -> None:
        for message in self.cautions:
            warn(message, StatisticalWarning)

    @property
    def n_clusters(self) -> int | None:
        """None without clusters, or if a file holds neither them nor their number."""
        if self.clusters is not None:
            self.notes["n_clusters"] = int(self.clusters.max()) + 1
        return self.notes.get("n_clusters")

    @property
    def n_units(self) -> int | None:
        """How many clusters, rows or replicates the covariance is the spread of, if it is one."""
        counts = [self.n_clusters]
        if self.robust and self.kept_rows is not None:
            counts.append(len(self.kept_rows))
        if self.draws is not None:
            counts.append(len(self.draws))
        return min((count for count in counts if count is not None), default=None)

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
