"""Moves a built-in baseline to another centre of the covariates, under PH or PO.

The curve of the subject there is in general of no family. So two of its points are taken, and the
member of the family that passes through both stands in for it.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.distributions import Exponential, Gamma, Lifetime
from torchic.kernels.links import LINKS
from torchic.solvers.parametric.family import is_straight, to_family

# Quantiles are found on ever finer grids, from sinh(-FARTHEST) to sinh(FARTHEST), to 12 digits.
FARTHEST = 25.0
GRID = 100
ZOOMS = 7


class Anchors(NamedTuple):
    """Two points of each stratum's baseline, on a link's scale."""

    link: str
    log_times: Tensor  # [2]
    levels: Tensor  # [S, 2]

    @classmethod
    def of(cls, family: type[Lifetime], link: str, baselines: Tensor, log_time: float) -> "Anchors":
        """Close to ``log_time``, from the solver's parameters [S, k]."""
        log_times = log_time + baselines.new_tensor([-0.1, 0.1])
        mu = baselines[:, :1]
        curve = _with_mu_at_zero(family, baselines[:, 1:])
        return cls(link, log_times, curve.level_at(LINKS[link], log_times - mu))

    def shifted(self, shift: Tensor) -> "Anchors":
        return self._replace(levels=self.levels + shift)

    def met_by(self, family: type[Lifetime], like: Tensor) -> Tensor:
        """The solver's parameters [S, k] of a curve through both points, with the q of ``like``.

        The exponential passes between them, and the gamma near them.
        """
        shapes = like[:, 1:].clone()  # log sigma and q
        shapes[:, :1] = 0
        w = self._quantiles(family, shapes)
        sigma = self.log_times.diff() / w.diff()
        if family is Gamma:  # in whose lower tail the spread of log time is sigma squared
            shapes[:, :1] = sigma.log() / 2
            beyond_mu = self._quantiles(family, shapes)
        else:
            shapes[:, :1] = sigma.log()
            beyond_mu = w if family is Exponential else sigma * w
        mu = (self.log_times - beyond_mu).mean(1, keepdim=True)
        return torch.cat([mu, shapes], 1)

    def _quantiles(self, family: type[Lifetime], shapes: Tensor) -> Tensor:
        """[S, 2]: log t - mu at the levels, which may be far beyond the times that floats hold."""
        if is_straight(family, self.link):
            return self.levels
        curve = _with_mu_at_zero(family, shapes)
        shares = torch.linspace(0, 1, GRID).to(self.levels)
        low = torch.full_like(self.levels, -FARTHEST)[..., None]
        high = -low
        for _ in range(ZOOMS):
            grid = low.lerp(high, shares)  # of asinh(log t - mu), [S, 2, GRID]
            levels = curve.level_at(LINKS[self.link], grid.sinh().flatten(1)).view_as(grid)
            is_below = (levels < self.levels[..., None]).where(~levels.isnan(), grid < 0)
            first_above = is_below.sum(-1, keepdim=True).clamp(1, GRID - 1)
            low = grid.gather(-1, first_above - 1)
            high = grid.gather(-1, first_above)
        return low[..., 0].sinh()


def _with_mu_at_zero(family: type[Lifetime], shapes: Tensor) -> Lifetime:
    """From the solver's other parameters [S, k - 1]. Its batch shape is [S, 1]."""
    parameters = pad(shapes, (1, 0)) @ to_family(family, shapes).T
    return family.from_unconstrained(parameters[:, None])
