"""Pointwise confidence limits for step curves, from bootstrap replicates.

The usual intervals undercover a curve that converges at n^(1/3). These differ in two ways, whose
effect benchmarks/band_coverage.py measures:

- they are normal limits for arcsin(sqrt(S)) about the replicates' mean, which is steadier than the
  estimate itself;
- inside a Turnbull interval, the lower limit counts its mass as gone and the upper one does not.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchic.distributions.steps import Steps
from torchic.kernels.links import LINKS
from torchic.models.semiparametric import StepModel
from torchic.rows import Subjects


def bootstrap_band(
    model: StepModel,
    replicates: Iterable[Any],
    subjects: Subjects,
    times: Tensor,
    z: float,
) -> tuple[Tensor, Tensor]:
    """The lower and upper limits [n, T] at ``times`` [1, T]. Only running sums are kept."""
    link, own = LINKS[model.link], model.baseline()
    strata = own.bounds.new_zeros(1, 1) if subjects.strata is None else subjects.strata[:, None]
    estimate = model.curves(subjects).log_tails(times)[1].exp()
    anchor = estimate.sqrt().asin()
    count, sums, squares = anchor.new_zeros(3, 2, *anchor.shape)
    positions = None
    for fits in replicates:
        grid = Steps(fits.lower, fits.upper, fits.bounds, fits.levels[0])
        if positions is None:
            positions = _positions(grid, times, strata)
        started = positions > grid.bounds[strata]
        lost = fits.levels[:, grid.bounds[strata]].isnan()[:, None]
        for batch in fits.converged.nonzero()[:, 0].split(1 + 2_000_000 // (1 + sums.numel())):
            eta = ((subjects.x - fits.x_mean[batch, None]) * fits.coef[batch, None]).sum(2)
            eta = eta if subjects.offset is None else eta + subjects.offset
            levels = fits.levels[batch][:, (positions - 1).clamp(min=0)].where(started, -math.inf)
            angles = (
                (link.log_survival(levels + link.sign * eta[:, None, :, None]) / 2).exp().asin()
            )
            for deviation in (angles - anchor).masked_fill(
                lost[batch], math.nan
            ):  # one at a time, for a sum in a fixed order
                count += ~deviation.isnan()  # a resample of clusters can lose a stratum
                sums += deviation.nan_to_num_()
                squares += deviation.square()
    centre = anchor + sums / count
    spread = ((squares - sums.square() / count) / (count - 1)).clamp(min=0).sqrt()
    lower = (centre[0] - z * spread[0]).clamp(min=0).sin().square()
    upper = (centre[1] + z * spread[1]).clamp(max=math.pi / 2).sin().square()
    return lower, upper


def _positions(grid: Steps, times: Tensor, strata: Tensor) -> Tensor:
    """[2, n or 1, T]: how many of the grid's intervals have passed, for each of the two limits."""
    ended = grid.count(grid.upper, times, strata, True)
    begun = grid.count(grid.lower, times, strata, False).maximum(ended)
    return torch.stack([begun, ended])
