"""Turnbull's EM step, and the start that it gives: the twins of csrc/steps/em.h and start.h."""

import torch
from torch import Tensor

from torchic.kernels.links import Link
from torchic.kernels.segments import run_numbers, segment_sum, shifted, take
from torchic.solvers.steps.layout import StepLayout
from torchic.solvers.steps.rows import StepRows

STARTING_EM_STEPS = 3


def _cdf(layout: StepLayout, masses: Tensor) -> Tensor:
    """Levels as probabilities, from positive masses [B, m] on any scale."""
    stratum = run_numbers(layout.owner)
    stratum_mass = take(segment_sum(masses, stratum, layout.m), stratum)
    shares = masses / stratum_mass
    return (shares.cumsum(-1) - stratum).where(layout.free, 0.0)  # each earlier stratum adds 1


def em_step(layout: StepLayout, rows: StepRows, cdf: Tensor) -> Tensor:
    """Turnbull's self-consistency step, from and to levels [B, m] that are probabilities.

    Each mass is multiplied by its cover: the sum of w / P(row) over the rows that cover it. From
    one interval to the next, that changes by the rows that start and end between them.
    """
    m = layout.m
    right, left, interval = rows
    right_share = right.weights / (1 - right.lower_level(cdf))
    left_share = left.weights / left.upper_level(cdf)
    interval_share = interval.weights / interval.gap(cdf)

    stratum = run_numbers(layout.owner)
    left_ending = segment_sum(left_share, left.upper, m)
    first_cover = take(segment_sum(left_ending, stratum, m), stratum)
    right_starting = segment_sum(right_share, right.lower, m)
    last_cover = take(segment_sum(right_starting, stratum, m), stratum)

    starting = right_starting.scatter_add(1, interval.lower, interval_share)
    ending = left_ending.scatter_add(1, interval.upper, interval_share)
    change = (starting - ending).where(layout.free, -last_cover)
    is_first = ~shifted(layout.free, 1, fill=False)
    cover = (shifted(change, 1) + first_cover * is_first).cumsum(-1)
    cover = cover.maximum(1e-13 * first_cover).clamp(min=1e-200)  # against rounding to 0

    masses = cdf.where(layout.free, 1.0) - shifted(cdf, 1)
    return _cdf(layout, masses * cover)


def starting_levels(layout: StepLayout, rows: StepRows, link: Link) -> Tensor:
    """[B, m]: a few EM steps of the NPMLE, on the scale of ``link``."""
    # Of m intervals, about 4 m^(1/3) end up with mass; one that is all of some row is sure to.
    interval = rows.interval_censored
    is_adjacent = interval.upper == interval.lower + 1
    is_row = segment_sum(interval.weights * is_adjacent, interval.upper, layout.m) > 0
    ones = torch.ones_like(is_row, dtype=interval.weights.dtype)
    cdf = _cdf(layout, 1 + ones * is_row * layout.m ** (2 / 3) / 4)

    uniform = _cdf(layout, ones)
    for _ in range(STARTING_EM_STEPS):
        cdf = em_step(layout, rows, cdf).lerp(uniform, 1e-6)  # the trace keeps every gap open
    return link.level(cdf.log(), torch.log1p(-cdf)).where(layout.free, 0.0)
