"""Smooth distributions of subjects whose linear predictor changes from episode to episode.

With the exposure u(t) = the integral from 0 to t of exp(sign * eta) dLambda:

    "ph"    Lambda = -log S0          S = exp(-u)
    "po"    Lambda = (1 - S0) / S0    S = 1 / (1 + u)
    "aft"   Lambda is time itself     S = S0(u)
"""

import math
from typing import Self

import torch
from torch import Tensor

from torchic import limits
from torchic.devices import cast
from torchic.distributions.base import Lifetime
from torchic.errors import DataError
from torchic.kernels.links import LINKS, Link, log1mexp
from torchic.paths import Paths


def spans_of(paths: Paths) -> tuple[Tensor, Tensor]:
    """[e] each: from when to when each episode holds. A subject's cover all positive times."""
    start = paths.start.clamp(min=0).where(~paths.is_first, 0.0)
    stop = start.roll(-1).where(~paths.is_first.roll(-1), math.inf)
    return start, stop


class AlongPaths(Lifetime):
    """Of n subjects, with the batch shape [n, 1] or [n, T].

    ``baseline`` is each subject's. ``by_episode`` is the same for each of its episodes, as ``eta``
    [e, 1 or T] goes.
    """

    is_smooth = False

    def __init__(
        self, paths: Paths, link: str, eta: Tensor, baseline: Lifetime, by_episode: Lifetime
    ) -> None:
        self.paths = paths
        self.link = link
        self.eta = eta
        self.baseline = baseline
        self.by_episode = by_episode
        self.given_tensors = (eta,)
        self.scale: Link | None = LINKS.get(link)
        self.shift = eta if link == "ph" else -eta
        start, stop = (cast(end, eta.dtype, eta.device)[:, None] for end in spans_of(paths))
        self.log_start = start.log()
        self.log_stop = stop.log()

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size([self.paths.first.shape[0], self.eta.shape[1]])

    def __repr__(self) -> str:
        return f"AlongPaths({self.baseline}, link={self.link!r}, eta={self.eta})"

    @property
    def mean(self) -> Tensor:
        raise DataError(
            "A mean along a path of covariates is not built. Leave out the episodes' columns, for "
            "constant covariates, or ask for a median."
        )

    def to(self, dtype: torch.dtype, device: torch.device) -> Self:
        if self.eta.dtype == dtype and self.eta.device == device:
            return self
        baselines = self.baseline.to(dtype, device), self.by_episode.to(dtype, device)
        paths = self.paths.map(lambda part: part.to(device))
        return type(self)(paths, self.link, cast(self.eta, dtype, device), *baselines)

    def log_tails_at(self, log_t: Tensor) -> tuple[Tensor, Tensor]:
        log_exposure = self._log_exposure(self._for_episodes(log_t))
        if self.scale is None:
            return self.baseline.log_tails_at(log_exposure)
        return self.scale.tails(log_exposure)

    def log_hazard_at(self, log_t: Tensor) -> Tensor:
        """That of S as a function of u, times du / dt."""
        log_t = self._for_episodes(log_t)
        log_exposure = self._log_exposure(log_t)
        log_rate = self.shift
        if self.scale is None:
            per_exposure = self.baseline.log_hazard_at(log_exposure)
        else:
            per_exposure = self.scale.log_hazard(log_exposure) - log_exposure
            level = self.by_episode.level_at(self.scale, log_t)
            own_hazard = self.by_episode.log_hazard_at(log_t)
            log_rate = log_rate + own_hazard + (level - self.scale.log_hazard(level))
        is_current = (log_t > self.log_start) & (log_t <= self.log_stop)
        return per_exposure + self._sums(log_rate.where(is_current, 0.0))

    def log_density_at(self, log_t: Tensor) -> Tensor:
        return self.log_hazard_at(log_t) + self.log_tails_at(log_t)[1]

    def _for_episodes(self, log_t: Tensor) -> Tensor:
        """[..., e, T]: each episode's copy of its subject's times."""
        log_t = self._expanded(log_t)
        if not torch.compiler.is_compiling():  # a limit would bound a dynamic size
            cells = len(self.paths.subject) * log_t.shape[:-2].numel() * log_t.shape[-1]
            mend = "Ask for fewer subjects at a time, or for fewer times."
            limits.check("cells (episodes times the times)", cells, limits.PATH_CELLS, mend)
        return log_t.index_select(-2, self.paths.subject)

    def _log_exposure(self, log_t: Tensor) -> Tensor:
        """[..., n, T], from the episodes' times."""
        is_begun = (log_t > self.log_start) & (self.log_stop > self.log_start)
        has_start = is_begun & (self.log_start > -math.inf)
        at_end = self._log_lambda(self.log_stop.where(is_begun & (self.log_stop < log_t), log_t))
        at_start = self._log_lambda(self.log_start.where(has_start, log_t))
        share = log1mexp((at_start - at_end).where(has_start, -math.inf))
        parts = (self.shift + at_end + share).where(is_begun, -math.inf)

        subject = self.paths.subject[:, None].expand_as(parts)
        lowest = torch.full_like(self._sums(parts.detach()), torch.finfo(parts.dtype).min)
        peak = lowest.scatter_reduce(-2, subject, parts.detach(), "amax")
        return peak + self._sums((parts - peak.gather(-2, subject)).exp()).log()

    def _log_lambda(self, log_t: Tensor) -> Tensor:
        return log_t if self.scale is None else self.by_episode.level_at(self.scale, log_t)

    def _sums(self, values: Tensor) -> Tensor:
        """Over each subject's episodes."""
        totals = values.new_zeros(*values.shape[:-2], self.batch_shape[0], values.shape[-1])
        return totals.index_add(-2, self.paths.subject, values)
