"""Keeps the settings of the program that calls us out of our fits, and our threads out of its
children."""

import ctypes
import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch._C import __file__ as torch_library

from torchic.devices import CPU

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OMP_PAUSE_SOFT = 1


def isolated(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For what returns estimates, not gradients: it runs alike whatever the caller has set.

    Inside, gradients are off but ``torch.enable_grad`` works, which it does not in inference mode;
    tensors are made on the CPU unless a device is named; and a lack of memory is a ``MemoryError``.
    All of that is local to the thread. Autocast needs no undoing, as it leaves float64 alone.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not torch.empty(0, dtype=torch.uint8).is_cpu:
            with CPU:
                return without_gradients(*args, **kwargs)
        return without_gradients(*args, **kwargs)

    def without_gradients(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        had_gradients = torch.is_grad_enabled()
        torch.set_grad_enabled(False)
        try:
            return function(*args, **kwargs)
        except RuntimeError as error:
            if "DefaultCPUAllocator" in str(error):
                raise MemoryError(str(error)) from error
            raise
        finally:
            torch.set_grad_enabled(had_gradients)

    return outside_inference_mode(call)


def outside_inference_mode(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For what makes a module's tensors, which must be fit to be trained and written to later."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        with torch.inference_mode(False):
            return function(*args, **kwargs)

    return call


class Isolated:
    """Makes every public method and property of torchic's own subclasses ``isolated``."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("torchic."):
            return
        for name, member in list(vars(cls).items()):
            if name.startswith("_"):
                continue
            if inspect.isfunction(member):
                setattr(cls, name, isolated(member))
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, member.getter(isolated(member.fget)))


def make_writable(module: nn.Module, device: torch.device) -> None:
    """Replace the tensors that cannot take estimates: those copied or cast in inference mode, and
    those of a module built on the meta device, which become zeros on ``device``."""
    for owner in module.modules():
        own = [*owner.named_parameters(recurse=False), *owner.named_buffers(recurse=False)]
        for name, tensor in own:
            if tensor.is_meta or tensor.is_inference():
                setattr(owner, name, _writable_copy(tensor, device))


@outside_inference_mode
def _writable_copy(tensor: Tensor, device: torch.device) -> Tensor:
    copy = torch.zeros_like(tensor, device=device) if tensor.is_meta else tensor.detach().clone()
    return nn.Parameter(copy, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else copy


def survive_forks() -> None:
    """GNU OpenMP's threads are not copied by a fork, and the child waits for them for ever.

    So they are ended just before one, and each process starts its own when it next needs them.
    Where OpenMP is too old for that, the child runs on one thread, as a ``DataLoader``'s do.
    """
    # A library's handle also finds the symbols of those that it links to: here, torch's OpenMP.
    end_threads = getattr(ctypes.CDLL(torch_library), "omp_pause_resource_all", None)
    if end_threads is None:
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
    else:
        os.register_at_fork(before=lambda: end_threads(_OMP_PAUSE_SOFT))
