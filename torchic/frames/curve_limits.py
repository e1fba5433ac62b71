"""Confidence limits for a fit's curves and percentiles, by the method that suits the fit."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torchic.frames.kept_limits import Request
from torchic.frames.record import Fit
from torchic.inference import delta
from torchic.inference.bootstrap import Bootstrap, Plan
from torchic.inference.resampling import Resampler
from torchic.inference.step_limits import Replicates, crossing_limits, step_limits
from torchic.models import BatchFit, SmoothModel
from torchic.models.semiparametric import StepModel
from torchic.rows import Subjects

# For a step curve that needs replicates, until `bootstrap` asks for others.
DEFAULT_PLAN = Plan(n_samples=200, seed=0, method="resample")


def survival_limits(
    fit: Fit, subjects: Subjects, times: Tensor, since: float | None = None
) -> tuple[Tensor, Tensor]:
    """The lower and upper limits [n, T] of S at ``times`` [T]. Those of a step curve are kept, and
    may be of subjects who have survived ``since``."""
    if isinstance(fit.model, SmoothModel):
        return delta.survival_limits(fit.model, fit.covariance, subjects, times[None], fit.z)

    def compute() -> tuple[Tensor, Tensor]:
        return step_curve_limits(fit, subjects, times, _replicates(fit), since)

    return fit.kept_limits.get(Request.of(fit.model, subjects, times, since=since), compute)


def _replicates(fit: Fit) -> Iterable[BatchFit] | None:
    """None for a fit whose limits are the likelihood ratio's."""
    if fit.bootstrap is not None:  # its curves are not stored; its seed draws them again
        return prepared_bootstrap(fit, fit.bootstrap.plan).run()
    if fit.robust or not fit.model.maximises_likelihood:
        return prepared_bootstrap(fit, DEFAULT_PLAN).run()
    return None


def step_curve_limits(
    fit: Fit,
    subjects: Subjects,
    times: Tensor,
    fits: Iterable[BatchFit] | None,
    since: float | None = None,
) -> tuple[Tensor, Tensor]:
    """From a bootstrap's ``fits``, or without any by the likelihood ratio."""
    return step_limits(_steps(fit), fit.rows, subjects, times, fit.z, _weighed(fit, fits), since)


def percentile_limits(fit: Fit, subjects: Subjects, p: float) -> tuple[Tensor, Tensor]:
    """The lower and upper limits [n] of the time at which S falls to ``p``."""
    if isinstance(fit.model, SmoothModel):
        return delta.quantile_limits(fit.model, fit.covariance, subjects, 1 - p, fit.z)

    def compute() -> tuple[Tensor, Tensor]:
        replicates = _weighed(fit, _replicates(fit))
        return crossing_limits(_steps(fit), fit.rows, subjects, p, fit.z, replicates)

    return fit.kept_limits.get(Request.of(fit.model, subjects, p=p), compute)


def _steps(fit: Fit) -> StepModel:
    assert isinstance(fit.model, StepModel)
    return fit.model


def _weighed(fit: Fit, fits: Iterable[BatchFit] | None) -> Replicates | None:
    return None if fits is None else Replicates(fits, sampling_weights=fit.robust)


def prepared_bootstrap(
    fit: Fit, plan: Plan, device: Any = None, backend: str = "auto"
) -> Bootstrap:
    resampler = Resampler(fit.rows, fit.robust)
    return Bootstrap(fit.model, fit.rows, resampler, plan, device, backend)
