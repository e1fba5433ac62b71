"""Delta-method limits for the probabilities of causes and states, and for the time spent in one."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.models.transitions import TransitionModel

STEP = 1e-5  # of a standard error: the difference that gives a slope
WIDEST_ERROR = 100.0  # beyond which the step grows no more


class Estimate(NamedTuple):
    value: Tensor
    lower: Tensor
    upper: Tensor


def share_limits(
    model: TransitionModel, covariance: Tensor, share_under: Callable[[Tensor], Tensor], z: float
) -> Estimate:
    """For a quantity between 0 and 1, normal on the scale of its logit.

    ``share_under`` gives it [B, ...] under parameters [B, P]. All B share one rule of integration,
    so the differences between them hold none of its error.
    """
    estimate = model.parameter_vector()
    errors = covariance.diagonal().sqrt()
    steps = STEP * errors.clamp(max=WIDEST_ERROR).where(errors > 0, 1.0)
    shares = share_under(torch.cat([estimate.unsqueeze(0), estimate + torch.diag(steps)]))
    value = shares[0].clamp(0, 1)
    slopes = (shares[1:] - shares[0]).movedim(0, -1) / steps
    variance = ((slopes @ covariance) * slopes).sum(-1).clamp(min=0)
    reach = (z * variance.sqrt() / (value * (1 - value))).nan_to_num(torch.inf, torch.inf)
    is_inside = (value > 0) & (value < 1 - 1e-9)  # nearer to 1, the slopes are all rounding
    lower = (value.logit() - reach).sigmoid().where(is_inside, value)
    upper = (value.logit() + reach).sigmoid().where(is_inside, value)
    return Estimate(value, lower, upper)
