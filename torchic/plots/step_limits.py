"""Confidence limits for the step curves that a check fits for itself."""

from typing import NamedTuple

import numpy as np

from torchic.fitters.semiparametric import SemiParametricFitter
from torchic.frames.record import FitState
from torchic.frames.schema import Schema
from torchic.models import SemiParametric
from torchic.plots.inputs import Sampling
from torchic.rows import Rows, Subjects


class Limits(NamedTuple):
    """Each has shape [n, T]."""

    lower: np.ndarray
    upper: np.ndarray


def step_limits(
    model: SemiParametric, rows: Rows, sampling: Sampling, subjects: Subjects, times: np.ndarray
) -> Limits:
    """Those of ``predict_survival_interval``, for a ``model`` that was fitted to ``rows``."""
    schema = Schema("interval", ("left", "right"))
    fitter = SemiParametricFitter(model.link, closed=model.closed, alpha=sampling.alpha)
    fitter._state = FitState(
        model, schema, rows, sampling.clusters, sampling.robust, model.covariance
    )
    lower, upper = fitter._survival_limits(subjects, np.array(times))
    return Limits(lower.numpy(), upper.numpy())
