"""Pointwise confidence limits for step curves, from bootstrap replicates.

The usual intervals undercover a curve that converges at n^(1/3). These differ in two ways, whose
effect benchmarks/band_coverage.py measures:

- they are normal limits for arcsin(sqrt(S)) about the replicates' mean, which is steadier than the
  estimate itself;
- inside a Turnbull interval, the lower limit counts its mass as gone and the upper one does not.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchic.distributions.step_paths import StepPathCurves
from torchic.distributions.steps import Steps
from torchic.inference.probes import for_each
from torchic.kernels.links import LINKS, Link
from torchic.models import BatchFit, StepBatchFit
from torchic.models.semiparametric import StepModel
from torchic.rows import Subjects
from torchic.solvers.results import EntryBatchFit

CELLS_AT_ONCE = 2_000_000


def bootstrap_band(
    model: StepModel,
    replicates: Iterable[BatchFit],
    subjects: Subjects,
    times: Tensor,
    estimate: Tensor,
    z: float,
    since: float | None = None,
) -> Tensor:
    """The lower and the upper limits [2, n, T], each at its ``times`` [2, n or 1, T], given
    survival to any ``since``. Only running sums are kept, of distances from the ``estimate``."""
    estimate = estimate.sqrt().asin()
    count, sums, squares = estimate.new_zeros(3, *estimate.shape)
    for fits in replicates:
        assert isinstance(fits, StepBatchFit)
        for angles in _angles(LINKS[model.link], fits, subjects, times, since):
            deviation = angles - estimate
            count += ~deviation.isnan()
            sums += deviation.nan_to_num_()
            squares += deviation.square()
    centre = estimate + sums / count
    spread = ((squares - sums.square() / count) / (count - 1)).clamp(min=0).sqrt()
    lower = (centre[0] - z * spread[0]).clamp(min=0)
    upper = (centre[1] + z * spread[1]).clamp(max=math.pi / 2)
    return torch.stack([lower, upper]).sin().square()


def _angles(
    link: Link, fits: StepBatchFit, subjects: Subjects, times: Tensor, since: float | None
) -> Iterator[Tensor]:
    """arcsin(sqrt(S)) [2, n, T] for each fit that converged, as each of the two limits sees it.

    NaN in a stratum that the fit has lost, as a resample of clusters can.
    """
    strata = fits.bounds.new_zeros(1, 1) if subjects.strata is None else subjects.strata[:, None]
    grid = Steps(fits.lower, fits.upper, fits.bounds, fits.levels[0])
    ended = grid.count(grid.upper, times, strata, True)
    begun = grid.count(grid.lower, times[0], strata, False).maximum(ended[0])
    passed = torch.stack([begun, ended[1]])
    first = fits.bounds[strata]
    is_lost = fits.levels[:, first].isnan()[:, None]

    survived = _survived(grid, strata, for_each(subjects, since))

    at_once = 1 + CELLS_AT_ONCE // (1 + 2 * len(subjects) * times.shape[2])
    for batch in fits.converged.nonzero()[:, 0].split(at_once):
        if subjects.paths is None and since is None:
            eta = _linear_predictors(fits, batch, subjects)
            levels = fits.levels[batch][:, (passed - 1).clamp(min=0)]
            levels = levels.where(passed > first, -math.inf) + link.sign * eta[:, None, :, None]
        else:
            by_fit = [
                path_curves(fits, b, link, subjects, start).level(index)
                for b in batch.tolist()
                for start, index in zip(survived, passed, strict=True)
            ]
            levels = torch.stack(by_fit).unflatten(0, (-1, 2))
        log_survival = link.log_survival(levels)
        yield from (log_survival / 2).exp().asin().masked_fill(is_lost[batch], math.nan)


def _survived(grid: Steps, strata: Tensor, since: Tensor | None) -> list[Tensor | None]:
    """``since`` [n] for each of the two limits. Of a mass that may lie on either side of it, the
    lower limit takes it to be still to come, and the upper one to be over."""
    if since is None:
        return [None, None]
    ended = grid.count(grid.upper, since[:, None], strata, True)
    around = ended.minimum(grid.bounds[strata + 1] - 1)[:, 0]
    return [since, grid.upper[around].where(grid.lower[around] < since, since).maximum(since)]


def _linear_predictors(fits: BatchFit, batch: Tensor, subjects: Subjects) -> Tensor:
    """[len(batch), n]."""
    eta = ((subjects.x - fits.x_mean[batch, None]) * fits.coef[batch, None]).sum(2)
    return eta if subjects.offset is None else eta + subjects.offset


def path_curves(
    fits: StepBatchFit, b: int, link: Link, subjects: Subjects, since: Tensor | None
) -> StepPathCurves:
    """Under fit ``b`` of a batch: of subjects with paths, or who have survived ``since`` [n]."""
    steps = Steps(fits.lower, fits.upper, fits.bounds, fits.levels[b])
    if isinstance(fits, EntryBatchFit):
        steps = replace(steps, resumed=fits.resumed[b], infinite=fits.infinite[b])
    paths = subjects.paths if since is None else subjects.as_paths(since)
    assert paths is not None
    eta = _linear_predictors(fits, torch.tensor([b]), subjects.by_episode)[0]
    return StepPathCurves(steps, link, "right", paths, eta, subjects.strata, since=since)
