"""Devices without float64, such as Apple's: what needs that type is done on the CPU."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

CPU = torch.device("cpu")


def has_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda"):
        return True
    if device.type == "mps":  # by name, since a tracer's fake tensors would pass the trial below
        return False
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def device_for(dtype: torch.dtype, device: torch.device) -> torch.device:
    """``device``, or the CPU if it cannot hold ``dtype``."""
    return device if dtype != torch.float64 or has_float64(device) else CPU


def destination(convert: Callable[[Tensor], Tensor], tensor: Tensor) -> torch.device:
    """Where a conversion, as by ``Module.to``, would put ``tensor``, were it float32."""
    return convert(tensor.new_empty(0, dtype=torch.float32)).device


def cast(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Moves before it widens, and narrows before it moves; so does its gradient."""
    if tensor.device == device:
        return tensor if tensor.dtype == dtype else tensor.to(dtype)
    if dtype == torch.float64:
        return tensor.to(device).to(dtype)
    return tensor.to(dtype).to(device)


def cast_like(tensor: Tensor, other: Tensor) -> Tensor:
    return cast(tensor, other.dtype, other.device)


def on_host(tensor: Tensor) -> np.ndarray:
    """For work on a few numbers, where an operation of NumPy's costs a fraction of torch's."""
    return tensor.numpy(force=True)


def from_host(array: np.ndarray, like: Tensor) -> Tensor:
    """Back on the device of ``like``."""
    tensor = torch.from_numpy(array)
    return tensor if like.is_cpu else tensor.to(like.device)
