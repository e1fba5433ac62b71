"""Loads the C++ extension, and makes the one choice between its kernels and their tensor twins."""

import importlib
import os
import threading
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchic.errors import check_choice, warn
from torchic.hosts import survive_forks
from torchic.kernels.shapes import register_shapes


class _Extension:
    """The compiled module, or else the reason for its absence and the way to mend that."""

    def __init__(self) -> None:
        self.module: ModuleType | None = None
        self.absence = ""
        self.has_warned = False
        if os.environ.get("TORCHIC_NO_EXTENSION", "") not in ("", "0"):
            self.absence = "TORCHIC_NO_EXTENSION is set. Unset it to use them."
            return
        try:
            self.module = module = importlib.import_module("torchic._C")
        except ImportError as error:
            is_missing = isinstance(error, ModuleNotFoundError)
            fault = "they were not built" if is_missing else f"they did not load ({error})"
            self.absence = (
                f"{fault}. Install a C++17 compiler, then install torchic again with pip's "
                "--no-cache-dir; in a checkout, run `make build`."
            )
            return
        register_shapes()
        module.set_main_thread(threading.main_thread().ident)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                after_in_child=lambda: module.set_main_thread(threading.get_ident())
            )

    def warn_once(self) -> None:
        if self.has_warned:
            return
        self.has_warned = True
        slower = "torchic gives the same answers, but more slowly, without its C++ kernels"
        warn(f"{slower}: {self.absence}", UserWarning)


_extension = _Extension()
HAS_EXTENSION = _extension.module is not None
if hasattr(os, "register_at_fork"):
    survive_forks()


class _Kernels:
    """The operators of ``torch.ops.torchic``, raising what a signal handler raised inside them.

    torch would report a ``KeyboardInterrupt`` from a kernel as a ``RuntimeError``. Each operator is
    called from one typed function of this package.
    """

    def __getattr__(self, name: str) -> Callable[..., Any]:
        call = partial(self._run, getattr(torch.ops.torchic, name).default)
        setattr(self, name, call)  # so that it is looked up once
        return call

    @staticmethod
    def _run(operator: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return operator(*arguments)
        except (RuntimeError, MemoryError):
            if _extension.module is not None:
                _extension.module.raise_interruption()
            raise


kernels = _Kernels()


def has_kernels(device: torch.device) -> bool:
    """Whether work on ``device`` can go to C++. If not, it goes to the tensor twin."""
    return HAS_EXTENSION and device.type == "cpu"


def uses_kernels(backend: str, device: torch.device) -> bool:
    """The same for a fit, whose user may ask for a ``backend``.

    The first fit that would have used a missing extension warns of it.
    """
    check_choice("backend", backend, ("auto", "native", "torch"))
    if backend == "native" and device.type != "cpu":
        raise ValueError(f"backend='native' runs on the CPU, and the data is on {device}.")
    if backend == "torch":
        return False
    if device.type == "cpu" and not HAS_EXTENSION:
        _extension.warn_once()
    return has_kernels(device)


def vector_instructions() -> str:
    """Those that the kernels use on this processor: "avx2", "neon" or "none"."""
    return kernels.vector_instructions() if HAS_EXTENSION else "none"


def dense(tensor: Tensor | None) -> Tensor | None:
    """As the kernels take it: contiguous, on the CPU, and without a gradient."""
    if tensor is None or (tensor.is_cpu and tensor.is_contiguous() and not tensor.requires_grad):
        return tensor
    return tensor.detach().cpu().contiguous()


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` in float64, without a gradient.

    The kernel's result is the same to the last bit at any thread count, which torch's is not.
    """
    if not has_kernels(a.device):
        return a.detach() @ b.detach()
    left = a if a.ndim == 2 else a[None]
    right = b if b.ndim == 2 else b[:, None]
    product = kernels.matmul(left, right)
    return product.view((*a.shape[:-1], *b.shape[1:]))


def total(values: Tensor) -> Tensor:
    """The sum along the last axis, in the same way."""
    return matmul(values, values.new_ones(1).expand(values.shape[-1]))
