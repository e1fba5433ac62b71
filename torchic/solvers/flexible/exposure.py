"""The curves of subjects whose covariates change, in jets.

``distributions/along_paths.py`` says what the exposure u(t) is under each link.
"""

import torch
from torch import Tensor

from torchic.distributions.along_paths import spans_of
from torchic.paths import Paths
from torchic.solvers.flexible.baselines import Baseline
from torchic.solvers.flexible.curves import PROPORTIONAL, LevelCurve, on_scale
from torchic.solvers.smooth.jets import Jet
from torchic.solvers.smooth.sums import Term, gather, sum_by_unit


class Exposed(LevelCurve):
    """The level is log u(t), or under "aft" the baseline's at that log time.

    ``eta`` goes by episode, and ``shift``, which adds to all of a subject's, by subject. The
    baseline goes by subject under "aft", and else by episode.
    """

    def __init__(
        self, baseline: Baseline, link: str, paths: Paths, eta: Jet, shift: Jet | None = None
    ) -> None:
        self.accelerates = link == "aft"
        self.scale, sign = (baseline.scale, -1.0) if self.accelerates else PROPORTIONAL[link]
        self.baseline = on_scale(baseline, self.scale)
        self.paths = paths
        self.log_risk = eta * sign
        self.shift = None if shift is None else shift * sign
        self.start, self.stop = spans_of(paths)

    def level(self, t: Tensor) -> Jet:
        log_exposure = self._shifted(self._log_exposure(t))
        return self.baseline.level(log_exposure) if self.accelerates else log_exposure

    def log_slope(self, t: Tensor) -> Jet:
        """That of log u is the current risk times dLambda / dt, over u."""
        own_t = gather(t, self.paths.subject)
        log_rate = self.log_risk
        if not self.accelerates:
            x = Jet(own_t.log())
            log_rate = log_rate + self.baseline.level(x) + self.baseline.log_slope(x) - x
        is_current = (own_t > self.start) & (own_t <= self.stop)
        log_exposure = self._log_exposure(t)
        log_slope = self._by_subject(log_rate * is_current.to(t.dtype)) - log_exposure
        if self.accelerates:
            return log_slope + self.baseline.log_slope(self._shifted(log_exposure))
        return log_slope

    def _log_exposure(self, t: Tensor) -> Jet:
        """An episode that starts after t has both its ends at t, and adds nothing."""
        own_t = gather(t, self.paths.subject)
        low = torch.minimum(own_t, self.start)
        high = torch.minimum(own_t, self.stop)
        if self.accelerates:
            return self._by_subject(self.log_risk.exp() * (high - low)).log()
        has_start = low > 0
        at_high = self._exposure_from_zero(high)
        at_low = self._exposure_from_zero(low.where(has_start, high))
        return self._by_subject(at_high - at_low * has_start.to(t.dtype)).log()

    def _exposure_from_zero(self, t: Tensor) -> Jet:
        return (self.baseline.level(Jet(t.log())) + self.log_risk).exp()

    def _by_subject(self, jet: Jet) -> Jet:
        return sum_by_unit([Term(self.paths.subject, jet)], len(self.paths.first))

    def _shifted(self, log_exposure: Jet) -> Jet:
        return log_exposure if self.shift is None else log_exposure + self.shift
