"""Integrals of positive functions, in log space, by rules that are checked against finer ones.

``Panels`` are for spans of time. They are fixed while a likelihood is maximised, then checked at
the maximum, and refined there if they fail. ``Trapezoids`` are for an unseen effect. Its peak can
be sharp, and moves with the parameters, so they are placed and checked anew at every point.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchic.devices import CPU, cast_like
from torchic.distributions.gauss_legendre import gauss_legendre
from torchic.errors import warn
from torchic.solvers.smooth.jets import VAST, Jet
from torchic.solvers.smooth.sums import (
    Term,
    gather,
    log_sum_over_nodes,
    sum_by_unit,
    sum_over_nodes,
)

# The relative error that a check lets pass: the error of one unit's log-likelihood.
TOLERANCE = 1e-10

NODES_PER_PANEL = 8
POWER_AT_ZERO = 4  # a panel from 0 has its nodes at t = upper * v^4
CUT_AT_ZERO = 1 / 64  # and is cut at this share of its length
MOST_CUTS = 80
MOST_PANELS = 200  # of an integral, on average

DEPTH = 28.0  # a peak is followed down to exp(-DEPTH) of its height
REACH = 1e6  # and sought within this many of the integrand's scales from 0
SEARCH_NODES = 17
MOST_ZOOMS = 12
FIRST_STEP = 0.095  # of the trapezoid rule, in its own variable
MOST_NODES = 512

# The log of a function [Q, B, m] at the ``times`` of some panels.
LogIntegrand = Callable[["Panels"], Jet]


@dataclass(frozen=True, eq=False)
class Panels:
    """Integrals over spans of positive time, each cut into panels (lower, upper].

    A panel has Gauss-Legendre nodes in log time. The integrand must be smooth inside it, but may
    have a power's singularity at time 0, as a Weibull hazard does.

    >>> ends = torch.tensor([4.0], dtype=torch.float64)
    >>> panels = Panels.between(0 * ends, ends)
    >>> log_value = panels.accurate(lambda panels: Jet(-0.5 * panels.times.log()))
    >>> round(log_value.exp().item(), 8)
    4.0
    """

    owner: Tensor  # [m]: which of the integrals each panel is a part of
    lower: Tensor  # [m]
    upper: Tensor  # [m]
    n_integrals: int

    @classmethod
    def between(cls, lower: Tensor, upper: Tensor, kinks: Tensor | None = None) -> "Panels":
        """For finite ends [n], cut at the ``kinks`` [K] or [K, n] that lie between them.

        Where ``upper`` is not above ``lower``, the integral has no panel, and is 0.
        """
        upper = upper.maximum(lower)
        ends = torch.stack([lower, upper])
        if kinks is not None:
            kinks = kinks.unsqueeze(1) if kinks.ndim == 1 else kinks
            ends = torch.cat([ends, kinks.clamp(lower, upper)]).sort(0).values
        owner, place = (ends[1:] > ends[:-1]).T.nonzero().unbind(1)
        return cls(owner, ends[place, owner], ends[place + 1, owner], len(lower))

    def __len__(self) -> int:
        return len(self.owner)

    @property
    def times(self) -> Tensor:
        """[Q, 1, m], to stand beside the B fits."""
        return self._nodes[0]

    @cached_property
    def _nodes(self) -> tuple[Tensor, Tensor]:
        """The times, and the logs of their weights."""
        rule = cast_like(gauss_legendre(NODES_PER_PANEL, torch.float64, CPU), self.upper)
        shares, weights = rule.view(2, -1, 1, 1).unbind()
        is_from_zero = self.lower == 0
        lower = self.lower.where(~is_from_zero, self.upper / 2)
        log_ratio = ((self.upper - lower) / lower).log1p()
        in_log_time = lower * (shares * log_ratio).exp()
        times = torch.where(is_from_zero, self.upper * shares**POWER_AT_ZERO, in_log_time)
        stretch = torch.where(is_from_zero, POWER_AT_ZERO / shares, log_ratio)  # d log t / d share
        return times, times.log() + (weights * stretch).log()

    def log_integral(self, log_integrand: Jet) -> Jet:
        """[B, n_integrals], from the integrand's log [Q, B, m] at ``times``. log 0 is -VAST."""
        terms = log_integrand + self._nodes[1]
        peak = self._peaks(terms.value.detach().amax(0))
        by_panel = sum_over_nodes((terms - gather(peak, self.owner)).exp())
        total = sum_by_unit([Term(self.owner, by_panel)], self.n_integrals)
        return (total + (total.value == 0).to(peak.dtype)).log() + peak

    def accurate(self, log_integrand: LogIntegrand, like: LogIntegrand | None = None) -> Tensor:
        """[B, n_integrals]: the logs of the integrals, by a rule that has passed its check: on
        them, or on a cheaper integrand that is much ``like`` theirs."""
        panels = self.refined(like or log_integrand)
        return panels.log_integral(log_integrand(panels)).value

    @torch.no_grad()
    def refined(self, log_integrand: LogIntegrand) -> "Panels":
        """These panels if each agrees with the sum of its halves, for all B fits. Otherwise those
        that do not are halved until they do."""
        if len(self) == 0:
            return self
        passed: list[Panels] = []
        doubted = self
        values = doubted.by_panel(log_integrand)
        log_passed = values.new_full([len(values), self.n_integrals], -math.inf)
        for _ in range(MOST_CUTS):
            halves = doubted.halved()
            half_values = halves.by_panel(log_integrand)
            finer = torch.logaddexp(*half_values.chunk(2, 1))
            log_total = torch.logaddexp(log_passed, doubted.log_sums(finer))
            fails = disagree(values, finer, gather(log_total, doubted.owner)).any(0)
            if not fails.any():
                return Panels.joined([*passed, doubted]) if passed else self
            passed.append(doubted.select(~fails))
            log_passed = torch.logaddexp(log_passed, passed[-1].log_sums(finer[:, ~fails]))
            doubted = halves.select(fails.repeat(2))
            values = half_values[:, fails.repeat(2)]
            if len(doubted) + sum(map(len, passed)) > MOST_PANELS * self.n_integrals:
                break
        warn_inaccurate()
        return self

    def by_panel(self, log_integrand: LogIntegrand) -> Tensor:
        """[B, m]: the log of each panel's part."""
        return (log_integrand(self).value + self._nodes[1]).logsumexp(0)

    def _peaks(self, values: Tensor) -> Tensor:
        """[B, n_integrals]: the largest of each integral's ``values`` [B, m]."""
        floor = values.new_full([len(values), self.n_integrals], -_vast(values))
        return floor.scatter_reduce(1, self.owner.expand_as(values), values, "amax")

    def log_sums(self, values: Tensor) -> Tensor:
        peak = self._peaks(values)
        shares = (values - gather(peak, self.owner)).exp()
        return torch.zeros_like(peak).index_add(1, self.owner, shares).log() + peak

    def halved(self) -> "Panels":
        """All the lower halves in log time, then all the upper ones."""
        middle = self.lower.sqrt() * self.upper.sqrt()
        middle = middle.clamp(self.lower, self.upper)
        middle = middle.where(self.lower > 0, CUT_AT_ZERO * self.upper)
        lower = torch.cat([self.lower, middle])
        upper = torch.cat([middle, self.upper])
        return Panels(self.owner.repeat(2), lower, upper, self.n_integrals)

    def select(self, mask: Tensor) -> "Panels":
        return Panels(self.owner[mask], self.lower[mask], self.upper[mask], self.n_integrals)

    @staticmethod
    def joined(parts: Sequence["Panels"]) -> "Panels":
        owner = torch.cat([part.owner for part in parts])
        lower = torch.cat([part.lower for part in parts])
        upper = torch.cat([part.upper for part in parts])
        return Panels(owner, lower, upper, parts[0].n_integrals)


@dataclass(frozen=True, eq=False)
class Trapezoids:
    """Integrals over the real line, each of a function with one peak between two negligible tails.

    The ``size`` nodes are u = peak + width sinh(v), evenly spaced in v. They are dense at the peak
    and sparse in a long tail, and halving their step about squares the error.

    >>> scale = torch.ones(1, dtype=torch.float64)
    >>> rule = Trapezoids.fitted_to(lambda u: u - u.exp(), scale)
    >>> round(rule.log_integral(Jet(rule.nodes - rule.nodes.exp())).value.exp().item(), 9)
    1.0
    """

    lower: Tensor  # [...], as are the next two
    peak: Tensor
    upper: Tensor
    size: int
    error: Tensor | None = None  # relative, against the finer rule; None if all are tolerated

    @classmethod
    @torch.no_grad()
    def fitted_to(cls, log_integrand: Callable[[Tensor], Tensor], scale: Tensor) -> "Trapezoids":
        """The first rule that agrees with the one of half its step, for all the integrals.

        ``log_integrand`` takes nodes [Q, ...]. ``scale`` [...] is a rough guess of the spreads.
        """
        rule = cls.around_peak(log_integrand, scale)
        while True:
            finer = replace(rule, size=2 * rule.size - 1)
            terms = log_integrand(finer.nodes) + finer.log_weights
            log_fine = terms.logsumexp(0)
            log_rough = terms[::2].logsumexp(0) + math.log(2)
            fails = disagree(log_rough, log_fine, log_fine)
            if not fails.any():
                return rule
            error = (log_rough - log_fine).abs().where(fails, 0.0)
            if rule.size == MOST_NODES:
                return replace(rule, error=error)
            rule = replace(rule, size=_size_for(rule.size, float(error.max())))

    @classmethod
    def around_peak(cls, log_integrand: Callable[[Tensor], Tensor], scale: Tensor) -> "Trapezoids":
        """A coarse grid closes in on the nodes that count, until they are most of it."""
        steps = torch.linspace(-1, 1, SEARCH_NODES, dtype=scale.dtype, device=scale.device)
        nodes = scale * (math.asinh(REACH) * steps).sinh().view(-1, *[1] * scale.ndim)
        places = torch.arange(SEARCH_NODES, device=scale.device).view(-1, *[1] * scale.ndim)
        for _ in range(MOST_ZOOMS):
            values = log_integrand(nodes).nan_to_num(-math.inf, neginf=-math.inf)
            height, highest = values.max(0)
            counts = values >= height - DEPTH
            first = (places.where(counts, SEARCH_NODES).amin(0) - 1).clamp(min=0)
            last = (places.where(counts, 0).amax(0) + 1).clamp(max=SEARCH_NODES - 1)
            lower, peak, upper = nodes.gather(0, torch.stack([first, highest, last]))
            rule = cls(lower, peak, upper, SEARCH_NODES)
            if (last - first > SEARCH_NODES // 2).all():
                break
            nodes = rule.nodes
        return replace(rule, size=max(SEARCH_NODES, 2 + int(rule.length / FIRST_STEP)))

    @cached_property
    def width(self) -> Tensor:
        """About five standard deviations of a normal peak."""
        nearer_end = torch.minimum(self.peak - self.lower, self.upper - self.peak)
        return (nearer_end / 1.5).maximum(1e-4 * (self.upper - self.lower))

    @cached_property
    def ends(self) -> Tensor:
        """[2, ...]: in v."""
        return ((torch.stack([self.lower, self.upper]) - self.peak) / self.width).asinh()

    @property
    def length(self) -> float:
        """Of the longest range in v."""
        return float(self.ends.diff(dim=0).nan_to_num(1.0).max())

    @cached_property
    def _v(self) -> Tensor:
        first, last = self.ends
        shares = torch.linspace(0, 1, self.size, dtype=first.dtype, device=first.device)
        return first + (last - first) * shares.view(-1, *[1] * first.ndim)

    @cached_property
    def nodes(self) -> Tensor:
        """[Q, ...]."""
        return self.peak + self.width * self._v.sinh()

    @cached_property
    def log_weights(self) -> Tensor:
        step = self.ends.diff(dim=0) / (self.size - 1)
        return (step * self.width * self._v.cosh()).log()

    def log_integral(self, log_integrand: Jet) -> Jet:
        """[...], from the integrand's log [Q, ...] at ``nodes``."""
        return log_sum_over_nodes(log_integrand + self.log_weights)

    def mean(self, values: Tensor, log_integrand: Tensor) -> Tensor:
        """[...]: of ``values`` [Q, ...], under a density that is proportional to the integrand."""
        return (values * (log_integrand + self.log_weights).softmax(0)).sum(0)

    def quantiles(self, shares: Sequence[float], log_integrand: Tensor) -> Tensor:
        """[len(shares), ...], under that density. Their error goes as the square of the step."""
        masses = (log_integrand + self.log_weights).softmax(0)
        cdf = masses.cumsum(0) - masses / 2
        wanted = cdf.new_tensor(shares).view(-1, *[1] * self.peak.ndim)
        above = (cdf < wanted.unsqueeze(1)).sum(1).clamp(1, self.size - 1)
        low = cdf.gather(0, above - 1)
        part = (wanted - low) / (cdf.gather(0, above) - low)
        return self.nodes.gather(0, above - 1).lerp(self.nodes.gather(0, above), part)


def _size_for(size: int, error: float) -> int:
    """That should bring an ``error`` within the tolerance: its log goes as the number of nodes."""
    factor = 1.15 * math.log(TOLERANCE) / math.log(min(error, 0.5))
    return min(int(size * min(max(factor, 1.4), 3)), MOST_NODES)


def disagree(log_rough: Tensor, log_fine: Tensor, log_total: Tensor) -> Tensor:
    """Whether two values of a part of an integral differ by more than the tolerated share of the
    whole. What rounding alone can do to so large a log is forgiven."""
    error = ((log_rough - log_total).exp() - (log_fine - log_total).exp()).abs()
    rounding = 64 * torch.finfo(error.dtype).eps * (1 + log_total.abs())
    return error > TOLERANCE + rounding


def warn_inaccurate() -> None:
    warn(
        "An integral did not reach its accuracy with the finest rule, so the result is only "
        "approximate. The model's parameters are extreme; try a simpler model."
    )


def _vast(like: Tensor) -> float:
    return min(VAST, torch.finfo(like.dtype).max / 1e4)
