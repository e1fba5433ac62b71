"""Checked observations and their subjects, as every layer above passes them on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchic import limits
from torchic.errors import DataError, listing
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
    columns: Sequence[str] | None = None
    strata: Sequence[object] | None = None
    index: Any = None

    def column(self, j: int) -> str:
        return f"x[:, {j}]" if self.columns is None else self.columns[j]

    def stratum(self, code: int) -> object:
        return code if self.strata is None else self.strata[code]

    def refuse(self, bad: Tensor | np.ndarray, problem: str, mend: str) -> None:
        """Raise, naming the first rows, if any row is ``bad``."""
        if bad.any():
            at = np.flatnonzero(_as_array(bad) if isinstance(bad, Tensor) else bad)
            labels = (at if self.index is None else self.index[at]).tolist()
            raise DataError(f"{problem} in row{'s' * (len(at) > 1)} {listing(labels)}. {mend}")


def _as_array(tensor: Tensor) -> np.ndarray:
    """Also inside ``torch.func.grad``, whose tensors have no memory of their own."""
    with torch._C._DisableFuncTorch():
        return torch.func.debug_unwrap(tensor).cpu().numpy()


@dataclass(frozen=True)
class Subjects:
    """Covariates [n, p], with an offset [n] and stratum codes [n] where there are any."""

    x: Tensor
    offset: Tensor | None = None
    strata: Tensor | None = None

    def __len__(self) -> int:
        return self.x.shape[0]

    @property
    def stratum_codes(self) -> Tensor:
        """``strata``, or zeros without any."""
        if self.strata is None:
            return self.x.new_zeros(len(self), dtype=torch.int64)
        return self.strata

    def split(self, size: int) -> list["Subjects"]:
        starts = range(0, max(1, len(self)), size)
        return [self.map(itemgetter(slice(start, start + size))) for start in starts]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Subjects":
        return Subjects(change(self.x), _maybe(change, self.offset), _maybe(change, self.strata))


@dataclass(frozen=True)
class Rows:
    """Checked observations (left, right]; censored ends are infinite."""

    left: Tensor
    right: Tensor
    subjects: Subjects
    weights: Tensor | None = None
    entry: Tensor | None = None
    names: Names = field(default_factory=Names)
    precision: torch.dtype = torch.float64  # of the ends as they were given

    def __len__(self) -> int:
        return self.left.shape[0]

    @property
    def frequencies(self) -> Tensor:
        return torch.ones_like(self.left) if self.weights is None else self.weights

    @property
    def mean_offset(self) -> float:
        offset = self.subjects.offset
        return 0.0 if offset is None else float(np.average(offset, weights=self.weights))

    def map(self, change: Callable[[Tensor], Tensor]) -> "Rows":
        weights, entry = _maybe(change, self.weights), _maybe(change, self.entry)
        ends, subjects = (change(self.left), change(self.right)), self.subjects.map(change)
        return Rows(*ends, subjects, weights, entry, self.names, self.precision)

    def with_weight(self) -> "Rows":
        """Without the rows of weight zero."""
        if self.weights is None or self.weights.min() > 0:
            return self
        keep = self.weights > 0
        index = np.arange(len(self)) if self.names.index is None else self.names.index
        names = replace(self.names, index=index[keep.cpu().numpy()])
        return replace(self.map(lambda part: part[keep]), names=names)

    def widened(self) -> "Rows":
        """With times and covariates in one float type."""
        dtype = exact_type(self.left, self.subjects.x)
        return self.map(lambda part: part.to(dtype) if part.is_floating_point() else part)

    def for_fit(self) -> "Rows":
        """In float64, off the autograd graph. If no time is negative, left-censoring is at 0."""
        if len(self) == 0:
            raise DataError("There are no rows to fit.")
        limits.check_design(*self.subjects.x.shape)
        rows = self.map(lambda part: part.detach().double() if part.is_floating_point() else part)
        if rows.left.min() == -math.inf and rows.right.min() > 0:
            left = rows.left.where(rows.left > -math.inf, 0.0)
            if left.min() >= 0:
                return replace(rows, left=left)
        return rows

    def on_positive_times(self) -> "Rows":
        """Left-censoring at 0, and no lower end before the row's entry."""
        left, right, entry, names = self.left, self.right, self.entry, self.names
        if has_values(left, right, entry, self.weights) and len(self):
            if entry is None and left.min() >= 0 and right.min() > 0:
                return self
            counts = self.frequencies > 0
            mend = "This model is for positive times; a left-censored row has the lower end 0."
            names.refuse(
                counts & (left < 0) & (left > -math.inf), f"{names.left!r} is negative", mend
            )
            names.refuse(counts & (right <= 0), f"{names.right!r} is not positive", mend)
            if entry is not None:
                names.refuse(entry < 0, f"{names.entry!r} is negative", "Use 0 for no truncation.")
                late = (entry > right) | ((entry == right) & (left < right))
                problem = f"{names.entry!r} is not before {names.right!r}"
                names.refuse(counts & late, problem, "A subject must enter before its event.")
        return replace(self, left=left.clamp(min=0) if entry is None else left.maximum(entry))


def _maybe(change: Callable[[Tensor], Tensor], part: Tensor | None) -> Tensor | None:
    return None if part is None else change(part)
