"""Starting values that move with the unit of time."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from torchic.devices import on_host
from torchic.distributions import (
    Exponential,
    Gamma,
    GeneralizedGamma,
    Lifetime,
    LogNormal,
    Weibull,
)
from torchic.rows import Rows

MOST_CANDIDATES = 4096


def thinned(rows: Rows, size: int) -> Rows:
    """About ``size`` evenly spaced rows; an odd stride does not fall in step with paired ones."""
    stride = len(rows) // size | 1
    return rows if stride == 1 else rows.map(lambda part: part[::stride].contiguous())


class TimeScale(NamedTuple):
    """Rough moments of log T at eta = 0."""

    centre: float
    spread: float
    log_mean: float  # of T itself

    @classmethod
    def of(cls, rows: Rows, link: str) -> "TimeScale":
        sample = thinned(rows, 2000)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_left = np.log(on_host(sample.left))
            log_right = np.log(on_host(sample.right))
            latest = np.log(float(rows.left.max()))
            # Midway between two ends, and half a unit beyond a lone one.
            low = np.where(log_left > -np.inf, log_left, log_right - 1)
            high = np.where(log_right < np.inf, log_right, log_left + 1)
            guess = (low + high) / 2
        if link == "aft" and sample.subjects.offset is not None:
            offset = on_host(sample.subjects.offset)
            guess -= offset
            latest = (log_left - offset).max()

        weights = on_host(sample.frequencies)
        counts = np.isfinite(guess) & (weights > 0)
        if not counts.any():
            return cls(0.0, 1.0, 0.0)
        guess = guess[counts]
        shares = weights[counts]
        shares /= shares.sum()
        centre = float(shares @ guess)
        deviation = math.sqrt(shares @ np.square(guess - centre))
        # A row far out in the tail would cost Newton's method a step for each sigma.
        spread = max(deviation, (float(latest) - centre) / 10)
        highest = float(guess.max())
        log_mean = highest + math.log(shares @ np.exp(guess - highest))
        return cls(centre, spread if spread > 1e-12 else 1.0, log_mean)


def built_in_starts(family: type[Lifetime], scale: TimeScale) -> list[list[float]]:
    """In (mu, log sigma, q). Only the generalized gamma, whose likelihood can have several maxima,
    has more than one."""
    log_sigma = math.log(scale.spread)
    if family is Exponential:
        return [[scale.log_mean]]
    if family is Gamma:
        return [[scale.log_mean, log_sigma]]
    if family is GeneralizedGamma:
        return [[scale.centre, log_sigma, q] for q in (0.0, 1.0, -1.0)]
    return [[scale.centre, log_sigma]]


def candidate_starts(family: type[Lifetime], scale: TimeScale) -> list[list[float]]:
    """[c, k], for a family whose parameters' meaning is unknown: each may be a number, a time, a
    rate, or the spread of log time or its inverse."""
    log_spread = math.log(scale.spread)
    logs = (0.0, scale.log_mean, -scale.log_mean, log_spread, -log_spread)
    rate = math.exp(-scale.log_mean)
    time = math.exp(scale.log_mean)
    reals = (0.1, scale.centre, -scale.centre, 0.1 * rate, 0.1 * time)
    rules = family.arg_constraints.values()
    options = [logs if rule is constraints.positive else reals for rule in rules]
    candidates = itertools.islice(itertools.product(*options), MOST_CANDIDATES)
    return list(map(list, candidates))


def nested_families(family: type[Lifetime]) -> tuple[type[Lifetime], ...]:
    """The built-in families that ``family`` holds as special cases."""
    if family is GeneralizedGamma:
        return Weibull, LogNormal, Gamma
    return (Exponential,) if family in (Weibull, Gamma) else ()


def embedded(baselines: Tensor, inner: type[Lifetime]) -> Tensor:
    """The solver's parameters [S, k] of a nested family, as those [S, k + 1] of the one above.

    The exponential has log sigma = 0, the log-normal q = 0, the Weibull q = 1, the gamma q = sigma.
    """
    if inner is Gamma:
        return torch.cat([baselines, baselines[:, 1:].exp()], 1)
    return pad(baselines, (0, 1), value=float(inner is Weibull))
