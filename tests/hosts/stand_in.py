"""A device that refuses float64, as Apple's does. Its tensors keep their numbers on the CPU."""

from contextlib import contextmanager
from functools import partial

import torch
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("lazy", 0)  # a type that every build of torch can name
aten = torch.ops.aten


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        self = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), dtype=values.dtype, device=DEVICE
        )
        self.numbers = values
        return self

    def __repr__(self):
        return f"Remote({self.numbers})"

    def tolist(self):
        return self.numbers.tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _run(operator, args, dict(kwargs or {}))


def _run(operator, args, kwargs):
    tensors = [value for value in tree_leaves((args, kwargs)) if isinstance(value, torch.Tensor)]
    remote = any(isinstance(tensor, Remote) for tensor in tensors)
    local = any(not isinstance(tensor, Remote) and tensor.ndim for tensor in tensors)
    if remote and local and operator not in (aten.copy_.default, aten.index.Tensor):
        raise RuntimeError(f"{operator} got tensors on two devices.")
    if remote and kwargs.get("dtype") == torch.float64:
        raise TypeError("This device has no float64, even on the way to the CPU.")
    if kwargs.get("device") is not None:
        remote = kwargs["device"].type == DEVICE.type
        if remote:
            kwargs["device"] = torch.device("cpu")
    plain_args, kwargs = tree_map_only(Remote, lambda tensor: tensor.numbers, (args, kwargs))
    result = operator(*plain_args, **kwargs)
    if operator._schema.is_mutable:
        return args[0]
    return tree_map_only(torch.Tensor, Remote, result) if remote else result


def _create(operator, *args, **kwargs):
    return _run(operator, args, kwargs)


@contextmanager
def device_without_float64():
    """Everything else that makes a tensor on the device goes through these operators."""
    makers = aten.empty.memory_format, aten.empty_strided.default, aten.arange.default
    with torch.library._scoped_library("aten", "IMPL") as library:
        for operator in makers:
            library.impl(operator, partial(_create, operator), "Lazy")
        yield DEVICE
