"""Subjects' distributions of time, as predictions, residuals and imputation see them."""

import math

import torch
from torch import Tensor

from torchic.distributions import Lifetime

Tails = tuple[Tensor, Tensor]  # log F and log S


class Curves:
    """The distributions of n subjects. Arguments broadcast against [n, 1]."""

    def log_tails(self, times: Tensor) -> Tails:
        raise NotImplementedError

    def end_tails(self, left: Tensor, right: Tensor) -> tuple[Tails, Tails]:
        """The tails just below and just above rows' observations."""
        return self.log_tails(left), self.log_tails(right)

    def time(self, tails: Tails) -> Tensor:
        """The inverse of ``log_tails``, for probabilities strictly between 0 and 1."""
        raise NotImplementedError

    def quantile(self, q: Tensor) -> Tensor:
        raise NotImplementedError


class SmoothCurves(Curves):
    def __init__(self, distribution: Lifetime) -> None:
        self.distribution = distribution

    def log_tails(self, times: Tensor) -> Tails:
        return self.distribution.log_tails(times)

    def end_tails(self, left: Tensor, right: Tensor) -> tuple[Tails, Tails]:
        """A row without an upper end holds the cured too."""
        log_cdf, log_survival = self.log_tails(right)
        has_end = right < math.inf
        above = log_cdf.where(has_end, 0.0), log_survival.where(has_end, -math.inf)
        return self.log_tails(left), above

    def time(self, tails: Tails) -> Tensor:
        return self.distribution.time_of(self.distribution.log_time_of(*tails))

    def quantile(self, q: Tensor) -> Tensor:
        return self.distribution.icdf(q)


def mix(first: Tails, second: Tails, share: Tensor) -> Tails:
    """The tails of the probability that lies ``share`` of the way from one to the other."""

    def blend(a: Tensor, b: Tensor) -> Tensor:
        top = a.maximum(b).detach()
        empty = (top == -math.inf) | (share == 0) | (share == 1)
        top = top.where(~empty, 0.0)
        total = (1 - share) * (a - top).exp() + share * (b - top).exp()
        blended = top + total.where(~empty, 1.0).log()
        return torch.where(empty, torch.where(share == 1, b, a), blended)

    return blend(first[0], second[0]), blend(first[1], second[1])
