"""What becomes of subjects who are free of any event at a given time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchic.rows import Subjects
from torchic.solvers.flexible.curves import LevelCurve
from torchic.solvers.smooth.jets import Jet
from torchic.solvers.smooth.parameters import Parameters
from torchic.solvers.smooth.quadrature import Panels
from torchic.solvers.transitions.hazards import AnyEvent, Hazards
from torchic.solvers.transitions.illness_death import DEATH_AFTER_ILLNESS, ILLNESS

EARLIEST = 1e-300
LATEST = 1e300


@dataclass(frozen=True)
class Courses:
    """n subjects under B sets of parameters. The first ``n_exits`` transitions end the first state.

    Times [n, T] are on the model's own scale, no earlier than ``since``, and in order. Each
    probability is built up from one time to the next, and has the shape [B, n, T]. The rules of
    integration are chosen for the first set of parameters, so any others must lie close to it.
    """

    hazards: Hazards
    n_exits: int
    parameters: Parameters
    subjects: Subjects
    since: Tensor  # [n]
    gone_by: Tensor  # [n]: the time after which no one is left in the first state, to rounding

    def event_free(self, times: Tensor) -> Tensor:
        curve = AnyEvent(self._curves()[: self.n_exits])
        return (_log_survival(curve, times) - _log_survival(curve, self.since[:, None])).exp()

    def incidence(self, k: int, times: Tensor) -> Tensor:
        """The probability of having left the first state by transition k."""

        def log_density(curves: list[LevelCurve], s: Tensor, step: Tensor) -> Tensor:
            return AnyEvent(curves[: self.n_exits]).log_density_of(k, s).value

        return self._by_step(log_density, times).cumsum(2)

    def ill(self, times: Tensor) -> Tensor:
        """Those who fell ill in a step and lived to its end join those who lived through it."""
        ends = times.flatten().clamp(EARLIEST, LATEST)

        def log_density(curves: list[LevelCurve], s: Tensor, step: Tensor) -> Tensor:
            onset = AnyEvent(curves[: self.n_exits]).log_density_of(ILLNESS, s).value
            after = curves[DEATH_AFTER_ILLNESS]
            lives = after.log_survival(ends[step].unsqueeze(0)) - after.log_survival(s)
            return onset + lives.value.clamp(max=0)

        newly_ill = self._by_step(log_density, times)
        log_alive = _log_survival(self._curves()[DEATH_AFTER_ILLNESS], times)
        staying = log_alive.diff(dim=2).clamp(max=0).exp()
        shares = [newly_ill[:, :, 0]]
        for j in range(1, times.shape[1]):
            shares.append(torch.addcmul(newly_ill[:, :, j], shares[-1], staying[:, :, j - 1]))
        return torch.stack(shares, 2)

    def dead(self, times: Tensor) -> Tensor:
        return (1 - self.event_free(times) - self.ill(times)).clamp(min=0)

    def time_in(self, state: Callable[["Courses", Tensor], Tensor], until: Tensor) -> Tensor:
        """[B, n]: the integral of a ``state``'s probability, up to the times ``until`` [n]."""

        def log_probability(courses: Courses, panels: Panels) -> Jet:
            probability = state(courses.select(panels.owner), panels.times.squeeze(1).T)
            return Jet(probability.clamp(min=EARLIEST).log().permute(2, 0, 1))

        # The cut at ``gone_by`` keeps a far horizon from hiding the early years between two nodes.
        kinks = self.gone_by.unsqueeze(0)
        if (knots := self.hazards.kinks(until)) is not None:
            kinks = torch.cat([kinks, knots.unsqueeze(1).expand(-1, len(until))])
        return self._integrals(Panels.between(self.since, until, kinks), log_probability).exp()

    def select(self, index: Tensor | slice) -> "Courses":
        subjects = self.subjects.select(index)
        return replace(
            self, subjects=subjects, since=self.since[index], gone_by=self.gone_by[index]
        )

    def _curves(self) -> list[LevelCurve]:
        return self.hazards.curves(self.parameters, self.subjects)

    def _by_step(
        self, log_density: Callable[[list[LevelCurve], Tensor, Tensor], Tensor], times: Tensor
    ) -> Tensor:
        """The integral of a density of leaving the first state, from each time to the next.

        ``log_density`` takes the curves, the nodes, and each panel's step, as a place in ``times``.
        """
        n, n_times = times.shape
        ends = torch.cat([self.since[:, None], times.minimum(self.gone_by[:, None])], 1)

        def on_panels(courses: Courses, panels: Panels) -> Jet:
            subjects = self.subjects.select(panels.owner // n_times)
            curves = self.hazards.curves(courses.parameters, subjects)
            return Jet(log_density(curves, panels.times, panels.owner))

        kinks = self.hazards.kinks(times)
        panels = Panels.between(ends[:, :-1].flatten(), ends[:, 1:].flatten(), kinks)
        log_integrals = self._integrals(panels, on_panels).view(-1, n, n_times)
        curve = AnyEvent(self._curves()[: self.n_exits])
        return (log_integrals - _log_survival(curve, self.since[:, None])).exp()

    def _integrals(
        self, panels: Panels, log_integrand: Callable[["Courses", Panels], Jet]
    ) -> Tensor:
        vectors = self.parameters.vector
        if len(panels) == 0:
            return self.since.new_full([len(vectors), panels.n_integrals], -math.inf)
        first = replace(self, parameters=replace(self.parameters, vector=vectors[:1]))
        return panels.accurate(partial(log_integrand, self), partial(log_integrand, first))


def _log_survival(curve: LevelCurve, times: Tensor) -> Tensor:
    """[B, n, T], at any times [n, T] from 0 to infinity."""
    log_survival = curve.log_survival(times.T.unsqueeze(1).clamp(EARLIEST, LATEST)).value
    return log_survival.permute(1, 2, 0).where(times > 0, 0.0)
