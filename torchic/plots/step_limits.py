"""Confidence limits for the step curves that a check fits for itself."""

from typing import NamedTuple

import numpy as np

from torchic.fitters.schema import Schema
from torchic.fitters.semiparametric import SemiParametricFitter
from torchic.fitters.state import FitState
from torchic.models import SemiParametric
from torchic.plots.inputs import Sampling
from torchic.rows import Rows, Subjects

MAX_TIMES = 200


class Limits(NamedTuple):
    """Each has shape [n, T]."""

    lower: np.ndarray
    upper: np.ndarray


def thinned(times: np.ndarray) -> np.ndarray:
    """As many as a plot can show, the first and the last among them."""
    places = np.linspace(0, len(times) - 1, min(len(times), MAX_TIMES))
    return times[places.round().astype(int)]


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
