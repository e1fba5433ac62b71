"""A fit whose errors and limits come from the bootstrap."""

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchic import progress
from torchic.frames import npmle
from torchic.frames.curve_limits import prepared_bootstrap
from torchic.frames.fitting import FORMER_ERRORS_KEPT
from torchic.frames.record import Fit, Resampled
from torchic.inference import cautions
from torchic.inference.bootstrap import Plan
from torchic.inference.sandwich import sandwich, with_infinite_as_in
from torchic.models import NPMLE, BatchFit


def bootstrapped(
    fit: Fit,
    plan: Plan,
    device: Any,
    backend: str,
    executor: Executor | None,
    show_progress: bool | None,
) -> Fit:
    """If too many replicates fail, they are only noted, and the former errors stay."""
    with progress.fitting(show=show_progress):
        run = prepared_bootstrap(fit, plan, device, backend)
    replicates = run.replicates(executor, show_progress)
    if isinstance(fit.model, NPMLE):
        draws = None
        band = npmle.band_from_replicates(fit, replicates)
        updated = replace(fit, memo=replace(fit.memo, band=band))
    else:
        draws = _parameters(fit, replicates)
        is_infinite = fit.model.infinite_parameters()
        covariance = with_infinite_as_in(_covariance(draws), fit.model.covariance, is_infinite)
        updated = replace(fit, covariance=covariance)
    run.warn_of_failures(FORMER_ERRORS_KEPT)
    resampled = Resampled(plan, run.failures, draws)
    if cautions.lost_replicates(run.failures, plan.n_samples):
        return replace(fit, set_aside=resampled)
    return replace(updated, bootstrap=resampled, set_aside=None)


def _parameters(fit: Fit, replicates: Iterable[BatchFit]) -> Tensor:
    """[B, P], of the replicates that converged."""
    return torch.cat([fit.model.batch_parameters(fits)[fits.converged] for fits in replicates])


def _covariance(draws: Tensor) -> Tensor:
    deviations = draws - torch.from_numpy(draws.numpy().mean(0))
    scale = draws.new_full([len(draws)], 1 / math.sqrt(len(draws) - 1))
    return sandwich(deviations, scale, None)
