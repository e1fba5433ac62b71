"""Event times drawn from a fit, given that they lie in their rows' intervals."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchic import limits
from torchic.distributions.curves import mix
from torchic.errors import warn
from torchic.models import SmoothModel, SurvivalModel
from torchic.models.semiparametric import StepModel
from torchic.rows import Rows


def conditional_quantiles(
    model: SurvivalModel, rows: Rows, q: Tensor, parameters: Tensor | None = None
) -> Tensor:
    """The quantiles ``q`` [n, k] of each row's time within its interval.

    Both tails are carried as logs, so an interval keeps its shape however far out it lies. A step
    baseline's mass is spread evenly over its Turnbull interval.
    """
    has_steps = isinstance(model, StepModel)
    within = "linear" if has_steps else "upper"
    curves = model.curves_from(rows.subjects, rows.entry, within, parameters)
    left = rows.left[:, None]
    right = rows.right[:, None]
    below, above = curves.end_tails(left, right)
    is_empty = (above[0] <= below[0]) & (below[1] <= above[1])
    if has_steps:
        mend = "A step baseline has gaps; impute such rows from a parametric fit."
        in_a_gap = (is_empty & (left < right))[:, 0]
        rows.names.refuse(in_a_gap, "The fit has no mass in the interval", mend)
    times = curves.time(mix(below, above, q))
    # What is too narrow for the tails to tell apart has a constant density.
    times = times.where(~is_empty | (right == math.inf), left + q * (right - left))
    holds_left = isinstance(model, StepModel) and model.closed in ("left", "both")
    return times.clamp(left if holds_left else left.nextafter(right), right)


def copies_of(rows: Rows, n_samples: int) -> Rows:
    """Each row, with its label, as often as its weight says."""
    if rows.weights is None:
        return rows
    mend = "expand=True makes that many copies of a row; round the weights, or leave it out."
    rows.names.refuse(rows.weights.frac() != 0, f"{rows.names.weights!r} is no whole number", mend)
    limits.check_prediction(int(rows.weights.sum()), max(n_samples, rows.subjects.x.shape[1]))
    return replace(rows.select(torch.repeat_interleave(rows.weights.long())), weights=None)


def impute(
    model: SurvivalModel,
    rows: Rows,
    n_samples: int,
    parameters: Tensor | None,
    rng: np.random.Generator | None,
) -> Tensor:
    """[n, n_samples]: medians without ``rng``, else draws, a column to each of ``parameters``."""
    shape = (len(rows), n_samples)
    q = torch.from_numpy(np.full(shape, 0.5) if rng is None else rng.uniform(2.0**-54, 1, shape))
    if parameters is None:
        times = conditional_quantiles(model, rows, q)
    else:
        pairs = zip(q.split(1, 1), parameters, strict=True)
        times = torch.cat([conditional_quantiles(model, rows, *pair) for pair in pairs], 1)
    # To a smooth model, an infinite time is no failure: that subject is cured.
    if (count := int(times.isinf().sum())) and not isinstance(model, SmoothModel):
        warn(
            f"{count} imputed times are infinite: they fell in the mass beyond the last visit, "
            "which this fit cannot place. A parametric fit extrapolates instead.",
            RuntimeWarning,
        )
    return times


def normal_draws(mean: Tensor, covariance: Tensor, size: int, rng: np.random.Generator) -> Tensor:
    """[size, P]. Factoring the correlations keeps parameters of very different units exact."""
    spread = covariance.diagonal().sqrt().clamp(min=1e-300)
    values, vectors = torch.linalg.eigh(covariance / spread / spread[:, None])
    root = (vectors * values.clamp(min=0).sqrt()) @ vectors.T
    return mean + torch.from_numpy(rng.standard_normal((size, len(mean)))) @ root * spread
