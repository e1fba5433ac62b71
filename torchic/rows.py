"""Checked observations and their subjects, as every layer above passes them on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C import _DisableFuncTorch

from torchic import limits
from torchic.errors import DataError, listing
from torchic.paths import Paths
from torchic.tensors import exact_type, has_values

__all__: list[str] = []


@dataclass(frozen=True)
class Names:
    """What messages call the inputs, their rows and their strata."""

    left: object = "left"
    right: object = "right"
    weights: object = "weights"
    offset: object = "offset"
    entry: object = "entry"
    truncation: object = "truncation"
    origins: tuple[object, ...] = ("origin[0]", "origin[1]")
    clusters: Any = None  # the label of each code
    columns: Sequence[str] | None = None
    strata: Sequence[object] | None = None
    index: Any = None
    start: object = "start"
    stop: object = "stop"
    exit: object = "exit"
    death: object = "death"
    unit: str = "row"  # or "subject", where the caller's own rows are episodes
    owners: Tensor | None = None  # the subject of each episode, for faults found by episode

    def column(self, j: int) -> str:
        return f"x[:, {j}]" if self.columns is None else self.columns[j]

    def stratum(self, code: int) -> object:
        return code if self.strata is None else self.strata[code]

    def refuse(self, bad: Tensor | np.ndarray, problem: str, mend: str) -> None:
        """Raise, naming the first rows, if any row is ``bad``."""
        if bad.any():
            at = np.flatnonzero(_as_array(bad) if isinstance(bad, Tensor) else bad)
            if self.owners is not None:
                at = np.unique(_as_array(self.owners)[at])
            labels = (at if self.index is None else self.index[at]).tolist()
            units = self.unit + "s" * (len(at) > 1)
            raise DataError(f"{problem} in {units} {listing(labels)}. {mend}")


def _as_array(tensor: Tensor) -> np.ndarray:
    """Also inside ``torch.func.grad``, whose tensors have no memory of their own."""
    with _DisableFuncTorch():
        return torch.func.debug_unwrap(tensor).cpu().numpy()


@dataclass(frozen=True)
class Subjects:
    """Covariates [n, p], with an offset [n] and stratum codes [n] where there are any.

    ``x`` holds the columns of all of a model's linear predictors, side by side. Where covariates
    change, ``paths`` holds every episode's, and ``x`` and ``offset`` are those of the first.
    """

    x: Tensor
    offset: Tensor | None = None
    strata: Tensor | None = None
    paths: Paths | None = None

    @classmethod
    def along(cls, paths: Paths, strata: Tensor | None) -> "Subjects":
        first = itemgetter(paths.first)
        return cls(first(paths.x), _maybe(first, paths.offset), strata, paths)

    def __len__(self) -> int:
        return self.x.shape[0]

    @property
    def stratum_codes(self) -> Tensor:
        """``strata``, or zeros without any."""
        if self.strata is None:
            return self.x.new_zeros(len(self), dtype=torch.int64)
        return self.strata

    @property
    def by_episode(self) -> "Subjects":
        """A subject with constant covariates for each episode."""
        if self.paths is None:
            return self
        strata = _maybe(itemgetter(self.paths.subject), self.strata)
        return Subjects(self.paths.x, self.paths.offset, strata)

    def as_paths(self, entry: Tensor) -> Paths:
        """``paths``, or else one episode for each subject, from its ``entry`` [n]."""
        if self.paths is not None:
            return self.paths
        each = torch.arange(len(self), device=self.x.device)
        return Paths(each, each, entry, self.x, self.offset)

    def with_predictors(self, x: Tensor, offset: Tensor | None) -> "Subjects":
        """With other covariates and offsets, which have the rows of ``by_episode``."""
        if self.paths is None:
            return Subjects(x, offset, self.strata)
        return Subjects.along(replace(self.paths, x=x, offset=offset), self.strata)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Subjects":
        """With every tensor changed, as in its type or device. ``select`` picks subjects."""
        return self._changed(change, None if self.paths is None else self.paths.map(change))

    def select(self, index: Tensor | slice) -> "Subjects":
        """The subjects at these positions, or under this mask."""
        paths = None if self.paths is None else self.paths.select(index)
        return self._changed(itemgetter(index), paths)

    def _changed(self, change: Callable[[Tensor], Tensor], paths: Paths | None) -> "Subjects":
        offset = _maybe(change, self.offset)
        return Subjects(change(self.x), offset, _maybe(change, self.strata), paths)

    def split(self, size: int) -> list["Subjects"]:
        starts = range(0, max(1, len(self)), size)
        return [self.select(slice(start, start + size)) for start in starts]

    @classmethod
    def concatenate(cls, parts: Sequence["Subjects"]) -> "Subjects":
        """An offset, strata or paths are kept if the first part has them."""
        paths = [part.paths for part in parts if part.paths is not None]
        offsets = [part.offset for part in parts if part.offset is not None]
        strata = [part.strata for part in parts if part.strata is not None]
        return cls(
            torch.cat([part.x for part in parts]),
            None if parts[0].offset is None else torch.cat(offsets),
            None if parts[0].strata is None else torch.cat(strata),
            None if parts[0].paths is None else Paths.concatenate(paths),
        )


# The fields of ``Rows`` that hold an optional value for each row.
ROW_COLUMNS = ("weights", "entry", "cluster", "truncation", "origins", "cause", "exit", "death")


@dataclass(frozen=True)
class Rows:
    """Checked observations (left, right]; censored ends are infinite.

    Rows are independent, unless they share a ``cluster`` code: then the cluster is the unit.
    Where the subjects have ``paths``, a row is a subject, and ``entry`` is its first start.
    """

    left: Tensor
    right: Tensor
    subjects: Subjects
    weights: Tensor | None = None
    entry: Tensor | None = None
    names: Names = field(default_factory=Names)
    precision: torch.dtype = torch.float64  # of the ends as they were given
    cluster: Tensor | None = None
    truncation: Tensor | None = None  # a row is seen only if T is at most this, which may be inf
    on_real_line: bool = False  # if so, 0 is a time like any other
    origins: Tensor | None = None  # [n, 2], where the clock's start is uncertain: see ``windows``
    cause: Tensor | None = None  # the code of the event's cause, as a float; -1 for none known
    exit: Tensor | None = None  # the end of follow-up, after the illness that the bounds are of
    death: Tensor | None = None  # 1 if the exit was a death, else 0

    def __len__(self) -> int:
        return self.left.shape[0]

    @property
    def frequencies(self) -> Tensor:
        return torch.ones_like(self.left) if self.weights is None else self.weights

    @property
    def units(self) -> Tensor:
        """Each row's independent unit [n], as a code from 0."""
        if self.cluster is None:
            return torch.arange(len(self), device=self.left.device)
        return self.cluster

    @property
    def origin(self) -> float:
        """The time before which no event lies: 0, unless some times are negative."""
        return 0.0 if float(self.left.min()) >= 0 and not self.on_real_line else -math.inf

    @property
    def x_at_last_bound(self) -> Tensor:
        """[n, p]: for rules of thumb, which want one row of covariates for each subject."""
        paths = self.subjects.paths
        return self.subjects.x if paths is None else paths.x[paths.last]

    @property
    def mean_offset(self) -> float:
        offset = self.subjects.offset
        return 0.0 if offset is None else float(np.average(offset, weights=self.weights))

    def map(self, change: Callable[[Tensor], Tensor]) -> "Rows":
        """With every tensor changed, as in its type or device. ``select`` picks rows."""
        return self._changed(change, self.subjects.map(change), self.names)

    def select(self, index: Tensor | slice) -> "Rows":
        """The rows at these positions, or under this mask. They keep their labels."""
        labels = np.arange(len(self)) if self.names.index is None else self.names.index
        kept = labels[index if isinstance(index, slice) else index.cpu().numpy()]
        names = replace(self.names, index=kept)
        return self._changed(itemgetter(index), self.subjects.select(index), names)

    def _changed(
        self, change: Callable[[Tensor], Tensor], subjects: Subjects, names: Names
    ) -> "Rows":
        columns = {name: _maybe(change, getattr(self, name)) for name in ROW_COLUMNS}
        left = change(self.left)
        right = change(self.right)
        return Rows(
            left,
            right,
            subjects,
            names=names,
            precision=self.precision,
            on_real_line=self.on_real_line,
            **columns,
        )

    def with_columns(self, columns: Sequence[int]) -> "Rows":
        """With only these covariates."""
        each = self.subjects.by_episode
        if list(columns) == list(range(each.x.shape[1])):
            return self
        subjects = self.subjects.with_predictors(each.x[:, list(columns)], each.offset)
        names = replace(self.names, columns=[self.names.column(j) for j in columns])
        return replace(self, subjects=subjects, names=names)

    def with_weight(self) -> "Rows":
        """Without the rows of weight zero."""
        if self.weights is None or self.weights.min() > 0:
            return self
        return self.select(self.weights > 0)

    def widened(self) -> "Rows":
        """With times and covariates in one float type."""
        dtype = exact_type(self.left, self.subjects.x)
        return self.map(lambda part: part.to(dtype) if part.is_floating_point() else part)

    def for_fit(self) -> "Rows":
        """In float64, off the autograd graph. If no time is negative, left-censoring is at 0."""
        if len(self) == 0:
            raise DataError("There are no rows to fit.")
        limits.check_design(*self.subjects.by_episode.x.shape)
        rows = self.map(_detached_double)
        if float(rows.left.min()) == -math.inf and rows.right.min() > 0 and not rows.on_real_line:
            left = rows.left.where(rows.left > -math.inf, 0.0)
            if left.min() >= 0:
                return replace(rows, left=left)
        return rows

    def on_positive_times(self) -> "Rows":
        """Left-censoring at 0, and no lower end before the row's entry."""
        if has_values(self.left, self.right, self.entry, self.weights) and len(self):
            if self.entry is None and self.left.min().item() >= 0 and self.right.min().item() > 0:
                return self
            self._refuse_negative_times()
            if self.entry is not None:
                mend = "Use 0 for no truncation."
                self.names.refuse(self.entry < 0, f"{self.names.entry!r} is negative", mend)
                self._refuse_late_entries(self.entry)
        if self.entry is None:
            return replace(self, left=self.left.clamp(min=0))
        return replace(self, left=self.left.maximum(self.entry))

    def on_all_times(self) -> "Rows":
        """For a model on the real line: no lower end is before the row's entry."""
        if self.entry is None:
            return replace(self, on_real_line=True)
        if has_values(self.left, self.right, self.entry, self.weights):
            self._refuse_late_entries(self.entry)
        return replace(self, left=self.left.maximum(self.entry), on_real_line=True)

    def before_truncation(self) -> "Rows":
        """With no upper end after the row's truncation time. Entries must be dealt with first."""
        limit = self.truncation
        if limit is None:
            return self
        is_exact = self.left == self.right
        is_beyond = (self.left > limit) | ((self.left == limit) & ~is_exact)
        if self.entry is not None:
            is_beyond = is_beyond | (self.entry >= limit)
        if has_values(self.left, self.right, limit, self.weights):
            problem = f"The event lies beyond {self.names.truncation!r}"
            mend = "A row is seen only if its event is by that time; leave it empty for no limit."
            self.names.refuse((self.frequencies > 0) & is_beyond, problem, mend)
        limit = limit.where(~is_beyond, math.inf)  # in a row without weight
        return replace(self, right=self.right.minimum(limit), truncation=limit)

    def after_entry(self) -> "Rows":
        """With no lower end before the row's entry, for a model in which T > entry.

        A row without weight may end by its entry; it becomes one that was never seen again.
        """
        if self.entry is None:
            return self
        names = self.names
        is_late = self.right <= self.entry
        if has_values(self.right, self.entry, self.weights):
            problem = f"{names.entry!r} is not before {names.right!r}"
            mend = "A subject must enter before its event."
            names.refuse((self.frequencies > 0) & is_late, problem, mend)
        right = self.right if self.weights is None else self.right.where(~is_late, math.inf)
        return replace(self, left=self.left.maximum(self.entry), right=right)

    def _refuse_negative_times(self) -> None:
        names = self.names
        counts = self.frequencies > 0
        negative = (self.left < 0) & (self.left > -math.inf)
        mend = "This model is for positive times; a left-censored row has the lower end 0."
        names.refuse(counts & negative, f"{names.left!r} is negative", mend)
        names.refuse(counts & (self.right <= 0), f"{names.right!r} is not positive", mend)

    def _refuse_late_entries(self, entry: Tensor) -> None:
        names = self.names
        late = (entry > self.right) | ((entry == self.right) & (self.left < self.right))
        problem = f"{names.entry!r} is not before {names.right!r}"
        mend = "A subject must enter before its event."
        names.refuse((self.frequencies > 0) & late, problem, mend)


def _detached_double(part: Tensor) -> Tensor:
    is_ready = part.dtype == torch.float64 and not part.requires_grad
    return part if is_ready or not part.is_floating_point() else part.detach().double()


def _maybe(change: Callable[[Tensor], Tensor], part: Tensor | None) -> Tensor | None:
    return None if part is None else change(part)
