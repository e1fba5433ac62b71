"""A step baseline as a module."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchic.devices import cast, destination, device_for, on_host
from torchic.distributions.steps import Steps, owners
from torchic.errors import NotFittedError
from torchic.hosts import make_writable, outside_inference_mode
from torchic.tensors import working_type


class StepBaseline(nn.Module):
    """The m intervals with mass, and the level just above each.

    ``jumps`` [m] holds each stratum's first level, then the logs of the gaps between levels, so
    that any value of it is a monotone baseline. Its size comes from the data. Ends that came as
    float32 stay so, or the time 0.1 would lie before a mass at 0.1.

    ``infinite`` is None unless a stratum has an infinite jump before its last. Then it marks them
    all, and the levels in ``jumps`` leave them out.
    """

    lower: Tensor
    upper: Tensor
    bounds: Tensor
    infinite: Tensor | None

    @outside_inference_mode
    def __init__(self, n_strata: int) -> None:
        super().__init__()
        self.jumps = nn.Parameter(torch.zeros(0, dtype=torch.float64))
        self.register_buffer("lower", torch.zeros(0, dtype=torch.float64))
        self.register_buffer("upper", torch.zeros(0, dtype=torch.float64))
        self.register_buffer("bounds", torch.zeros(n_strata + 1, dtype=torch.int64))
        self.register_buffer("infinite", None)

    def assign(self, steps: Steps, precision: torch.dtype) -> None:
        """Keep the intervals over which the level rises."""
        if steps.resumed is not None:
            steps = replace(steps, levels=steps.resumed)
        below = on_host(steps.levels_below())
        levels = np.where(on_host(steps.infinite_jumps()), np.inf, on_host(steps.levels))
        kept = np.flatnonzero(levels > below)
        levels = levels[kept]
        below = below[kept]
        infinite = levels == np.inf
        jumps = np.where(below == -np.inf, levels, np.log(levels - below))
        jumps[infinite] = 0.0
        bounds = np.searchsorted(kept, on_host(steps.bounds))
        has_early_ones = np.count_nonzero(infinite) > np.count_nonzero(bounds[1:] > bounds[:-1])

        self._resize(len(kept), precision)
        self.jumps.copy_(torch.from_numpy(jumps))
        self.lower.copy_(torch.from_numpy(on_host(steps.lower)[kept]))
        self.upper.copy_(torch.from_numpy(on_host(steps.upper)[kept]))
        self.bounds.copy_(torch.from_numpy(bounds))
        if has_early_ones or self.infinite is not None:
            self._set_infinite(torch.from_numpy(infinite) if has_early_ones else None)

    @outside_inference_mode
    def _set_infinite(self, marks: Tensor | None) -> None:
        self.infinite = None if marks is None else marks.to(self.jumps.device, copy=True)

    @outside_inference_mode
    def _resize(self, m: int, precision: torch.dtype) -> None:
        """``jumps`` stays the object that an optimiser may hold."""
        make_writable(self, self.jumps.device)
        jumps = self.jumps
        resized = jumps.new_zeros(m)
        # Only a change of dtype makes autograd forget the old shape.
        jumps.data = jumps.new_empty(0, dtype=torch.complex64)
        jumps.data = resized
        jumps.grad = None
        device = device_for(precision, resized.device)
        self.lower = torch.zeros(m, dtype=precision, device=device)
        self.upper = torch.zeros(m, dtype=precision, device=device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Behind ``to`` and the like.

        Rounding would move the times, so they keep their dtype. They follow the device, or stay on
        the CPU where it lacks that type.
        """

        def convert(tensor: Tensor) -> Tensor:
            if not any(tensor is buffer for buffer in self.buffers()):
                return fn(tensor)
            device = destination(fn, tensor)
            if device_for(tensor.dtype, device) != device:
                return tensor.cpu()
            converted = fn(tensor)
            return converted if converted.dtype == tensor.dtype else tensor.to(device)

        return super()._apply(convert, recurse)

    def forward(self, device: torch.device | None = None) -> Steps:
        """The baseline, differentiable in ``jumps``."""
        m = self.jumps.shape[0]
        if m == 0:
            raise NotFittedError("A step baseline comes from data: call fit, or load a state_dict.")
        device = device_for(torch.float64, device or self.jumps.device)
        jumps = cast(self.jumps, working_type(self.jumps)[0], device)
        bounds = self.bounds.to(device)

        index = torch.arange(m, device=jumps.device)
        stratum = owners(bounds, m)
        first = bounds[stratum]
        infinite = index + 1 == bounds[stratum + 1]
        if self.infinite is not None:
            infinite = infinite | self.infinite.to(device)
            n_finite = pad((~infinite).cumsum(0), (1, 0))
            first = torch.searchsorted(n_finite, n_finite[first], right=True) - 1  # finite one
        is_inner = (index > first) & ~infinite

        # The cap keeps a sum finite whatever an optimiser does; exp(30) is past every probability.
        gaps = jumps.clamp(max=30).exp().where(is_inner, 0.0)
        climbed = gaps.cumsum(0)
        head = first.clamp(max=m - 1)
        levels = jumps[head] + (climbed - climbed[head])
        lower = self.lower.to(device)
        upper = self.upper.to(device)
        if self.infinite is None:
            return Steps(lower, upper, bounds, levels.where(~infinite, math.inf))
        resumed = levels.where(index >= first, -math.inf)
        return Steps.with_infinite_jumps(lower, upper, bounds, resumed, infinite)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        upper = state.get(f"{prefix}upper", self.upper)
        if (upper.shape, upper.dtype) != (self.upper.shape, self.upper.dtype):
            self._resize(upper.numel(), upper.dtype)
        if f"{prefix}upper" in state:
            has_marks = f"{prefix}infinite" in state
            self._set_infinite(torch.zeros_like(upper, dtype=torch.bool) if has_marks else None)
        super()._load_from_state_dict(state, prefix, *rest)
