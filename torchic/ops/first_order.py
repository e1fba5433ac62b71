"""Makes a second derivative an error where only the first is worked out.

torch's own ``once_differentiable`` gives a Hessian of zeros when the incoming gradient is constant.
"""

from typing import Any

import torch
from torch import Tensor


class _Refuse(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, name: str, *inputs: Tensor | None) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.operation = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise NotImplementedError(f"{ctx.operation} has no second derivative.")


def first_order(gradient: Tensor, name: str, *inputs: Tensor | None) -> Tensor:
    """For a ``backward`` to return; ``inputs`` are what the gradient really depends on."""
    return _Refuse.apply(gradient, name, *inputs) if torch.is_grad_enabled() else gradient
