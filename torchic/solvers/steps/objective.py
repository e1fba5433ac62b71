"""EMICM, and ICM with joint Newton steps, for a batch of fits as tensors on any device.

An ICM step says which levels to tie, which adds and removes support points. A joint Newton step
then moves the pools and the coefficients. This is the twin of csrc/steps/search.h.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.links import Identity, Link
from torchic.kernels.segments import take, widest
from torchic.solvers.linear_algebra import largest
from torchic.solvers.newton import Objective, Proposal
from torchic.solvers.outcome import GAP_PER_WEIGHT
from torchic.solvers.steps.em import em_step
from torchic.solvers.steps.laplacian import Laplacian
from torchic.solvers.steps.layout import StepLayout
from torchic.solvers.steps.quadratic import REACH, Quadratic
from torchic.solvers.steps.rows import StepRows


class Profile(NamedTuple):
    """The likelihood at a maximum, as the levels follow the coefficients."""

    information: Tensor  # [B, p, p]
    adjustment: Tensor  # [B, p, m]: minus the levels' derivative in the coefficients


class StepObjective(Objective):
    """sum_i w_i log(G(upper_i + eta_i) - G(lower_i + eta_i)), at points [levels, coefficients]."""

    def __init__(self, layout: StepLayout, rows: StepRows, link: Link) -> None:
        self.layout = layout
        self.rows = rows
        self.link = link
        self.total_weight = rows.total_weight()
        # Levenberg's, for scores so far apart that the likelihood is nearly linear in most levels.
        self.damping = torch.zeros_like(self.total_weight)

    def select(self, fits: Tensor) -> "StepObjective":
        part = copy.copy(self)
        part.layout = self.layout.select(fits)
        part.rows = self.rows.select(fits)
        part.total_weight = self.total_weight.index_select(0, fits)
        part.damping = self.damping.index_select(0, fits)
        return part

    def split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The levels [B, m] and the coefficients [B, p]."""
        m = self.layout.m
        levels, coef = point.split([m, point.shape[1] - m], 1)
        return levels, coef

    def expand(self, point: Tensor) -> tuple[Tensor, Quadratic]:
        """The log-likelihood [B], and its second-order model."""
        levels, coef = self.split(point)
        n_fits, p = coef.shape
        value = point.new_zeros(n_fits)
        slope = torch.zeros_like(levels)
        ground = torch.zeros_like(levels)
        cross = point.new_zeros(n_fits, p, self.layout.m)
        coef_slope = point.new_zeros(n_fits, p, 1)
        coef_curvature = point.new_zeros(n_fits, p, p)

        all_terms = self.rows.terms(self.link, levels, coef)
        for group, terms in zip(self.rows, all_terms, strict=True):
            value += (group.weights * terms.value).sum(1)
            # eta moves both ends of a row alike, so the coupling drops out of its derivatives.
            eta_slopes = []
            for end, slot in ((terms.lower, group.lower), (terms.upper, group.upper)):
                if end is None:
                    continue
                end_slope = group.weights * end.slope
                end_curvature = group.weights * end.curvature
                end_cross = group.x * end_curvature.unsqueeze(1)
                slope.scatter_add_(1, slot, end_slope)
                ground.scatter_add_(1, slot, end_curvature)
                cross.scatter_add_(2, slot.unsqueeze(1).expand_as(end_cross), end_cross)
                coef_curvature += end_cross @ group.x.mT
                eta_slopes.append(end_slope)
            # The two slopes of a narrow interval nearly cancel, so they meet before any long sum.
            eta_slope = sum(eta_slopes[1:], start=eta_slopes[0])
            coef_slope += group.x @ eta_slope.unsqueeze(2)

        edges = self.rows.interval_censored
        coupling = all_terms[-1].coupling
        assert coupling is not None
        return value, Quadratic(
            levels=levels,
            segments=self.layout.segments,
            gain=torch.zeros_like(value),
            slope=slope,
            matrix=Laplacian(ground, edges.lower, edges.upper, edges.weights * coupling),
            cross=cross,
            coef_slope=coef_slope.squeeze(2),
            coef_curvature=coef_curvature,
        )

    def propose(self, point: Tensor, effort: int) -> Proposal:
        total = self.total_weight
        damping = self.damping
        value, model = self.expand(point)
        model = model.damped(damping * total / self.layout.m)

        # Newton's step on the pools that ICM makes. Pools that cross are tied, as effort allows.
        icm = model.icm()
        pool = model.pools(icm.levels)
        pooled = model.pooled(pool, icm.most_pools)
        iterations = 2 + 3 * effort
        newton = pooled.newton(iterations)
        for _ in range(effort - 1):
            ties = pooled.pools(newton.levels)
            pooled = pooled.pooled(ties, icm.most_pools)
            pool = take(ties, pool)
            newton = pooled.newton(iterations)
        crossed = pooled.is_crossed(newton.levels)

        gap = newton.gain.abs().maximum(icm.gain)
        promising = (newton.gain >= 0.1 * icm.gain) | (gap <= GAP_PER_WEIGHT * total)
        usable = promising & ~crossed  # if not, the next round has the effort to untangle it
        levels = take(newton.levels, pool).where(usable.unsqueeze(1), icm.levels)
        coef_step = newton.coef_step * usable.unsqueeze(1)
        _, coef = self.split(point)

        eased = (damping / 4).where(damping > 1e-4, 0.0)
        raised = (8 * damping).clamp(1e-3, 1e3)
        self.damping = eased.where(promising | value.isnan(), raised)
        return Proposal(
            value=value,
            target=torch.cat([levels, coef + coef_step], 1),
            gain=newton.gain.where(usable, icm.gain),
            gap=gap + total * (damping > 0),  # damping hides part of it
            step=largest(newton.coef_step),
            room=self._room(model.levels, levels).minimum(REACH / largest(coef_step)),
            starved=crossed | (newton.shrinkage > 1e-4),
        )

    def mend(self, point: Tensor) -> Tensor:
        """The NPMLE's EM step mends masses that are wrong by a large factor."""
        if isinstance(self.link, Identity):
            return em_step(self.layout, self.rows, point)
        return point

    def profile(self, point: Tensor) -> Profile:
        """At a maximum, where the levels that are tied stay so."""
        _, model = self.expand(point)
        pool = model.pools(model.levels)
        pooled = model.pooled(pool, widest(pool.select(1, -1) + 1, at_most=self.layout.m))
        iterations = 8
        newton = pooled.newton(iterations)
        while (newton.shrinkage > 1e-14).any() and iterations < 4096:
            iterations *= 4
            newton = pooled.newton(iterations)
        return Profile(newton.information, take(newton.response, pool.unsqueeze(1)))

    def _room(self, origin: Tensor, target: Tensor) -> Tensor:
        """[B]: the share of the way over which no row loses nearly all of its probability."""
        before = self._widths(origin)
        after = self._widths(target)
        share = 0.9 * before / (before - after)
        return share.where(after < 0.01 * before, 1.0).amin(1)

    def _widths(self, levels: Tensor) -> Tensor:
        """[B, rows]: what must stay positive for the rows to be possible."""
        right, left, interval = self.rows
        if not isinstance(self.link, Identity):
            return interval.gap(levels)
        survival = 1 - right.lower_level(levels)
        return torch.cat([interval.gap(levels), survival, left.upper_level(levels)], 1)
