"""Starting values that move with the unit of time."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchic.distributions import Exponential, Gamma, GeneralizedGamma, Lifetime
from torchic.rows import Rows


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
        left, right, offset = sample.left.log(), sample.right.log(), sample.subjects.offset
        guess = (
            ((left + right) / 2)
            .where(right < math.inf, left + 0.5)
            .where(left > -math.inf, right - 0.5)
        )
        latest = rows.left.max().log()
        if link == "aft" and offset is not None:
            guess, latest = guess - offset, (left - offset).max()
        shares = sample.frequencies * guess.isfinite()
        if shares.sum() == 0:
            return cls(0.0, 1.0, 0.0)
        guess, shares = guess.where(shares > 0, 0.0), shares / shares.sum()
        centre = float(shares @ guess)
        # A row far out in the tail would cost Newton's method a step for each sigma.
        spread = max(
            float(shares @ (guess - centre).square()) ** 0.5, (float(latest) - centre) / 10
        )
        return cls(
            centre, spread if spread > 1e-12 else 1.0, float((guess + shares.log()).logsumexp(0))
        )


def kernel_starts(family: type[Lifetime], scale: TimeScale) -> list[list[float]]:
    """For a built-in family, in the kernel's parameters. Only the generalized gamma, whose
    likelihood can have several maxima, has more than one."""
    if family is Exponential:
        return [[scale.log_mean]]
    if family is GeneralizedGamma:
        return [[scale.centre, math.log(scale.spread), q] for q in (0.0, 1.0, -1.0)]
    return [[scale.log_mean if family is Gamma else scale.centre, math.log(scale.spread)]]


def candidate_starts(family: type[Lifetime], scale: TimeScale) -> Tensor:
    """For a family whose parameters' meaning is unknown: each may be a number, a time, a rate, or
    the spread of log time or its inverse."""
    log_spread = math.log(scale.spread)
    positive = (0.0, scale.log_mean, -scale.log_mean, log_spread, -log_spread)
    real = (
        0.1,
        scale.centre,
        -scale.centre,
        0.1 * math.exp(-scale.log_mean),
        0.1 * math.exp(scale.log_mean),
    )
    options = (
        positive if rule is constraints.positive else real
        for rule in family.arg_constraints.values()
    )
    return torch.tensor(
        list(itertools.islice(itertools.product(*options), 4096)), dtype=torch.float64
    )
