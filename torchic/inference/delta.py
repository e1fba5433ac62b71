"""Delta-method limits for the curves, quantiles and hazard ratios of a smooth model."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.distributions import Lifetime
from torchic.kernels.links import HAZARDS
from torchic.models import SmoothModel
from torchic.rows import Subjects

CELLS_AT_ONCE = 50_000


class Linearised(NamedTuple):
    """A quantity of n subjects at T times. Each subject depends on q of the parameters."""

    value: Tensor  # [n, T]
    gradient: Tensor  # [n, T, q]
    places: Tensor  # [n, q]: where those stand among all the parameters

    def standard_error(self, covariance: Tensor) -> Tensor:
        """[n, T]."""
        own = covariance[self.places[:, :, None], self.places[:, None, :]]
        return ((self.gradient @ own) * self.gradient).sum(2).clamp(min=0).sqrt()

    def minus(self, other: "Linearised") -> "Linearised":
        gradient = torch.cat([self.gradient, -other.gradient], 2)
        places = torch.cat([self.places, other.places], 1)
        return Linearised(self.value - other.value, gradient, places)


def linearise(
    model: SmoothModel,
    subjects: Subjects,
    times: Tensor,
    quantity: Callable[[Lifetime, Tensor], Tensor],
) -> Linearised:
    """``quantity`` of the subjects' distributions and of ``times`` [n or 1, T].

    Each subject and time gets its own copy of the model's variables, so that one backward pass
    gives all their slopes. The variables are linear in the parameters.
    """
    n = len(subjects)
    shape = n, times.shape[1]
    copies = [v.detach()[:, None].expand(shape).clone() for v in model.variables_of(subjects)]
    with torch.enable_grad():
        distribution = model.distribution_at(*(copy.requires_grad_() for copy in copies))
        value = quantity(distribution, times)
        slopes = torch.autograd.grad(value.sum(), copies, materialize_grads=True)

    layout = model.layout
    centred = subjects.x - model.x_mean
    gradients = [value.new_empty(*shape, 0)]
    places = [subjects.stratum_codes.new_empty(n, 0)]
    for slope, names in zip(slopes, model.variables, strict=True):
        for name in filter(layout.places.get, names):
            own_places = torch.tensor(layout.places[name])
            if name in layout.predictors:
                gradients.append(slope[:, :, None] * layout.part(centred, name)[:, None])
            else:
                gradients.append(slope[:, :, None])
            if name in layout.baseline:
                own_places = own_places[subjects.stratum_codes, None]
            places.append(own_places.expand(n, -1))
    return Linearised(value.detach(), torch.cat(gradients, 2), torch.cat(places, 1))


def _log_cumulative_hazard(distribution: Lifetime, times: Tensor) -> Tensor:
    return distribution.level_at(HAZARDS, times.log())


def _log_hazard(distribution: Lifetime, times: Tensor) -> Tensor:
    return distribution.log_hazard_at(times.log())


def survival_limits(
    model: SmoothModel, covariance: Tensor, subjects: Subjects, times: Tensor, z: float
) -> tuple[Tensor, Tensor]:
    """[n, T] each. They are normal on the scale of log(-log S), so they stay within (0, 1)."""
    is_inside = (times > 0) & (times < math.inf)
    inner_times = times.where(is_inside, 1.0)
    cells_per_subject = max(times.shape[1], model.n_features + 1)
    limits = []
    for part in subjects.split(max(1, CELLS_AT_ONCE // cells_per_subject)):
        level = linearise(model, part, inner_times, _log_cumulative_hazard)
        reach = z * level.standard_error(covariance).where(level.value.isfinite(), 0.0)
        levels = torch.stack([level.value + reach, level.value - reach])
        limits.append(HAZARDS.log_survival(levels).exp())
    lower, upper = torch.cat(limits, 1).where(is_inside, (times <= 0).double())
    return lower, upper


def quantile_limits(
    model: SmoothModel, covariance: Tensor, subjects: Subjects, q: float, z: float
) -> tuple[Tensor, Tensor]:
    """[n] each, normal in log time. As the parameters move, the quantile keeps its level, so its
    gradient is minus the level's gradient over the level's slope in log time."""
    limits = []
    for part in subjects.split(CELLS_AT_ONCE // (model.n_features + 1)):
        with torch.no_grad():
            distribution = model.curves(part).distribution
            time = distribution.icdf(torch.tensor([[q]], dtype=torch.float64))
            is_inside = (time > 0) & (time < math.inf)
            inner_time = time.where(is_inside, 1.0)
            log_hazard = distribution.log_hazard(inner_time)
        level = linearise(model, part, inner_time, _log_cumulative_hazard)
        slope = (log_hazard + inner_time.log() - level.value).exp()
        reach = (z * level.standard_error(covariance) / slope).where(is_inside, 0.0)
        limits.append(time * torch.cat([-reach, reach], 1).exp())
    lower, upper = torch.cat(limits).unbind(1)
    return lower, upper


def log_hazard_ratio(
    model: SmoothModel,
    covariance: Tensor,
    numerator: Subjects,
    denominator: Subjects,
    times: Tensor,
) -> tuple[Tensor, Tensor]:
    """Its value and standard error [T], between two single subjects."""
    top = linearise(model, numerator, times, _log_hazard)
    bottom = linearise(model, denominator, times, _log_hazard)
    difference = top.minus(bottom)
    return difference.value[0], difference.standard_error(covariance)[0]
