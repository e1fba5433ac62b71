"""The baselines of the two gamma families, by the chain rule, which is far faster than autograd."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch

from torchic.distributions import Gamma, Lifetime
from torchic.distributions.log_gamma import stirling_error
from torchic.kernels.links import HAZARDS, ODDS
from torchic.solvers.flexible.scales import EXTREME_VALUE, Scale
from torchic.solvers.gamma.tails import SKEW, Tails, composed, mapped
from torchic.solvers.smooth.autograd import by_autograd
from torchic.solvers.smooth.jets import Jet


@dataclass(frozen=True)
class LogGamma:
    """(x - mu) / sigma is the log-gamma variable W with Prentice's ``q``."""

    scale: Scale  # the extreme value or the logistic
    mu: Jet
    log_sigma: Jet
    q: Jet

    @classmethod
    def of(cls, scale: Scale, family: type[Lifetime], values: Sequence[Jet]) -> "LogGamma":
        """From the unconstrained parameters of the gamma or the generalized gamma."""
        if family is not Gamma:
            return cls(scale, *values)
        log_shape, log_scale = values
        log_sigma = log_shape * -0.5
        return cls(scale, log_scale + log_shape, log_sigma, log_sigma.exp())

    def level(self, x: Jet) -> Jet:
        return self._of_tails(self._level, x)

    def log_slope(self, x: Jet) -> Jet:
        """The hazard of W is that of G at the level, times the level's slope in w."""

        def log_slope_in_w(tails: Tails) -> Jet:
            return tails.log_hazard() - self.scale.log_hazard(self._level(tails))

        return self._of_tails(log_slope_in_w, x) - self.log_sigma

    def _level(self, tails: Tails) -> Jet:
        return tails.level(HAZARDS if self.scale is EXTREME_VALUE else ODDS)

    def _of_tails(self, quantity: Callable[[Tails], Jet], x: Jet) -> Jet:
        """``Tails`` takes a flat list of points."""
        w = (x - self.mu) * (-self.log_sigma).exp()
        points, skews = torch.broadcast_tensors(w.value, self.q.value)
        error = by_autograd(stirling_error, Jet.of(SKEW, self.q.value))
        flat_error = mapped(error, lambda part: part.expand(points.shape).flatten())
        flat = quantity(Tails.at(points.flatten(), skews.flatten(), flat_error))
        return composed(mapped(flat, lambda part: part.view(points.shape)), w, self.q)
