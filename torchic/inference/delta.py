"""Delta-method limits for the curves and hazard ratios of a parametric model."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchic.distributions import Lifetime
from torchic.kernels.links import HAZARDS
from torchic.models import Parametric
from torchic.rows import Subjects

CELLS_AT_ONCE = 50_000


def _linearise(
    model: Parametric,
    subjects: Subjects,
    times: Tensor,
    quantity: Callable[[Lifetime, Tensor], Tensor],
) -> tuple[Tensor, Tensor, Tensor]:
    """A function of log times [n, T], its gradient [n, T, p + k] in the parameters that each
    subject depends on, and the places [n, p + k] of those among all the parameters."""
    baseline, eta = (part.detach() for part in model.per_subject(subjects))
    n, p, k = len(subjects), model.n_features, baseline.shape[1]
    copies = torch.cat([eta[:, None], baseline.expand(n, k)], 1)[:, None].repeat(
        1, times.shape[1], 1
    )
    with torch.enable_grad():
        copies.requires_grad_()
        value = quantity(model.distribution_at(copies[..., 1:], copies[..., 0]), times.log())
        (slopes,) = torch.autograd.grad(value.sum(), copies)
    gradient = torch.cat(
        [slopes[..., :1] * (subjects.x - model.x_mean)[:, None], slopes[..., 1:]], 2
    )
    strata = subjects.stratum_codes
    places = torch.cat([torch.arange(p).expand(n, p), p + k * strata[:, None] + torch.arange(k)], 1)
    return value.detach(), gradient, places


def _spread(gradient: Tensor, places: Tensor, covariance: Tensor) -> Tensor:
    block = covariance[places[:, :, None], places[:, None, :]]
    return ((gradient @ block) * gradient).sum(2).clamp(min=0).sqrt()


def survival_limits(
    model: Parametric, covariance: Tensor, subjects: Subjects, times: Tensor, z: float
) -> tuple[Tensor, Tensor]:
    """[n, T] each. They are normal on the scale of log(-log S), so they stay within (0, 1)."""
    inside, limits = (times > 0) & (times < math.inf), []
    width = max(times.shape[1], model.n_features + 1)
    for part in subjects.split(max(1, CELLS_AT_ONCE // width)):
        level, gradient, places = _linearise(
            model, part, times.where(inside, 1.0), lambda d, t: d.level_at(HAZARDS, t)
        )
        margin = z * _spread(gradient, places, covariance).where(level.isfinite(), 0.0)
        limits.append(HAZARDS.log_survival(torch.stack([level + margin, level - margin])).exp())
    lower, upper = torch.cat(limits, 1).where(inside, (times <= 0).double())
    return lower, upper


def quantile_limits(
    model: Parametric, covariance: Tensor, subjects: Subjects, q: float, z: float
) -> tuple[Tensor, Tensor]:
    """[n] each, normal in log time. As the parameters move, the quantile keeps its level, so its
    gradient is minus the level's gradient over the level's slope in log time."""
    limits = []
    for part in subjects.split(CELLS_AT_ONCE // (model.n_features + 1)):
        with torch.no_grad():
            distribution = model.curves(part).distribution
            time = distribution.icdf(torch.tensor([[q]], dtype=torch.float64))
            inside = (time > 0) & (time < math.inf)
            at = time.where(inside, 1.0)
            log_hazard = distribution.log_hazard(at)
        level, gradient, places = _linearise(model, part, at, lambda d, t: d.level_at(HAZARDS, t))
        slope = (log_hazard + at.log() - level).exp()
        margin = (z * _spread(gradient, places, covariance) / slope).where(inside, 0.0)
        limits.append(time * torch.cat([-margin, margin], 1).exp())
    lower, upper = torch.cat(limits).unbind(1)
    return lower, upper


def log_hazard_ratio(
    model: Parametric, covariance: Tensor, numerator: Subjects, denominator: Subjects, times: Tensor
) -> tuple[Tensor, Tensor]:
    """Its value and standard error [T], between two single subjects."""
    top, bottom = (
        _linearise(model, one, times, lambda d, t: d.log_hazard_at(t))
        for one in (numerator, denominator)
    )
    gradient, places = torch.cat([top[1], -bottom[1]], 2), torch.cat([top[2], bottom[2]], 1)
    return (top[0] - bottom[0])[0], _spread(gradient, places, covariance)[0]
