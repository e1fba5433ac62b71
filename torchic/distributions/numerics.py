"""Root finding and quadrature on log time, for families without closed forms."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchic.ops.links import log_largest


def invert_level(
    level_and_slope: Callable[[Tensor], tuple[Tensor, Tensor]],
    target: Tensor,
    start: Tensor | float,
) -> Tensor:
    """The log time at which an increasing function reaches ``target``.

    Newton's method inside a shrinking bracket. The gradient is the implicit function's, and the
    result is infinite where no float time gets there.
    """
    edge, eps = log_largest(target.dtype), torch.finfo(target.dtype).eps
    with torch.no_grad():
        log_t = torch.zeros_like(target) + start
        low, high = torch.full_like(log_t, -edge), torch.full_like(log_t, edge)
        for _ in range(200):
            level, slope = level_and_slope(log_t)
            low, high = log_t.where(level < target, low), high.where(level < target, log_t)
            newton = log_t - (level - target) / slope
            inside = (newton >= low) & (newton <= high) & slope.isfinite()
            previous, log_t = log_t, newton.where(inside, (low + high) / 2)
            if not ((log_t - previous).abs() > 16 * eps * (1 + log_t.abs())).any():
                break
    reached = log_t.abs() < edge - 1
    level, slope = level_and_slope(log_t.where(reached, 0.0))
    miss = (level - target).where(reached & level.isfinite(), 0.0)
    slope = slope.detach().where(reached & (slope > 0), 1.0)
    return (log_t - (miss - miss.detach()) / slope).where(reached, log_t * math.inf)


def integrate_mean(
    log_density: Callable[[Tensor], Tensor], centre: Tensor, spread: Tensor
) -> Tensor:
    """The integral of t f(t), by the trapezoid rule in u, with log t = centre + spread sinh(u)."""
    step, total, last = 0.04, torch.zeros_like(centre), torch.zeros_like(centre)
    grid = torch.arange(-125, 325, dtype=centre.dtype, device=centre.device) * step
    for u in grid.view(-1, 25, *[1] * centre.ndim):
        log_t = centre + spread * u.sinh()
        terms = (log_density(log_t).nan_to_num(-math.inf) + 2 * log_t - centre).exp() * u.cosh()
        total, last = total + terms.sum(0), terms[-1]
    settled = (last <= 1e-10 * total) & spread.isfinite()
    return (total * step * spread * centre.exp()).where(settled, math.inf)
