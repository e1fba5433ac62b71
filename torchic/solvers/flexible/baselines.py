"""Baselines in jets: F0 = G(level(x)) on a ``Scale`` G, where x is log time, or time itself for a
family on the real line. Their parameters are jets too, so they can differ by subject."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchic.distributions import Lifetime
from torchic.distributions.natural_spline import NaturalSpline
from torchic.distributions.piecewise import log_exposures
from torchic.kernels.links import HAZARDS, ODDS
from torchic.solvers.flexible.scales import EXTREME_VALUE, Scale
from torchic.solvers.smooth.autograd import by_autograd
from torchic.solvers.smooth.jets import Jet, Partial, chain


class Baseline(Protocol):
    @property
    def scale(self) -> Scale: ...

    def level(self, x: Jet) -> Jet: ...

    def log_slope(self, x: Jet) -> Jet:
        """The log of the level's derivative in x."""
        ...


@dataclass(frozen=True)
class LocationScale:
    """level = (x - location) * shape: the Weibull, log-logistic, log-normal, normal or logistic."""

    scale: Scale
    location: Jet
    log_shape: Jet

    def level(self, x: Jet) -> Jet:
        return (x - self.location) * self.log_shape.exp()

    def log_slope(self, x: Jet) -> Jet:
        return self.log_shape


@dataclass(frozen=True)
class RoystonParmar:
    """level = s(x) + tilt * x, for the natural cubic spline s with ``levels`` at its knots."""

    scale: Scale
    spline: NaturalSpline
    levels: Sequence[Jet]
    tilt: Jet | None

    def level(self, x: Jet) -> Jet:
        level = self._derivative(x, 0)
        return level if self.tilt is None else level + self.tilt * x

    def log_slope(self, x: Jet) -> Jet:
        return self._slope(x).log()

    def least_slopes(self) -> Jet:
        """[K - 1, B, n]: the least slope between each two knots."""
        levels = torch.stack(torch.broadcast_tensors(*(part.value for part in self.levels)), -1)
        x = self.spline.flattest(levels)
        # A trough moves with the levels, by Newton's step to s'' = 0. An end stays where it is.
        bend = self._derivative(Jet(x), 2)
        third = self.spline.value(levels, x, 3)
        knots = self.spline.knots.view(-1, 1, 1)
        is_trough = (x.unsqueeze(1) - knots).abs().amin(1) > 1e-12
        reach = (0.5 / third).where(is_trough & (third > 0), 0.0)
        return self._slope(Jet(x)) - bend * bend * reach

    def _slope(self, x: Jet) -> Jet:
        slope = self._derivative(x, 1)
        return slope if self.tilt is None else slope + self.tilt

    def _derivative(self, x: Jet, order: int) -> Jet:
        """sum_j level_j B_j(x), with each B_j differentiated ``order`` times."""
        if x.is_constant:
            (basis,) = self.spline.basis(x.value, [order])
            return chain(self._combined(basis), self.levels, basis.unbind())
        basis, slopes, bends = self.spline.basis(x.value, [order, order + 1, order + 2])
        in_x: dict[tuple[int, int], Partial] = {(0, 0): self._combined(bends)}
        in_both = {(0, j): slope for j, slope in enumerate(slopes.unbind(), 1)}
        first = [self._combined(slopes), *basis.unbind()]
        return chain(self._combined(basis), [x, *self.levels], first, in_x | in_both)

    def _combined(self, basis: Tensor) -> Tensor:
        total = basis.new_zeros(())
        for level, function in zip(self.levels, basis.unbind(), strict=True):
            total = torch.addcmul(total, level.value, function)
        return total


@dataclass(frozen=True)
class Piecewise:
    """level = log sum_j rate_j * (the time spent in piece j). Its x must be known."""

    log_cuts: Tensor
    log_rates: Sequence[Jet]
    scale: Scale = EXTREME_VALUE

    def level(self, x: Jet) -> Jet:
        spent = log_exposures(self.log_cuts, x.value).unbind(-1)
        parts = [rate.value + time for rate, time in zip(self.log_rates, spent, strict=True)]
        log_hazards = torch.stack(torch.broadcast_tensors(*parts))
        level = log_hazards.logsumexp(0)
        shares = (log_hazards - level).exp().unbind()
        bends: dict[tuple[int, int], Partial] = {}
        for i, share in enumerate(shares):
            bends[i, i] = share * (1 - share)
            negative = -share
            bends |= {(i, j): negative * shares[j] for j in range(i + 1, len(shares))}
        return chain(level, self.log_rates, shares, bends)

    def log_slope(self, x: Jet) -> Jet:
        piece = (x.value.unsqueeze(-1) > self.log_cuts).sum(-1)
        log_rate = x
        for j, rate in enumerate(self.log_rates):
            log_rate = log_rate + rate * (piece == j).to(x.value.dtype)
        return log_rate - self.level(x)


@dataclass(frozen=True)
class AnyFamily:
    """A ``Lifetime`` family with its unconstrained ``parameters``, differentiated by autograd."""

    scale: Scale  # the extreme value or the logistic
    family: type[Lifetime]
    parameters: Sequence[Jet]

    def level(self, x: Jet) -> Jet:
        return by_autograd(self._level_at, x, *self.parameters)

    def log_slope(self, x: Jet) -> Jet:
        log_hazard = by_autograd(self._log_hazard_at, x, *self.parameters)
        return log_hazard + x - self.scale.log_hazard(self.level(x))

    def _level_at(self, x: Tensor, *parameters: Tensor) -> Tensor:
        link = HAZARDS if self.scale is EXTREME_VALUE else ODDS
        return self._member(parameters).level_at(link, x)

    def _log_hazard_at(self, x: Tensor, *parameters: Tensor) -> Tensor:
        return self._member(parameters).log_hazard_at(x)

    def _member(self, parameters: Sequence[Tensor]) -> Lifetime:
        values = torch.stack(torch.broadcast_tensors(*parameters), -1)
        return self.family.from_unconstrained(values)
