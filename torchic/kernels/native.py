"""Loads the C++ extension, and makes the one choice between its kernels and their twins."""

import importlib
import os
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchic.errors import check_choice
from torchic.hosts import survive_forks
from torchic.kernels.shapes import register_shapes

try:
    _extension = importlib.import_module("torchic._C")
except ModuleNotFoundError as error:
    raise ImportError(
        "torchic's C++ extension is not built. In the checkout, run `make build` and use "
        ".venv/bin/python, or run `pip install .` and import torchic from another folder."
    ) from error


class _Kernels:
    """The operators of ``torch.ops.torchic``, raising what a signal handler raised inside them.

    Only this package calls them, each from one typed function. torch would report a
    ``KeyboardInterrupt`` from a kernel as a ``RuntimeError``.
    """

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(self._run, getattr(torch.ops.torchic, name))

    @staticmethod
    def _run(operator: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return operator(*arguments)
        except (RuntimeError, MemoryError):
            _extension.raise_interruption()
            raise


kernels = _Kernels()
register_shapes()

_extension.set_main_thread(threading.main_thread().ident)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _extension.set_main_thread(threading.get_ident()))
    survive_forks()


def dense(tensor: Tensor | None) -> Tensor | None:
    """As the kernels take it: contiguous, on the CPU, and without a gradient."""
    if tensor is None or (tensor.is_cpu and tensor.is_contiguous() and not tensor.requires_grad):
        return tensor
    return tensor.detach().cpu().contiguous()


def uses_kernels(backend: str, device: torch.device) -> bool:
    """Whether work on ``device`` goes to C++, and not to the tensor twin."""
    check_choice("backend", backend, ("auto", "native", "torch"))
    if backend == "native" and device.type != "cpu":
        raise ValueError(f"backend='native' runs on the CPU, and the data is on {device}.")
    return backend != "torch" and device.type == "cpu"


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` in float64, without a gradient, the same to the last bit at any thread count."""
    if a.device.type != "cpu":
        return a @ b
    left = a if a.ndim == 2 else a[None]
    right = b if b.ndim == 2 else b[:, None]
    product = kernels.matmul(left, right)
    return product.view((*a.shape[:-1], *b.shape[1:]))


def total(values: Tensor) -> Tensor:
    """The sum along the last axis, in the same way."""
    return matmul(values, values.new_ones(1).expand(values.shape[-1]))
