"""A mixture in which a share of the subjects never has the event."""

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor

from torchic.devices import cast
from torchic.distributions.base import Lifetime
from torchic.distributions.weibull import Weibull
from torchic.kernels.links import log1mexp, log_sigmoid
from torchic.tensors import as_tensor, has_values, is_nowhere, working_type


class Cured(Lifetime):
    """``Cured(base, share)``: S(t) = share + (1 - share) S_base(t).

    The cured have an infinite time, so a right-censored row includes them, and the mean and the
    late quantiles are infinite.

    >>> Cured(Weibull(1.0, 2.0), 0.25).log_survival(100.0).exp().round(decimals=9).item()
    0.25
    """

    def __init__(self, base: Lifetime, share: Any, *, validate_args: bool = True) -> None:
        if not isinstance(base, Lifetime):
            raise TypeError(f"Cured's base must be a distribution; got {type(base).__name__}.")
        given = (share,) if isinstance(share, Tensor) else ()
        share = cast(as_tensor(share, "share"), *working_type(share))
        if validate_args and has_values(share) and (bad := ~((share >= 0) & (share < 1))).any():
            got = share[bad].flatten()[0].item()
            raise ValueError(f"Cured's share must be at least 0 and below 1; got {got}.")
        self.given_tensors = (*base.given_tensors, *given)
        self.base = base
        self.on_real_line = base.on_real_line
        self.log_share = share.where(share > 0, 1.0).log().where(share > 0, -math.inf)
        self.log_rest = torch.log1p(-share)

    @classmethod
    def from_logit(cls, base: Lifetime, logit: Tensor) -> Self:
        """With the share as its log odds, which keeps it exact near 0 and 1."""
        logit = cast(logit, *working_type(logit))
        cured = cls(base, torch.zeros_like(logit), validate_args=False)
        cured.log_share = log_sigmoid(logit)
        cured.log_rest = log_sigmoid(-logit)
        return cured

    @classmethod
    def from_unconstrained(
        cls, values: Tensor, base: type[Lifetime] = Weibull, **options: Any
    ) -> Self:
        """From [..., k + 1]: the k numbers of the family ``base``, then the share's log odds.

        ``options``, such as ``knots``, go to that family's ``from_unconstrained``.
        """
        own, logit = values.split([values.shape[-1] - 1, 1], -1)
        return cls.from_logit(base.from_unconstrained(own, **options), logit.squeeze(-1))

    @property
    def share(self) -> Tensor:
        """The probability of never having the event."""
        return self.log_share.exp()

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.base.batch_shape, self.log_share.shape)

    def __repr__(self) -> str:
        return f"Cured({self.base}, share={self.share})"

    @property
    def mean(self) -> Tensor:
        dtype, device = working_type(*self.given_tensors)
        has_none = cast(self.log_share, dtype, device) == -math.inf
        return cast(self.base.mean, dtype, device).where(has_none, math.inf)

    def exact_mean(self) -> Tensor | None:
        if not is_nowhere(self.log_share == -math.inf):
            return None
        return self.log_share.new_full(self.batch_shape, math.inf)

    def log_tails(self, t: Any) -> tuple[Tensor, Tensor]:
        """``log_cdf`` and ``log_survival``; at infinity, those of the uncured and cured."""
        own, (t,) = self._with(t)
        return own.with_the_cured(*own.base.log_tails(t))

    def with_the_cured(self, log_cdf: Tensor, log_survival: Tensor) -> tuple[Tensor, Tensor]:
        """The tails of all, from those of the uncured."""
        log_cdf = self.log_rest + log_cdf
        is_early = log_cdf < -math.log(2)
        late = self._log_survival(log_survival)
        return log_cdf, torch.where(is_early, log1mexp(log_cdf), late)

    def _log_survival(self, log_survival: Tensor) -> Tensor:
        uncured = self.log_rest + log_survival
        is_over = uncured == -math.inf
        both = torch.logaddexp(self.log_share, uncured.where(~is_over, 0.0))
        return torch.where(is_over, self.log_share, both)

    def log_tails_at(self, log_t: Tensor) -> tuple[Tensor, Tensor]:
        return self.with_the_cured(*self.base.log_tails_at(log_t))

    def log_density_at(self, log_t: Tensor) -> Tensor:
        return self.log_rest + self.base.log_density_at(log_t)

    def log_hazard_at(self, log_t: Tensor) -> Tensor:
        """That of the uncured, times their share of the survivors."""
        log_odds = self.log_rest + self.base.log_tails_at(log_t)[1] - self.log_share
        log_odds = log_odds.where(self.log_share > -math.inf, math.inf)
        log_hazard = self.base.log_hazard_at(log_t) + log_sigmoid(log_odds)
        return log_hazard.where(log_odds > -math.inf, -math.inf)

    def log_time_of(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        is_reached = log_survival > self.log_share
        own_cdf = (log_cdf - self.log_rest).where(is_reached, -1.0)
        beyond_cured = log_survival + log1mexp(self.log_share - log_survival) - self.log_rest
        is_early = own_cdf < -math.log(2)
        own_survival = torch.where(is_early, log1mexp(own_cdf), beyond_cured)
        own_cdf = torch.where(is_early, own_cdf, log1mexp(own_survival))
        return self.base.log_time_of(own_cdf, own_survival).where(is_reached, math.inf)

    def log_probability_between(self, left: Tensor, right: Tensor) -> Tensor:
        uncured = self.base.log_probability_between(left, right)
        return torch.where(right < math.inf, self.log_rest + uncured, self._log_survival(uncured))

    def to(self, dtype: torch.dtype, device: torch.device) -> Self:
        other = copy.copy(self)
        other.base = self.base.to(dtype, device)
        other.log_share = cast(self.log_share, dtype, device)
        other.log_rest = cast(self.log_rest, dtype, device)
        return other
