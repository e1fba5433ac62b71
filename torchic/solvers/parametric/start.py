"""Starting values that move with the unit of time."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchic.distributions import (
    Exponential,
    Gamma,
    GeneralizedGamma,
    Lifetime,
    LogNormal,
    Weibull,
)
from torchic.kernels.links import Link
from torchic.rows import Rows

# Quantiles are found on ever finer grids, from sinh(-FARTHEST) to sinh(FARTHEST), to 12 digits.
FARTHEST = 25.0
GRID = 100
ZOOMS = 7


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


def nested_families(family: type[Lifetime]) -> tuple[type[Lifetime], ...]:
    """The built-in families that ``family`` holds as special cases."""
    if family is GeneralizedGamma:
        return Weibull, LogNormal, Gamma
    return (Exponential,) if family in (Weibull, Gamma) else ()


def embedded(baselines: Tensor, inner: type[Lifetime]) -> Tensor:
    """The kernel's parameters [S, k] of a nested family, as those [S, k + 1] of the one above."""
    if inner is Gamma:
        return torch.cat([baselines, baselines[:, 1:].exp()], 1)  # q = sigma
    return torch.nn.functional.pad(baselines, (0, 1), value=float(inner is Weibull))


def _centred(family: type[Lifetime], shapes: Tensor) -> Lifetime:
    """With mu = 0 and the kernel's other parameters [S, k - 1]; its batch shape is [S, 1]."""
    to_family = shapes.new_tensor(vars(family)["_from_kernel"])
    parameters = torch.nn.functional.pad(shapes, (1, 0)) @ to_family.T
    return family.from_unconstrained(parameters[:, None])


class Anchors(NamedTuple):
    """Two points of each stratum's baseline, on a link's scale."""

    link: Link
    log_times: Tensor  # [2]
    levels: Tensor  # [S, 2]

    @classmethod
    def of(
        cls, family: type[Lifetime], link: Link, baselines: Tensor, log_time: float
    ) -> "Anchors":
        """Close to ``log_time``, from the kernel's parameters [S, k]."""
        log_times = log_time + baselines.new_tensor([-0.1, 0.1])
        levels = _centred(family, baselines[:, 1:]).level_at(link, log_times - baselines[:, :1])
        return cls(link, log_times, levels)

    def shifted(self, shift: Tensor) -> "Anchors":
        return self._replace(levels=self.levels + shift)

    def _quantiles(self, family: type[Lifetime], shapes: Tensor) -> Tensor:
        """[S, 2]: log t - mu at the levels, which may be far beyond the times that floats hold."""
        if vars(family).get("_link") is self.link:
            return self.levels
        curve = _centred(family, shapes)
        shares = torch.linspace(0, 1, GRID).to(self.levels)
        low = torch.full_like(self.levels, -FARTHEST)[..., None]
        high = -low
        for _ in range(ZOOMS):
            grid = low.lerp(high, shares)  # of asinh(log t - mu), [S, 2, GRID]
            levels = curve.level_at(self.link, grid.sinh().flatten(1)).view_as(grid)
            below = (levels < self.levels[..., None]).where(~levels.isnan(), grid < 0)
            above = below.sum(-1, keepdim=True).clamp(1, GRID - 1)
            low = grid.gather(-1, above - 1)
            high = grid.gather(-1, above)
        return low[..., 0].sinh()

    def met_by(self, family: type[Lifetime], like: Tensor) -> Tensor:
        """The kernel's parameters [S, k] of a curve through both points, with the q of ``like``.

        The exponential passes between them, and the gamma near them.
        """
        shapes = like[:, 1:].clone()
        shapes[:, :1] = 0
        w = self._quantiles(family, shapes)
        sigma = self.log_times.diff() / w.diff()
        if family is Gamma:  # in whose lower tail the spread of log time is sigma squared
            shapes[:, :1] = sigma.log() / 2
            from_mu = self._quantiles(family, shapes)
        else:
            shapes[:, :1] = sigma.log()
            from_mu = w if family is Exponential else sigma * w
        mu = (self.log_times - from_mu).mean(1, keepdim=True)
        return torch.cat([mu, shapes], 1)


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
