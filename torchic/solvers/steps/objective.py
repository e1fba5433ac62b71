"""EMICM, and ICM with joint Newton steps, for a batch of fits as tensors on any device.

An ICM step says which levels to tie, which adds and removes support points. A joint Newton step
then moves the pools and the coefficients. This is the twin of csrc/steps/search.h.
"""

import copy

import torch
from torch import Tensor

from torchic.kernels.links import Identity, Link
from torchic.kernels.segments import segment_sum, take
from torchic.solvers.linear_algebra import largest
from torchic.solvers.newton import Objective, Proposal
from torchic.solvers.outcome import GAP_PER_WEIGHT
from torchic.solvers.steps.laplacian import Laplacian
from torchic.solvers.steps.layout import StepLayout
from torchic.solvers.steps.quadratic import REACH, Quadratic


class StepObjective(Objective):
    """sum_i w_i log(G(upper_i + eta_i) - G(lower_i + eta_i)), at points [levels, coefficients]."""

    def __init__(
        self,
        layout: StepLayout,
        wide: Tensor,
        link: Link,
        x: Tensor,
        centre: Tensor,
        offset: Tensor | None,
    ) -> None:
        """``wide`` lists the rows that may join levels which are not neighbours."""
        self.layout = layout
        self.wide = wide
        self.link = link
        self.offset = offset
        self.x = x.mT - centre.unsqueeze(2)  # [B, p, n]
        # Levenberg's, for scores so far apart that the likelihood is nearly linear in most levels.
        self.damping = torch.zeros_like(layout.weights.sum(1))

    def select(self, fits: Tensor) -> "StepObjective":
        part = copy.copy(self)
        part.layout = self.layout.select(fits)
        part.x = self.x[fits]
        part.damping = self.damping[fits]
        return part

    def split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The levels [B, m] and the coefficients [B, p]."""
        levels, coef = point.split([self.layout.m, self.x.shape[1]], 1)
        return levels, coef

    def expand(self, point: Tensor) -> tuple[Tensor, Quadratic]:
        """The log-likelihood [B], and its second-order model."""
        layout = self.layout
        levels, coef = self.split(point)
        eta = (coef.unsqueeze(1) @ self.x).squeeze(1)
        if self.offset is not None:
            eta = eta + self.offset
        ends = layout.ends(levels, eta)
        value = (layout.weights * self.link.log_interval(ends)).sum(1)
        slopes = self.link.slopes(ends).times(layout.weights)

        # eta moves both ends of a row alike, so the coupling drops out of its derivatives.
        lower_cross = self.x * slopes.lower_curvature.unsqueeze(1)
        upper_cross = self.x * slopes.upper_curvature.unsqueeze(1)
        eta_slope = slopes.lower + slopes.upper
        ground = layout.by_level(slopes.lower_curvature, slopes.upper_curvature)
        return value, Quadratic(
            levels=levels,
            segments=layout.segments,
            gain=torch.zeros_like(value),
            slope=layout.by_level(slopes.lower, slopes.upper),
            matrix=self._matrix(ground, slopes.coupling),
            cross=layout.by_level(lower_cross, upper_cross),
            coef_slope=(self.x @ eta_slope.unsqueeze(2)).squeeze(2),
            coef_curvature=(lower_cross + upper_cross) @ self.x.mT,
        )

    def _matrix(self, ground: Tensor, coupling: Tensor) -> Laplacian:
        """The edges between neighbours are summed into one chain; the wide rows' follow it."""
        layout = self.layout
        adjacent = layout.upper == layout.lower + 1
        chain_lower = torch.arange(layout.m, device=ground.device).expand_as(ground)
        chain_upper = (chain_lower + 1).clamp(max=layout.m - 1)
        chain_coupling = segment_sum(coupling * adjacent, layout.lower, layout.m)
        return Laplacian(
            ground=ground,
            lower=torch.cat([chain_lower, take(layout.lower, self.wide)], 1),
            upper=torch.cat([chain_upper, take(layout.upper, self.wide)], 1),
            coupling=torch.cat([chain_coupling, take(coupling * ~adjacent, self.wide)], 1),
        )

    def propose(self, point: Tensor, effort: int) -> Proposal:
        total = self.layout.weights.sum(1)
        damping = self.damping
        value, model = self.expand(point)
        model = model.damped(damping * total / self.layout.m)

        # Newton's step on the pools that ICM makes. Pools that cross are tied, as effort allows.
        icm = model.icm()
        pool = model.pools(icm.levels)
        pooled = model.pooled(pool)
        iterations = 2 + 3 * effort
        newton = pooled.newton(iterations)
        for _ in range(effort - 1):
            ties = pooled.pools(newton.levels)
            pooled = pooled.pooled(ties)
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
        return self.layout.em_step(point) if isinstance(self.link, Identity) else point

    def information(self, point: Tensor) -> Tensor:
        """The profile information [B, p, p] at a maximum."""
        _, model = self.expand(point)
        pooled = model.pooled(model.pools(model.levels))
        iterations = 8
        newton = pooled.newton(iterations)
        while (newton.shrinkage > 1e-14).any() and iterations < 4096:
            iterations *= 4
            newton = pooled.newton(iterations)
        return newton.information

    def _room(self, origin: Tensor, target: Tensor) -> Tensor:
        """[B]: the share of the way over which no row loses nearly all of its probability."""
        before = self._widths(origin)
        after = self._widths(target)
        share = 0.9 * before / (before - after)
        return share.where(after < 0.01 * before, 1.0).amin(1)

    def _widths(self, levels: Tensor) -> Tensor:
        """[B, n]: what must stay positive for each row to be possible."""
        ends = self.layout.ends(levels)
        return self.link.probability(ends) if isinstance(self.link, Identity) else ends.gap
