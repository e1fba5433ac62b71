"""The kernels of step baselines: csrc/steps/fit.h and csrc/steps/likelihood.h."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.links import Link
from torchic.kernels.native import dense, has_kernels, kernels
from torchic.kernels.segments import shifted
from torchic.kernels.turnbull import Ranges


class StepStart(NamedTuple):
    """Where every fit of a batch begins."""

    levels: Tensor  # [m]
    coef: Tensor  # [p]


class NativeStepFits(NamedTuple):
    levels: Tensor  # [B, m]
    coef: Tensor  # [B, p]
    information: Tensor  # [B, p, p]
    adjustment: Tensor  # [B, p, m], or [B, 0, m] unless asked for
    outcomes: Tensor  # [B, 4], as `Outcome.from_table` reads it


def fit_steps(
    ranges: Ranges,
    link: Link,
    *,
    x: Tensor,
    centre: Tensor,
    offset: Tensor | None,
    weights: Tensor | None,
    start: StepStart | None,
    with_adjustment: bool,
    enough: float,
) -> NativeStepFits:
    """B fits in C++, for ``x`` [n, p], ``centre`` [B, p], ``offset`` [n] and ``weights`` [B, n].

    Its twin is a solver, and so lies above this layer: ``StepData.fit`` runs either.
    """
    results = kernels.fit_steps(
        dense(ranges.first),
        dense(ranges.last),
        dense(ranges.bounds),
        ranges.m,
        dense(x),
        dense(centre),
        dense(offset),
        dense(weights),
        link.code,
        None if start is None else dense(start.levels),
        None if start is None else dense(start.coef),
        with_adjustment,
        enough,
    )
    return NativeStepFits(*results)


class RowTerms(NamedTuple):
    """Each row's log-likelihood and its derivatives in the row's two levels, all [n]."""

    value: Tensor
    lower_slope: Tensor
    upper_slope: Tensor


def step_terms(ranges: Ranges, link: Link, levels: Tensor, eta: Tensor) -> RowTerms:
    """log(G(upper + eta) - G(lower + eta)), under ``levels`` [m] and for ``eta`` [n].

    A row that the levels make impossible, as one without weight may be, has zeros.
    """
    if not has_kernels(eta.device):
        return tensor_step_terms(ranges, link, levels, eta)
    table = kernels.step_terms(
        dense(ranges.first),
        dense(ranges.last),
        dense(ranges.bounds),
        dense(levels),
        dense(eta),
        link.code,
    )
    return RowTerms(*table.unbind())


def tensor_step_terms(ranges: Ranges, link: Link, levels: Tensor, eta: Tensor) -> RowTerms:
    """The twin of the kernel."""
    below = shifted(levels, 1)
    opens_stratum = torch.isin(torch.arange(ranges.m, device=eta.device), ranges.bounds)
    lower = below.masked_fill(opens_stratum, -math.inf)[ranges.first]
    upper = levels[ranges.last]
    has_lower = lower.isfinite()
    has_upper = upper.isfinite()

    right = link.right_censored(lower + eta)
    left = link.left_censored(upper + eta)
    interval = link.interval_censored(lower + eta, upper + eta, upper - lower)
    kinds = (
        (right, has_lower & ~has_upper),
        (left, has_upper & ~has_lower),
        (interval, has_lower & has_upper),
    )
    value = lower_slope = upper_slope = torch.zeros_like(eta)
    for terms, is_of_kind in kinds:
        applies = is_of_kind & (lower < upper) & terms.value.isfinite()
        value = terms.value.where(applies, value)
        if terms.lower is not None:
            lower_slope = terms.lower.slope.where(applies, lower_slope)
        if terms.upper is not None:
            upper_slope = terms.upper.slope.where(applies, upper_slope)
    return RowTerms(value, lower_slope, upper_slope)
