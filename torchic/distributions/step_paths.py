"""Step curves along paths of covariates, and from a time of entry on.

A subject's exposure is u(t) = the integral of exp(sign * eta) dLambda, with eta read at each jump.
Given survival to s, its curve is the link's own at the level log(u(t) - u(s)) under proportional
hazards, and log((u(t) - u(s)) / (1 + u(s))) under proportional odds.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.distributions.curves import Tails
from torchic.distributions.steps import StepCurves, Steps
from torchic.kernels.links import ODDS, Link
from torchic.paths import Paths


class _Exposure:
    """Of each subject, from the position ``since`` [n, 1] among the intervals."""

    def __init__(
        self, steps: Steps, strata: Tensor, paths: Paths, risk: Tensor, since: Tensor
    ) -> None:
        """``strata`` is [n, 1], and ``risk`` [e] is exp(sign * eta)."""
        self.paths = paths
        self.risk = risk
        self.since = since
        self.base = steps.bounds[strata]
        self.cumulative = pad(steps.finite_levels().exp(), (1, 0))
        own_strata = strata[paths.subject, 0]
        own_since = since[paths.subject, 0]
        start = steps.count(steps.upper, paths.start, own_strata, True).maximum(own_since)
        self.start = own_since.where(paths.is_first, start)
        self.at_start = self.cumulative[self.start].where(self.start > steps.bounds[own_strata], 0)
        previous = risk.roll(1) * (self.at_start - self.at_start.roll(1))
        self.before = paths.running_sum(previous.where(~paths.is_first, 0.0))

    def at(self, index: Tensor) -> Tensor:
        """[n, T]: over the intervals below ``index``, infinite jumps aside."""
        index = index.maximum(self.since)
        episode = self.paths.locate(self.start, index)
        rise = self.cumulative[index].where(index > self.base, 0.0) - self.at_start[episode]
        return self.before[episode] + self.risk[episode] * rise


class StepPathCurves(StepCurves):
    """``eta`` [e] goes by episode. With ``since`` [n], the curves are those of the subjects who
    survive that time, even if the baseline has fallen to 0 by then."""

    def __init__(
        self,
        steps: Steps,
        link: Link,
        closed: str,
        paths: Paths,
        eta: Tensor,
        strata: Tensor | None,
        within: str = "upper",
        since: Tensor | None = None,
    ) -> None:
        strata = torch.zeros_like(paths.first) if strata is None else strata
        super().__init__(steps, link, closed, steps.levels.new_zeros(1), strata, within)
        base = steps.bounds[self.strata]
        risk = (link.sign * eta).to(steps.levels.dtype).exp()
        self.since = base
        self.log_scale = self.shift
        if since is not None:
            self.since = steps.count(steps.upper, since[:, None], self.strata, True)
            if link.code == ODDS.code:
                spent = _Exposure(steps, self.strata, paths, risk, base).at(self.since)
                self.log_scale = spent.log1p()
        self.exposure = _Exposure(steps, self.strata, paths, risk, self.since)
        self.n_infinite = pad(steps.infinite_jumps().cumsum(0), (1, 0))

    def level(self, index: Tensor) -> Tensor:
        exposure = self.exposure.at(index)
        has_begun = exposure > 0
        level = exposure.where(has_begun, 1.0).log() - self.log_scale
        is_over = self.n_infinite[index] > self.n_infinite[self.since]
        return level.where(has_begun, -math.inf).where(~is_over, math.inf)

    def log_tails(self, times: Tensor) -> Tails:
        """No one survives a ``since`` that lies beyond the baseline's last interval."""
        log_cdf, log_survival = super().log_tails(times)
        is_within = self.since < self.end
        return log_cdf.where(is_within, 0.0), log_survival.where(is_within, -math.inf)

    def reaching(self, target: Tensor) -> Tensor:
        """By bisection, since every subject has levels of its own."""
        index = self.since.expand(-1, target.shape[-1])
        for power in reversed(range(self.steps.levels.shape[0].bit_length())):
            ahead = (index + 2**power).minimum(self.end)
            index = ahead.where(self.level(ahead) < target, index)
        return index.minimum(self.end - 1)
