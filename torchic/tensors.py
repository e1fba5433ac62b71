"""What users give as numbers, as tensors of the right shape, type and device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active, _functorch
from torch._subclasses.fake_tensor import is_fake

from torchic.devices import CPU, device_for
from torchic.errors import DataError

_NARROW_FLOATS = (torch.float32, torch.float16, torch.bfloat16)


def has_values(*tensors: Tensor | None) -> bool:
    """False while tracing, or mapping over any of them, when a check cannot look at the numbers."""
    if torch.compiler.is_compiling():
        return False
    for tensor in tensors:
        if tensor is None or _is_plain(tensor):
            continue
        if tensor.is_meta or is_fake(tensor) or _is_mapped(tensor):
            return False
    return True


def are_plain(*tensors: Tensor) -> bool:
    """Whether they are ordinary tensors on the CPU, which no tracer or transform follows."""
    if torch.compiler.is_compiling() or _are_functorch_transforms_active():
        return False
    return all(map(_is_plain, tensors))


def is_nowhere(mask: Tensor) -> bool:
    """Whether a rare branch can be left out: its ``mask`` is all false, and is free to look at."""
    return are_plain(mask) and not mask.any()


def _is_plain(tensor: Tensor) -> bool:
    is_ordinary = type(tensor) is Tensor and tensor.is_cpu
    return is_ordinary and not _functorch.is_functorch_wrapped_tensor(tensor)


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
    dtypes = set()
    device = CPU
    for value in values:
        if isinstance(value, Tensor):
            dtypes.add(value.dtype)
            if value.device.type != "cpu" and device == CPU:
                device = value.device
    is_narrow = torch.float64 not in dtypes and any(dtype.is_floating_point for dtype in dtypes)
    dtype = torch.float32 if is_narrow else torch.float64
    return dtype, device if device == CPU else device_for(dtype, device)


def exact_type(*values: Any) -> torch.dtype:
    """The float type that rounds none of the values: float64 unless all are narrower tensors."""
    dtype = torch.float64
    for value in values:
        if value is None:
            continue
        if not isinstance(value, Tensor) or value.dtype not in _NARROW_FLOATS:
            return torch.float64
        dtype = torch.float32
    return dtype


def as_vector(value: Any, name: object, n: int | None = None) -> Tensor:
    """Shape [n]. A column [n, 1] is flattened, so that it cannot broadcast against [n]."""
    tensor = as_tensor(value, name)
    if tensor.ndim == 0 or (tensor.ndim == 2 and tensor.shape[1] == 1):
        tensor = tensor.reshape(-1)
    if tensor.ndim != 1 or (n is not None and tensor.shape[0] != n):
        wanted = "n" if n is None else n
        raise DataError(f"{name!r} must have shape [{wanted}]; got {list(tensor.shape)}.")
    return tensor
