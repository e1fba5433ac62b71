"""One pair's term in each of Heller's objectives, with derivatives: as in csrc/pairs/heller.cpp.

The arguments are exp(s_i) of the later row and exp(s_j) of the earlier, and broadcast together.
"""

from typing import NamedTuple

import torch
from torch import Tensor

LARGEST_HAZARD = 1e3  # from here on, exp(-hazard) is 0


class PairTerm(NamedTuple):
    """f(s_i, s_j) and its derivatives."""

    value: Tensor
    later: Tensor  # in s_i
    earlier: Tensor  # in s_j
    later_twice: Tensor
    earlier_twice: Tensor
    mixed: Tensor

    @classmethod
    def of_difference(cls, value: Tensor, slope: Tensor, bend: Tensor) -> "PairTerm":
        """From a function of s_j - s_i, and its two derivatives."""
        return cls(value, -slope, slope, bend, bend, -bend)


def _shares(later: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
    """expit(s_j - s_i), and 1 less it."""
    inverse = (later + earlier).reciprocal()
    return earlier * inverse, later * inverse


def selection_term(later: Tensor, earlier: Tensor, delta: Tensor) -> PairTerm:
    """Delta log(pi) - pi."""
    pi, rest = _shares(later, earlier)
    residual = delta * rest - (1 - delta) * pi  # Delta - pi, without the subtraction
    value = delta * pi.log() - pi
    return PairTerm.of_difference(value, rest * residual, -pi * rest * (rest + residual))


def unbounded_term(later: Tensor, earlier: Tensor) -> PairTerm:
    """-(1 - p)^2."""
    p, rest = _shares(later, earlier)
    squared = rest.square()
    slope = 2 * p * squared
    return PairTerm.of_difference(-squared, slope, slope * (1 - 3 * p))


def bounded_term(later: Tensor, earlier: Tensor) -> PairTerm:
    """-((1 - p c)^2 + (1 - p)^2 c^2) / 2, with c = 1 - exp(-exp(s_i) - exp(s_j))."""
    p, rest = _shares(later, earlier)
    p_slope = p * rest  # in s_j - s_i
    p_bend = p_slope * (rest - p)

    later = later.clamp(max=LARGEST_HAZARD)
    earlier = earlier.clamp(max=LARGEST_HAZARD)
    neither_fails = torch.exp(-later - earlier)
    c = 1 - neither_fails
    c_later = neither_fails * later
    c_earlier = neither_fails * earlier

    # The derivatives of f in p and c.
    miss = p * c - 1
    wrong_way = rest * c
    f_p = c * (wrong_way - miss)
    f_c = -miss * p - wrong_way * rest
    f_pp = -2 * c.square()
    f_pc = 2 * (wrong_way - miss) - 1
    f_cc = -p.square() - rest.square()

    # The chain rule.
    through_p = f_p * p_slope
    twice_through_p = f_pp * p_slope.square() + f_p * p_bend
    through_both = f_pc * p_slope
    later_bend = f_cc * c_later + f_c * (1 - later) - 2 * through_both
    earlier_bend = f_cc * c_earlier + f_c * (1 - earlier) + 2 * through_both
    mixed_through_c = c_later * (f_cc * c_earlier - f_c * earlier)
    return PairTerm(
        value=-(miss.square() + wrong_way.square()) / 2,
        later=f_c * c_later - through_p,
        earlier=f_c * c_earlier + through_p,
        later_twice=twice_through_p + c_later * later_bend,
        earlier_twice=twice_through_p + c_earlier * earlier_bend,
        mixed=mixed_through_c + through_both * (c_later - c_earlier) - twice_through_p,
    )
