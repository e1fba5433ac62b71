"""The kernels of step baselines: csrc/steps/fit.h and csrc/steps/likelihood.h."""

from typing import NamedTuple

from torch import Tensor

from torchic.kernels.links import Link
from torchic.kernels.native import dense, kernels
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
    table = kernels.step_terms(
        dense(ranges.first),
        dense(ranges.last),
        dense(ranges.bounds),
        dense(levels),
        dense(eta),
        link.code,
    )
    return RowTerms(*table.to(eta.device).unbind())
