"""``torch.vmap`` for autograd functions that call a kernel or look at their inputs' values."""

from typing import Any

import torch
from torch import Tensor


class Looped(torch.autograd.Function):
    """Under ``vmap``, it is applied to each member of the batch in turn."""

    @classmethod
    def vmap(cls, info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Any, Any]:
        def member(b: int) -> list[Any]:
            pairs = zip(inputs, axes, strict=True)
            return [value if axis is None else value.select(axis, b) for value, axis in pairs]

        results = [cls.apply(*member(b)) for b in range(info.batch_size)]
        if isinstance(results[0], Tensor):
            return torch.stack(results), 0
        return tuple(torch.stack(parts) for parts in zip(*results, strict=True)), 0
