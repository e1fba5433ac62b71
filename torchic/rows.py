"""The door: every model, loss and fitter has its rows checked here, once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch._subclasses.fake_tensor import is_fake

from torchic import limits
from torchic.devices import CPU, cast, device_for
from torchic.errors import DataError, listing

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


def has_values(*tensors: Tensor | None) -> bool:
    """False while tracing, or mapping over any of them, when a check cannot look at the numbers."""
    if torch.compiler.is_compiling():
        return False
    for tensor in tensors:
        if tensor is not None and (tensor.is_meta or is_fake(tensor) or _is_mapped(tensor)):
            return False
    return True


def _is_mapped(tensor: Tensor) -> bool:
    """Whether ``torch.vmap`` has batched it, under any other transforms."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            return True
        tensor = _functorch.get_unwrapped(tensor)
    return False


def as_tensor(value: Any, name: object) -> Tensor:
    if isinstance(value, Tensor):
        return value
    if isinstance(value, int | float):  # without NumPy, which torch.compile cannot follow
        return torch.tensor(value, dtype=torch.float64, device=CPU)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "mMc":
            raise TypeError(f"got {array.dtype}")
        return torch.from_numpy(array.astype(np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise DataError(f"{name!r} must hold real numbers ({error}).") from None


def working_type(*values: Any) -> tuple[torch.dtype, torch.device]:
    """The widest float type among the tensors, at least float32, and the device they are on,
    unless it lacks that type."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    floats = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = reduce(torch.promote_types, floats, torch.float32) if floats else torch.float64
    devices = [tensor.device for tensor in tensors if tensor.device.type != "cpu"]
    return dtype, device_for(dtype, devices[0]) if devices else CPU


def exact_type(*values: Any) -> torch.dtype:
    """The float type that rounds none of the values: float64 unless all are narrower tensors."""
    given = [value for value in values if value is not None]
    floats = all(isinstance(value, Tensor) and value.is_floating_point() for value in given)
    return working_type(*given)[0] if floats else torch.float64


def as_vector(value: Any, name: object, n: int | None = None) -> Tensor:
    """Shape [n]. A column [n, 1] is flattened, so that it cannot broadcast against [n]."""
    tensor = as_tensor(value, name)
    if tensor.ndim == 0 or (tensor.ndim == 2 and tensor.shape[1] == 1):
        tensor = tensor.reshape(-1)
    if tensor.ndim != 1 or (n is not None and tensor.shape[0] != n):
        wanted = "n" if n is None else n
        raise DataError(f"{name!r} must have shape [{wanted}]; got {list(tensor.shape)}.")
    return tensor


def check_finite(values: Tensor, name: object, names: Names) -> None:
    if has_values(values) and not math.isfinite(values.detach().sum()):
        problem = f"{name!r} is missing or infinite"
        names.refuse(~values.isfinite(), problem, "Fill in or drop those rows.")


def check_weights(weights: Tensor, names: Names) -> None:
    """``weights`` has rows along its last axis."""
    if not has_values(weights) or weights.numel() == 0:
        return
    least, most = map(float, weights.detach().aminmax())
    if not (least >= 0 and most < math.inf):
        bad = ~((weights >= 0) & weights.isfinite()).reshape(-1, weights.shape[-1]).all(0)
        problem = f"{names.weights!r} is negative, missing or infinite"
        names.refuse(bad, problem, "Weights are frequencies; 0 leaves a row out.")
    if most == 0:
        raise DataError(f"{names.weights!r} is zero in every row, which leaves no data.")


def check_bounds(left: Tensor, right: Tensor, names: Names) -> tuple[Tensor, Tensor]:
    """Missing ends become infinite."""
    if has_values(left, right):
        # A difference is negative or NaN for every kind of row that needs a closer look.
        if len(left) == 0 or (right - left).min().item() >= 0:
            return left, right
        both = f"{names.left!r} and {names.right!r} are both missing"
        names.refuse(left.isnan() & right.isnan(), both, "Fill in an end, or drop those rows.")
        swapped = f"{names.left!r} is above {names.right!r}"
        mend = "Check the order of the columns; a right-censored row has no upper end, or inf."
        names.refuse(left > right, swapped, mend)
        mend = "A right-censored row has its last event-free time as its lower end."
        names.refuse(left == math.inf, f"{names.left!r} is infinite", mend)
        mend = "A left-censored row has the time the event was found as its upper end."
        names.refuse(right == -math.inf, f"{names.right!r} is minus infinity", mend)
    return left.where(~left.isnan(), -math.inf), right.where(~right.isnan(), math.inf)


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


def make_subjects(
    x: Any,
    offset: Any,
    strata: Any,
    *,
    n: int | None,
    n_features: int,
    n_strata: int,
    like: tuple[torch.dtype, torch.device],
    names: Names,
) -> Subjects:
    """``n`` of None takes the number of rows from the arguments, or 1 without any."""
    dtype, device = like
    if x is None and n_features > 0:
        raise DataError(f"The model has {n_features} feature(s), so 'x' is needed.")
    if x is not None:
        x = cast(as_tensor(x, "x"), dtype, device)
        x = x[:, None] if x.ndim == 1 and n_features == 1 else x
        if x.ndim != 2 or x.shape[1] != n_features or (n is not None and x.shape[0] != n):
            wanted = f"[{'n' if n is None else n}, {n_features}]"
            raise DataError(f"'x' must have shape {wanted}; got {list(x.shape)}.")
        n = x.shape[0]
        if has_values(x) and not math.isfinite(x.detach().sum()):
            for j in range(n_features):
                check_finite(x[:, j], names.column(j), names)
    if offset is not None:
        offset = cast(as_vector(offset, names.offset, n), dtype, device)
        n = offset.shape[0]
        check_finite(offset, names.offset, names)
    if strata is None and n_strata > 1:
        raise DataError(f"The model has {n_strata} strata, so 'strata' is needed.")
    if strata is not None:
        codes = as_tensor(strata, "strata")
        codes = as_vector(codes.expand(n or 1) if codes.ndim == 0 else codes, "strata", n)
        strata, n = codes.long(), codes.shape[0]
        if has_values(codes):
            bad = (strata != codes) | (strata < 0) | (strata >= n_strata)
            problem = f"'strata' is not an integer code from 0 to {n_strata - 1}"
            names.refuse(bad, problem, "Check the codes, and the model's n_strata.")
        strata = strata.to(device)
    if x is None:
        x = torch.empty(1 if n is None else n, 0, dtype=dtype, device=device)
    return Subjects(x, offset, strata if n_strata > 1 else None)


def make_rows(
    left: Any,
    right: Any,
    x: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
    strata: Any = None,
    entry: Any = None,
    n_features: int = 0,
    n_strata: int = 1,
    names: Names | None = None,
    dtype: torch.dtype | None = None,
) -> Rows:
    """Check shapes and values, and bring everything to one device.

    Without ``dtype``, the times and the covariates each get their own ``exact_type``.
    """
    names = names or Names()
    left = as_vector(left, names.left)
    n = left.shape[0]
    right = as_vector(right, names.right, n)
    own_type = dtype or exact_type(left if x is None and offset is None else x, offset)
    precision = exact_type(left, right, entry)
    dtype = dtype or precision
    widest = torch.promote_types(dtype, own_type)
    device = device_for(widest, working_type(left, right, x, offset, entry)[1])
    left, right = check_bounds(cast(left, dtype, device), cast(right, dtype, device), names)
    if weights is not None:
        weights = cast(as_vector(weights, names.weights, n), dtype, device)
        check_weights(weights, names)
    if entry is not None:
        entry = cast(as_vector(entry, names.entry, n), dtype, device)
        check_finite(entry, names.entry, names)
    subjects = make_subjects(
        x,
        offset,
        strata,
        n=n,
        n_features=n_features,
        n_strata=n_strata,
        like=(own_type, device),
        names=names,
    )
    return Rows(left, right, subjects, weights, entry, names, precision)
