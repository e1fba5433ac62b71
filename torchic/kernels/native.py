"""Loads the C++ extension, and tells tracers the shapes of its results."""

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

try:
    _extension = importlib.import_module("torchic._C")
except ModuleNotFoundError as error:
    raise ImportError(
        "torchic's C++ extension is not built. In the checkout, run `make build` and use "
        ".venv/bin/python, or run `pip install .` and import torchic from another folder."
    ) from error


class _Kernels:
    """The operators of ``torch.ops.torchic``, raising what a signal handler raised inside them.

    torch would report a ``KeyboardInterrupt`` from a kernel as a ``RuntimeError``.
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

_extension.set_main_thread(threading.main_thread().ident)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _extension.set_main_thread(threading.get_ident()))
    survive_forks()


def dense(tensor: Tensor | None) -> Any:
    """As the kernels take it."""
    if tensor is None or (tensor.is_cpu and tensor.is_contiguous() and not tensor.requires_grad):
        return tensor
    return tensor.detach().cpu().contiguous()


def uses_kernels(backend: str, device: torch.device) -> bool:
    check_choice("backend", backend, ("auto", "native", "torch"))
    if backend == "native" and device.type != "cpu":
        raise ValueError(f"backend='native' runs on the CPU, and the data is on {device}.")
    return backend != "torch" and device.type == "cpu"


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` in float64, without a gradient, the same to the last bit at any thread count."""
    if a.device.type != "cpu":
        return a @ b
    product = kernels.matmul(a if a.ndim == 2 else a[None], b if b.ndim == 2 else b[:, None])
    return product.view((*a.shape[:-1], *b.shape[1:]))


def total(values: Tensor) -> Tensor:
    """The sum along the last axis, in the same way."""
    return matmul(values, values.new_ones(1).expand(values.shape[-1]))


@torch.library.register_fake("torchic::matmul")
def _(left: Tensor, right: Tensor) -> Tensor:
    return left.new_empty(left.shape[0], right.shape[1])


@torch.library.register_fake("torchic::turnbull")
def _(left: Tensor, right: Tensor, strata: Any, n_strata: int, *closed: bool) -> tuple[Tensor, ...]:
    m = torch.library.get_ctx().new_dynamic_size()
    indices = (left.new_empty(n, dtype=torch.int64) for n in (*left.shape * 2, n_strata + 1))
    return left.new_empty(m), left.new_empty(m), *indices


@torch.library.register_fake("torchic::pava")
def _(y: Tensor, weights: Tensor | None) -> Tensor:
    return y.new_empty(y.shape)


@torch.library.register_fake("torchic::step_terms")
def _(
    first: Tensor, last: Tensor, bounds: Tensor, baseline: Tensor, eta: Tensor, link: int
) -> Tensor:
    return eta.new_empty(3, eta.shape[0])


@torch.library.register_fake("torchic::fit_steps")
def _(
    first: Tensor, last: Tensor, bounds: Tensor, m: int, x: Tensor, centre: Tensor, *options: Any
) -> tuple[Tensor, ...]:
    (size, p), with_adjustment = centre.shape, options[-1]
    shapes = (m,), (p,), (p, p), (p if with_adjustment else 0, m), (4,)
    return tuple(x.new_empty(size, *shape) for shape in shapes)


@torch.library.register_fake("torchic::fit_parametric")
def _(*arguments: Any) -> tuple[Tensor, ...]:
    strata, x, start = arguments[4], arguments[5], arguments[12]
    (size, count), p = start.shape, x.shape[1]
    k = (count - p) // strata
    shapes = (count,), (count,), (strata, k, k), (strata, k, p), (p, p), (4,)
    return tuple(x.new_empty(size, *shape) for shape in shapes)


@torch.library.register_fake("torchic::pair_sums")
def _(table: Tensor, columns: Tensor, *query: Any) -> Tensor:
    return table.new_empty(query[-1] - query[-2], 7, columns.shape[0])


@torch.library.register_fake("torchic::dominance_sums")
def _(rank: Tensor, weights: Tensor, prefix: Tensor, query: Tensor) -> Tensor:
    return weights.new_empty(weights.shape[0], 2)
