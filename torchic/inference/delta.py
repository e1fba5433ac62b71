"""Delta-method limits for the curves, quantiles and hazard ratios of a smooth model."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.distributions import Cured, Lifetime
from torchic.kernels.links import HAZARDS
from torchic.models import SmoothModel
from torchic.paths import Paths
from torchic.progress import track
from torchic.rows import Subjects

CELLS_AT_ONCE = 50_000
BISECTIONS = 24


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
    each = subjects.by_episode
    n = len(each)
    shape = n, times.shape[1]
    copies = [v.detach()[:, None].expand(shape).clone() for v in model.variables_of(subjects)]
    with torch.enable_grad():
        distribution = model.distribution_of(subjects, [copy.requires_grad_() for copy in copies])
        value = quantity(distribution, times)
        slopes = torch.autograd.grad(value.sum(), copies, materialize_grads=True)

    layout = model.layout
    centred = each.x - model.x_mean
    gradients = [value.new_empty(*shape, 0)]
    places = [each.stratum_codes.new_empty(n, 0)]
    for slope, names in zip(slopes, model.variables, strict=True):
        for name in filter(layout.places.get, names):
            own_places = torch.tensor(layout.places[name])
            if name in layout.predictors:
                gradients.append(slope[:, :, None] * layout.part(centred, name)[:, None])
            else:
                gradients.append(slope[:, :, None])
            if name in layout.baseline:
                own_places = own_places[each.stratum_codes, None]
            places.append(own_places.expand(n, -1))
    found = Linearised(value.detach(), torch.cat(gradients, 2), torch.cat(places, 1))
    return found if subjects.paths is None else _by_subject(found, subjects.paths)


def _by_subject(found: Linearised, paths: Paths) -> Linearised:
    """From a gradient and places for each episode."""
    gradient = torch.zeros_like(found.gradient[paths.first])
    gradient.index_add_(0, paths.subject, found.gradient)
    return Linearised(found.value, gradient, found.places[paths.first])


def _log_cumulative_hazard(distribution: Lifetime, times: Tensor) -> Tensor:
    return distribution.level_at(HAZARDS, distribution.log_of(times))


def _log_hazard(distribution: Lifetime, times: Tensor) -> Tensor:
    return distribution.log_hazard_at(distribution.log_of(times))


def survival_limits(
    model: SmoothModel, covariance: Tensor, subjects: Subjects, times: Tensor, z: float
) -> tuple[Tensor, Tensor]:
    """[n, T] each. They are normal on the scale of log(-log S), so they stay within (0, 1)."""
    is_early = times <= (-math.inf if model.on_real_line else 0)
    is_inside = ~is_early & (times < math.inf)
    inner_times = times.where(is_inside, 1.0)
    cells_per_subject = max(times.shape[1], model.n_features + 1)
    limits = []
    for part in track(subjects.split(max(1, CELLS_AT_ONCE // cells_per_subject)), "Limits"):
        level = linearise(model, part, inner_times, _log_cumulative_hazard)
        reach = z * level.standard_error(covariance).where(level.value.isfinite(), 0.0)
        levels = torch.stack([level.value + reach, level.value - reach])
        at_ends = is_early.double()
        limits.append(HAZARDS.log_survival(levels).exp().where(is_inside, at_ends))
        if not is_inside.all():
            limits[-1] = limits[-1].where(
                times < math.inf, _cured_limits(model, covariance, part, z)
            )
    lower, upper = torch.cat(limits, 1)
    return lower, upper


def _cured_limits(model: SmoothModel, covariance: Tensor, subjects: Subjects, z: float) -> Tensor:
    """[2, n, 1]: those of S at infinity, which is 0 unless a share is cured."""
    with torch.no_grad():
        if not isinstance(model.curves(subjects).distribution, Cured):
            return covariance.new_zeros(2, len(subjects), 1)
    level = linearise(model, subjects, covariance.new_ones(1, 1), _level_of_the_cured)
    reach = z * level.standard_error(covariance)
    return HAZARDS.log_survival(torch.stack([level.value + reach, level.value - reach])).exp()


def _level_of_the_cured(distribution: Lifetime, times: Tensor) -> Tensor:
    assert isinstance(distribution, Cured)
    return HAZARDS.level(distribution.log_rest, distribution.log_share)


def quantile_limits(
    model: SmoothModel, covariance: Tensor, subjects: Subjects, q: float, z: float
) -> tuple[Tensor, Tensor]:
    """[n] each, normal in log time, or on the real line in time. As the parameters move, the
    quantile keeps its level, so its gradient is minus the level's gradient over the level's slope.

    Where the cured keep the curve from getting there, the lower limit is where its own limit does.
    """
    limits = []
    for part in track(subjects.split(CELLS_AT_ONCE // (model.n_features + 1)), "Limits"):
        with torch.no_grad():
            distribution = model.curves(part).distribution
            time = distribution.icdf(torch.tensor([[q]], dtype=torch.float64))
            is_inside = (time > distribution.earliest) & (time < math.inf)
            inner_time = time.where(is_inside, 1.0)
            log_hazard = distribution.log_hazard(inner_time)
        level = linearise(model, part, inner_time, _log_cumulative_hazard)
        log_time = distribution.log_of(inner_time)
        slope = (log_hazard + distribution.log_jacobian(log_time) - level.value).exp()
        reach = (z * level.standard_error(covariance) / slope).where(is_inside, 0.0)
        reach = torch.cat([-reach, reach], 1)
        own = time + reach if model.on_real_line else time * reach.exp()
        if q < 1 and (is_never := time[:, 0] == math.inf).any():
            own[is_never, 0] = _first_in_reach(model, covariance, part.select(is_never), q, z)
        limits.append(own)
    lower, upper = torch.cat(limits).unbind(1)
    return lower, upper


def _first_in_reach(
    model: SmoothModel, covariance: Tensor, subjects: Subjects, q: float, z: float
) -> Tensor:
    """[n]: the time at which the lower limit of S falls to 1 - q, or infinity if it never does.

    It is sought by bisection among the shares of the events that do happen.
    """
    with torch.no_grad():
        distribution = model.curves(subjects).distribution
        ever = distribution.log_cdf(covariance.new_tensor(1e300)).exp()
    low = torch.zeros_like(ever)
    high = torch.ones_like(ever)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        with torch.no_grad():
            times = distribution.icdf(middle * ever).nan_to_num(posinf=1e300)
        level = linearise(model, subjects, times, _log_cumulative_hazard)
        highest = level.value + z * level.standard_error(covariance)
        is_in_reach = HAZARDS.log_cdf(highest) >= math.log(q)
        low = low.where(is_in_reach, middle)
        high = middle.where(is_in_reach, high)
    with torch.no_grad():
        return distribution.icdf(high * ever).where(high < 1, math.inf)[:, 0]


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
