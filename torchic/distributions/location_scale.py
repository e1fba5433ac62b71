"""The built-in families: log T = mu + sigma W, for a standardised variable W.

On the real line, that is T itself.
"""

import math
from typing import ClassVar

from torch import Tensor

from torchic.distributions.base import Lifetime
from torchic.kernels.links import HAZARDS, Link


class LogLocationScale(Lifetime):
    """A subclass gives mu and sigma, and the log-density and the two log tails of W."""

    # The family's number in the C++ kernel, and the matrix that takes the kernel's parameters, the
    # first k of (mu, log sigma, q), to the family's unconstrained ones.
    kernel_code: ClassVar[int]
    from_kernel: ClassVar[list[list[float]]]

    def _location_scale(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _standard_tails(self, w: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _standard_density(self, w: Tensor) -> Tensor:
        raise NotImplementedError

    def _log_moment(self, s: Tensor) -> Tensor | None:
        """log E exp(s W), where it has a closed form."""
        return None

    def _mean_at(self, mu: Tensor, sigma: Tensor) -> Tensor | None:
        if self.on_real_line:  # where W is symmetric
            return mu + 0 * sigma
        log_moment = self._log_moment(sigma)
        return None if log_moment is None else (mu + log_moment).exp()

    def exact_mean(self) -> Tensor | None:
        return self._mean_at(*self._location_scale())

    def _standardise(self, log_t: Tensor) -> Tensor:
        mu, sigma = self._location_scale()
        return (log_t - mu) / sigma

    def log_tails_at(self, log_t: Tensor) -> tuple[Tensor, Tensor]:
        return self._standard_tails(self._standardise(log_t))

    def log_density_at(self, log_t: Tensor) -> Tensor:
        sigma = self._location_scale()[1]
        return (
            self._standard_density(self._standardise(log_t))
            - sigma.log()
            - self.log_jacobian(log_t)
        )

    def _centre(self) -> Tensor:
        return self._location_scale()[0]


class LinkFamily(LogLocationScale):
    """W has a link's G as its distribution function, so everything has a closed form."""

    own_link: ClassVar[Link]

    def _standard_tails(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self.own_link.tails(w)

    def _standard_density(self, w: Tensor) -> Tensor:
        return self.own_link.log_hazard(w) + self.own_link.log_survival(w)

    def _log_moment(self, s: Tensor) -> Tensor:
        """That of Gamma(1 + s), times Gamma(1 - s) for a logistic W."""
        if self.own_link.code == HAZARDS.code:
            return (1 + s).lgamma()
        is_finite = s < 1
        s = s.where(is_finite, 0.0)
        return ((1 + s).lgamma() + (1 - s).lgamma()).where(is_finite, math.inf)

    def mean_under(self, link: Link, shift: Tensor) -> Tensor | None:
        if link.code != self.own_link.code:
            return None
        mu, sigma = self._location_scale()
        return self._mean_at(mu - sigma * shift, sigma)

    def level_at(self, link: Link, log_t: Tensor) -> Tensor:
        if link.code == self.own_link.code:
            return self._standardise(log_t)
        return super().level_at(link, log_t)

    def log_hazard_at(self, log_t: Tensor) -> Tensor:
        sigma = self._location_scale()[1]
        return (
            self.own_link.log_hazard(self._standardise(log_t))
            - sigma.log()
            - self.log_jacobian(log_t)
        )

    def log_time_of(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        mu, sigma = self._location_scale()
        return mu + sigma * self.own_link.level(log_cdf, log_survival)
