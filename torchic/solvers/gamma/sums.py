"""The long sums of distributions/log_gamma.py, each with its first two derivatives.

Autograd would carry those through every term. Here they are further sums over the same terms, and
only the totals enter the chain rule. All jets are flat, [n].
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchic.distributions.log_gamma import NEAR_ZERO, SERIES_TERMS, TAYLOR, quadrature
from torchic.solvers.smooth.jets import Jet, chain

POINTS_AT_ONCE = 2048  # on a CPU, where the terms of so many stay in the cache


def exp_remainder(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """r(z) = (exp(z) - 1 - z) / z^2, r'(z) and r''(z)."""
    rise = z.expm1()
    inverse = z.reciprocal()
    value = (rise - z) * inverse * inverse
    slope = (rise * inverse).sub_(value, alpha=2).mul_(inverse)
    bend = (rise + 1).sub_(value, alpha=2).mul_(inverse).sub_(slope, alpha=4).mul_(inverse)

    # Near 0, with p_k(z) = sum_j z^j / (j + k)!, r is p_2 and p_k' is p_k - k p_(k + 1).
    coefficients = [z.new_full((), coefficient) for coefficient in TAYLOR]
    p4 = coefficients[0]
    for coefficient in coefficients[1:-2]:
        p4 = torch.addcmul(coefficient, p4, z)
    p3 = torch.addcmul(coefficients[-2], p4, z)
    p2 = torch.addcmul(coefficients[-1], p3, z)
    is_near = z.abs() < NEAR_ZERO
    return (
        torch.where(is_near, p2, value),
        torch.where(is_near, p2.sub(p3, alpha=2), slope),
        torch.where(is_near, p2.sub(p3, alpha=4).add_(p4, alpha=6), bend),
    )


def series(z: Jet, q_squared: Jet) -> Jet:
    """The sum over n of exp(n z) / ((1 + q^2)(1 + 2 q^2) ... (1 + n q^2))."""
    sums = [_series_sums(*piece) for piece in _pieces(z, q_squared)]
    total, in_z, in_q, in_z_z, in_z_q, in_q_q = torch.cat(sums, 1).unbind()
    bends = {(0, 0): in_z_z, (0, 1): in_z_q, (1, 1): in_q_q}
    return chain(1 + total, [z, q_squared], [in_z, in_q], bends)


def _series_sums(z: Tensor, q_squared: Tensor) -> Tensor:
    """[6, n]: the terms after the first, and their derivatives."""
    n = torch.arange(1, SERIES_TERMS, dtype=z.dtype, device=z.device)
    divisor = (q_squared.unsqueeze(1) * n).add_(1)
    terms = (z.exp().unsqueeze(1) / divisor).cumprod(1)

    # The log of a term has the derivative n in z, and in q^2 these two.
    of_each_divisor = -n / divisor
    log_slope = of_each_divisor.cumsum(1)
    log_bend = of_each_divisor.square().cumsum(1)
    in_q = terms * log_slope
    in_q_q = (in_q * log_slope).addcmul_(terms, log_bend)
    sums = [terms.sum(1), terms @ n, in_q.sum(1), terms @ n.square(), in_q @ n, in_q_q.sum(1)]
    return torch.stack(sums)


def integral(rate: Jet, growth: Jet, bend: Jet) -> Jet:
    """Of exp(-D) over s > 0, where D = rate s + growth s^2 r(bend s)."""
    sums = [_integral_sums(*piece) for piece in _pieces(rate, growth, bend)]
    total, *derivatives = torch.cat(sums, 1).unbind()
    bends = dict(zip(_PAIRS, derivatives[3:], strict=True))
    return chain(total, [rate, growth, bend], derivatives[:3], bends)


_PAIRS = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))


def _integral_sums(rate: Tensor, growth: Tensor, bend: Tensor) -> Tensor:
    """[10, n]: the integrals of exp(-D) times 1, times -D_i, and times D_i D_j - D_ij."""
    s, weights = quadrature(rate, growth, bend)
    remainder, remainder_slope, remainder_bend = exp_remainder(bend * s)
    s_squared = s.square()
    in_growth = s_squared * remainder
    in_growth_bend = s_squared * s * remainder_slope
    in_bend_bend = growth * s_squared * s_squared * remainder_bend
    gradient = [s, in_growth, growth * in_growth_bend]

    terms = (-rate * s).addcmul_(growth, in_growth, value=-1).exp_().mul_(weights)
    weighted = [terms * part for part in gradient]
    slopes = [-part.sum(0) for part in weighted]
    bends = {(i, j): (weighted[i] * gradient[j]).sum(0) for i, j in _PAIRS}
    bends[1, 2] -= (terms * in_growth_bend).sum(0)
    bends[2, 2] -= (terms * in_bend_bend).sum(0)
    return torch.stack([terms.sum(0), *slopes, *bends.values()])


def _pieces(*arguments: Jet) -> Sequence[tuple[Tensor, ...]]:
    """The arguments' values, in pieces on a CPU. Other devices are quickest with all at once."""
    values = tuple(argument.value for argument in arguments)
    if not values[0].is_cpu:
        return [values]
    return list(zip(*(value.split(POINTS_AT_ONCE) for value in values), strict=True))
