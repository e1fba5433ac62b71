"""The record of a fit. Summaries, predictions, plots and files are all functions of it.

It is frozen: a bootstrap makes a new one, so a failure leaves the old one as it was.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from torchic.errors import DataError
from torchic.frames.kept_limits import KeptLimits
from torchic.frames.pickling import Packed, pack, unpack
from torchic.frames.schema import Schema
from torchic.inference.bootstrap import Plan
from torchic.models import NPMLE, Convergence, CumulativeIncidence, SurvivalModel
from torchic.models.semiparametric import StepModel
from torchic.rows import Rows, Subjects

MOST_DEFAULT_TIMES = 1000  # of a smooth curve
_NO_REGRESSIONS = (NPMLE, CumulativeIncidence)


class Counts(NamedTuple):
    """The weight of each kind of row."""

    exact: float
    right_censored: float
    left_censored: float
    interval_censored: float

    def by_name(self) -> dict[str, float]:
        return {kind.replace("_", "-"): count for kind, count in self._asdict().items()}


@dataclass(frozen=True)
class Resampled:
    """A bootstrap. ``draws`` [B, P] are the parameters of the replicates that converged."""

    plan: Plan
    failures: int
    draws: Tensor | None


@dataclass(frozen=True)
class Band:
    """The NPMLE's limits at the level ``alpha``, and its variance, along the timeline."""

    alpha: float
    lower: np.ndarray
    upper: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class NestedLikelihoods:
    """Of a stratified Weibull model with equal shapes, and of the one without covariates."""

    reduced: float
    null: float


@dataclass
class Memo:
    """What is worked out from the rows on first use. A file keeps it, also without the rows."""

    counts: Counts | None = None
    origin: float | None = None
    mean_offset: float | None = None
    n_clusters: int | None = None
    timeline: np.ndarray | None = None
    band: Band | None = None
    cautions: list[str] | None = None
    likely_bias: float | None = None


@dataclass(frozen=True)
class Fit:
    """A fitted ``model``, with the ``schema`` and rows of its frame, and its uncertainty."""

    model: SurvivalModel
    schema: Schema
    kept_rows: Rows | None  # None if loaded from a file saved without them
    covariance: Tensor  # [P, P]: what standard errors are read from
    alpha: float
    robust: bool = False  # if so, weights are sampling weights and not frequencies
    bootstrap: Resampled | None = None  # the one in use
    set_aside: Resampled | None = None  # a later one, which lost too many replicates
    nested: NestedLikelihoods | None = None
    label: Hashable = None
    memo: Memo = field(default_factory=Memo)

    def __getstate__(self) -> Packed:
        return pack(vars(self))

    def __setstate__(self, state: Packed) -> None:
        vars(self).update(unpack(state))

    @property
    def rows(self) -> Rows:
        if self.kept_rows is None:
            raise DataError(
                "This needs the fitted rows, and the fit was saved with include_data=False."
            )
        return self.kept_rows

    @cached_property
    def kept_limits(self) -> KeptLimits:
        """A record that is made from this one starts without them, and no file holds them."""
        return KeptLimits()

    @property
    def convergence(self) -> Convergence:
        assert self.model.convergence is not None
        return self.model.convergence

    @property
    def log_likelihood(self) -> float:
        assert self.model.log_likelihood is not None
        return self.model.log_likelihood

    @property
    def z(self) -> float:
        """How many standard errors the limits lie from an estimate."""
        return float(-ndtri(self.alpha / 2))

    @property
    def level(self) -> str:
        """Such as "95%"."""
        return f"{100 * (1 - self.alpha):g}%"

    @property
    def parameter_names(self) -> pd.Index:
        """Of the coefficients, then of any parameters of the baseline."""
        covariates = self.schema.design.names
        own = self.model.baseline_names(self.schema.strata.descriptions)
        own = [f"{name} (baseline)" if name in covariates else name for name in own]
        return pd.Index(np.array([*covariates, *own], dtype=object), object, name="covariate")

    @property
    def counts(self) -> Counts:
        if self.memo.counts is None:
            left = self.rows.left.numpy()
            right = self.rows.right.numpy()
            kinds = np.select([left == right, right == np.inf, left <= self.origin], [0, 1, 2], 3)
            self.memo.counts = Counts(
                *np.bincount(kinds, self.rows.frequencies.numpy(), 4).tolist()
            )
        return self.memo.counts

    @property
    def origin(self) -> float:
        """The time before which no event lies."""
        if self.memo.origin is None:
            self.memo.origin = self.rows.origin
        return self.memo.origin

    @property
    def mean_offset(self) -> float:
        if self.memo.mean_offset is None:
            self.memo.mean_offset = self.rows.mean_offset
        return self.memo.mean_offset

    @property
    def n_clusters(self) -> int | None:
        """None without clusters, or if a file holds neither them nor their number."""
        if self.kept_rows is not None and self.kept_rows.cluster is not None:
            self.memo.n_clusters = int(self.kept_rows.cluster.max()) + 1
        return self.memo.n_clusters

    @property
    def ends(self) -> np.ndarray:
        """The distinct finite ends of the rows, with any exits."""
        columns = [self.rows.left, self.rows.right, self.rows.exit]
        ends = np.unique(np.concatenate([times.numpy() for times in columns if times is not None]))
        return ends[np.isfinite(ends)]

    @property
    def event_times(self) -> np.ndarray:
        """The ends, with the entries if there are any, or else from 0 unless some are negative."""
        ends = self.ends
        if self.rows.entry is not None:
            return np.union1d(ends, self.rows.entry.numpy())
        return np.union1d(ends, [0.0]) if self.origin == 0 or len(ends) == 0 else ends

    @property
    def timeline(self) -> np.ndarray:
        """The times of a prediction that names none."""
        if isinstance(self.model, StepModel) and not isinstance(self.model, NPMLE):
            baseline = self.model.baseline
            ends = np.concatenate([baseline.lower.numpy(), baseline.upper.numpy(), [self.origin]])
            return np.unique(ends[np.isfinite(ends)])
        if self.memo.timeline is None:
            is_npmle = isinstance(self.model, _NO_REGRESSIONS)
            ends = self.ends if self.model.on_real_line else self.ends[self.ends > 0]
            self.memo.timeline = self.event_times if is_npmle else _thinned(ends)
        return self.memo.timeline.copy()

    def mean_subjects(self) -> Subjects:
        """One for each stratum, with the mean covariates and the mean offset."""
        n = self.schema.strata.count
        offset = torch.full([n], self.mean_offset, dtype=torch.float64)
        strata = torch.arange(n) if n > 1 else None
        return Subjects(self.model.x_mean.expand(n, -1), offset, strata)


def _thinned(ends: np.ndarray) -> np.ndarray:
    places = np.linspace(0, len(ends) - 1, min(len(ends), MOST_DEFAULT_TIMES))
    return ends[places.round().astype(int)]


def regression_record(fitter: Any, user: str) -> Fit:
    """The record of a fitted regression. ``user`` names what needs it, for the error."""
    if not hasattr(type(fitter), "record_") or isinstance(fitter.record_.model, _NO_REGRESSIONS):
        raise TypeError(f"{user} takes a fitted regression; got {type(fitter).__name__}.")
    return fitter.record_


def index_of(rows: Rows) -> pd.Index:
    return pd.RangeIndex(len(rows)) if rows.names.index is None else rows.names.index
