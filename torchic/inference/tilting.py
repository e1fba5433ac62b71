"""The likelihood-ratio limit of a step curve at one subject and time, by weighted refits.

One more row, (-inf, t] or (t, inf) at the subject's covariates, gets the weight w. With P that
row's probability and l the real rows' log-likelihood, the refit gives M(w) = max(l + w log P). So
every fit whose deviance 2 (max l - l) is within the cut-off c has

    log P <= (M(w) - max l + c / 2) / w.

Any w thus gives a conservative limit, and the w at which the refit's own deviance is c gives the
exact one. The error is of second order in the miss, so the search needs few refits.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchic.distributions.steps import Steps
from torchic.inference.bands import path_curves
from torchic.inference.probes import curve_origins, for_each, with_probes
from torchic.kernels.links import LINKS, log1mexp
from torchic.models import BatchFit, SemiParametric, StepBatchFit
from torchic.progress import track
from torchic.rows import Rows, Subjects

MAX_ROUNDS = 25
HEAVIEST = 1e3  # times the rows' total weight; beyond it, a limit is within rounding of 0 or 1
# What a refit may leave to gain, over the cut-off and the squared tolerance of its search.
UNFINISHED = 0.02
PILOT_STRIDE = 5  # every so many searches go first, and tell the others where to start
CELLS_AT_ONCE = 4_000_000  # of a batch's weights


@dataclass(frozen=True)
class Targets:
    """K limits to find: the lower limit of S(time) where ``is_lower``, else the upper one.

    With ``since``, S is that of a subject who has survived it.
    """

    subjects: Subjects
    time: Tensor
    is_lower: Tensor
    since: float | None = None


@dataclass(frozen=True)
class Tilts:
    """Where K searches ended."""

    level: Tensor  # [K]: the limit, on the link's scale
    coef_shift: Tensor  # [K, p]: from the estimate to the coefficients at the limit
    reach: Tensor  # [K]: the half-width of a quadratic deviance with the same slope at the limit
    covariance: Tensor  # [p, p]: of the estimate

    def split(self, sizes: list[int]) -> list["Tilts"]:
        parts = (part.split(sizes) for part in (self.level, self.coef_shift, self.reach))
        return [Tilts(a, b, c, self.covariance) for a, b, c in zip(*parts, strict=True)]


class TiltedFits:
    """Right-closed ``rows`` with a weightless row for each target, prepared for refits."""

    def __init__(self, rows: Rows, n_strata: int, link: str, targets: Targets) -> None:
        self.targets = targets
        self.link = LINKS[link]
        self.real_weights = rows.frequencies
        self.total_weight = float(rows.frequencies.sum())
        model = SemiParametric(rows.subjects.x.shape[1], link, "right", n_strata)
        origin = curve_origins(rows, link, targets.subjects.stratum_codes)
        if targets.since is not None:
            origin = origin.clamp(min=targets.since)
        self.is_certain = targets.time <= origin  # S is 1 there by definition
        probed = with_probes(
            rows, n_strata, targets.subjects, origin, targets.time, targets.is_lower
        )
        self.problem = model.problem(probed)
        self.problem.recentres = False
        self.solution = self.problem.solve(None, None, "auto")
        self.estimate = self.problem.batch(self.solution)

    def search(self, cutoff: float, tolerance: float) -> Tilts:
        """Until each |log(deviance / cutoff)| is under ``tolerance``.

        A target whose refits all fail keeps the limit 0 or 1.
        """
        everyone = torch.arange(len(self.targets.time))
        self.problem.enough = UNFINISHED * tolerance**2 * cutoff
        state = _Search(self._binomial_weights(cutoff), cutoff, self.estimate.coef.shape[1])
        if self.estimate.converged.item():
            is_pilot = everyone % PILOT_STRIDE == 0
            if len(everyone) > 2 * PILOT_STRIDE:
                guess = state.weight.clone()
                self._refine(state, everyone[is_pilot], 0.7)
                correction = (state.weight / guess)[is_pilot].nanmedian()
                state.weight = state.weight.where(is_pilot, guess * correction)
            self._refine(state, everyone[~(state.miss.abs() < tolerance)], tolerance)
        return self._tilts(state)

    def _refine(self, state: "_Search", active: Tensor, tolerance: float) -> None:
        heaviest = HEAVIEST * max(self.total_weight, state.cutoff)
        active = active[~self.is_certain[active]]
        for _ in range(MAX_ROUNDS):
            if len(active) == 0:
                return
            weight = state.weight[active].clamp(max=heaviest)
            deviance, log_p, coef = self._refit(active, weight)
            state.record(active, weight, deviance, log_p, coef - self.estimate.coef)
            exhausted = (deviance < state.cutoff) & ((log_p == 0) | (weight == heaviest))
            state.miss[active[exhausted]] = 0.0
            active = active[~(state.miss[active].abs() < tolerance)]

    def _refit(self, chosen: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The real rows' deviance [k], log P [k] and the coefficients [k, p]; NaN on a failure."""
        n = len(self.real_weights)
        size = max(2, CELLS_AT_ONCE // n)
        batches = list(zip(chosen.split(size), weight.split(size), strict=True))
        parts = []
        for own, own_weight in track(batches, "Refitting"):
            weights = self.problem.rows.frequencies.repeat(len(own), 1)
            weights[torch.arange(len(own)), n + own] = own_weight
            fits = self.problem.replicate(weights, self.solution, "auto")
            log_p = self._log_probability(fits, own)
            maximum = fits.log_likelihood + self.problem.enough  # at most
            real = maximum - own_weight * log_p
            parts.append((2 * (self.estimate.log_likelihood - real), log_p, fits.coef))
        deviance, log_p, coef = (torch.cat(part) for part in zip(*parts, strict=True))
        return deviance, log_p, coef

    def _log_probability(self, fits: BatchFit, chosen: Tensor) -> Tensor:
        """Of each chosen target's row, under its own fit or under a single one."""
        assert isinstance(fits, StepBatchFit)
        subjects = self.targets.subjects.select(chosen)
        strata = subjects.stratum_codes
        steps = Steps(fits.lower, fits.upper, fits.bounds, fits.levels[0])
        passed = steps.count(fits.upper, self.targets.time[chosen], strata, True)
        log_cdf, log_survival = self.link.tails(self._levels(fits, subjects, passed))
        log_p = log_cdf.where(self.targets.is_lower[chosen], log_survival)
        return log_p.where(fits.converged, math.nan)

    def _levels(self, fits: StepBatchFit, subjects: Subjects, passed: Tensor) -> Tensor:
        """[k]: each subject's own, once ``passed`` [k] of the intervals lie behind it."""
        since = self.targets.since
        if subjects.paths is not None or since is not None:
            size = len(subjects) // len(fits.levels)  # of each fit's share
            levels_by_fit = []
            for b, (own, index) in enumerate(
                zip(subjects.split(size), passed.split(size), strict=True)
            ):
                curves = path_curves(fits, b, self.link, own, for_each(own, since))
                levels_by_fit.append(curves.level(index[:, None])[:, 0])
            return torch.cat(levels_by_fit)
        levels = fits.levels.expand(len(subjects), -1)
        level = levels.gather(1, (passed[:, None] - 1).clamp(min=0))[:, 0]
        level = level.where(passed > fits.bounds[subjects.stratum_codes], -math.inf)
        eta = ((subjects.x - fits.x_mean) * fits.coef).sum(1)
        if subjects.offset is not None:
            eta = eta + subjects.offset
        return level + self.link.sign * eta

    def _binomial_weights(self, cutoff: float) -> Tensor:
        """The weights that would be about right if every row were seen at the target's time."""
        everyone = torch.arange(len(self.targets.time))
        successes = self.total_weight * self._log_probability(self.estimate, everyone).exp()
        odds = successes / (self.total_weight - successes + cutoff)
        return cutoff / 2 + (cutoff * self.total_weight * odds).sqrt()

    def _tilts(self, state: "_Search") -> Tilts:
        is_lower = self.targets.is_lower
        rest = log1mexp(state.bound)
        log_cdf = state.bound.where(is_lower, rest)
        log_survival = rest.where(is_lower, state.bound)
        level = self.link.level(log_cdf, log_survival)
        log_slope = self.link.log_hazard(level) + log_survival - state.bound  # of log P
        reach = state.cutoff / (state.weight * log_slope.exp())
        level = level.masked_fill(self.is_certain, -math.inf)
        return Tilts(level, state.coef_shift, reach, self.problem.covariance(self.solution))


class _Search:
    """K searches for the weight at which the deviance is the cut-off, by secants in their logs."""

    def __init__(self, weight: Tensor, cutoff: float, n_features: int) -> None:
        self.cutoff = cutoff
        self.weight = weight  # the next to try
        self.tried = torch.full_like(weight, math.nan)
        self.miss = torch.full_like(weight, math.nan)  # log(deviance / cutoff) there
        self.too_light = torch.zeros_like(weight)
        self.too_heavy = torch.full_like(weight, math.inf)
        self.bound = torch.zeros_like(weight)  # the least bound on log P so far
        self.coef_shift = weight.new_zeros(len(weight), n_features)

    def record(
        self, at: Tensor, weight: Tensor, deviance: Tensor, log_p: Tensor, coef_shift: Tensor
    ) -> None:
        bound = log_p + (self.cutoff - deviance) / (2 * weight)
        better = bound < self.bound[at]
        self.bound[at[better]] = bound[better]
        self.coef_shift[at[better]] = coef_shift[better]

        miss = (deviance / self.cutoff).clamp(min=1e-6).log()
        too_light = weight.where(miss < 0, self.too_light[at])
        too_heavy = self.too_heavy[at].where(miss < 0, weight)  # as is one whose refit failed
        power = (miss - self.miss[at]) / (weight / self.tried[at]).log()
        power = power.nan_to_num(1.8).clamp(0.1, 4)  # 2 for a quadratic deviance, 1 at an edge
        secant = weight * (-miss / power).nan_to_num(-2).clamp(-5, 5).exp()
        inside = (secant >= too_light) & (secant <= too_heavy)

        self.too_light[at] = too_light
        self.too_heavy[at] = too_heavy
        self.tried[at] = weight
        self.miss[at] = miss
        self.weight[at] = secant.where(inside, (too_light * too_heavy).sqrt())
