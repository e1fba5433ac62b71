"""W = log(G / k) / q for a gamma variable G of shape k = 1 / q^2; standard normal at q = 0.

torch's incomplete gamma function has no derivative in its shape and no log form. Here a tail is the
density times a series or a quadrature of fixed length, which autograd differentiates to any order.
The C++ kernel has the same formulas, in its log_gamma.h.
"""

import math

import torch
from torch import Tensor

from torchic.distributions.gauss_legendre import gauss_legendre
from torchic.kernels.links import log1mexp, log_largest

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
TAYLOR = [1 / math.factorial(n) for n in range(14, 1, -1)]  # of exp_remainder, highest power first
NEAR_ZERO = 0.3  # within this, that series is exact
SERIES_TERMS = 39
_DEPTH = 38.0  # the integrand is followed down to exp(-38)


def both_tails(log_tail: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """log F and log S, from the one of them that ``upper`` names."""
    other = log1mexp(log_tail)
    return torch.where(upper, other, log_tail), torch.where(upper, log_tail, other)


def exp_remainder(z: Tensor) -> Tensor:
    """(exp(z) - 1 - z) / z^2."""
    small = z.abs() < NEAR_ZERO
    near = z.where(small, 0.0)
    far = z.where(~small, 1.0)
    series: Tensor | float = 0.0
    for coefficient in TAYLOR:
        series = series * near + coefficient
    return ((torch.expm1(far) - far) / (far * far)).where(~small, series)


def stirling_error(q: Tensor) -> Tensor:
    """log Gamma(k) less Stirling's approximation."""
    recur = q * q > 0.1  # up to where the asymptotic series is exact
    k = 1 / (q * q).where(recur, 1.0)
    ladder = k.unsqueeze(-1) + torch.arange(10, device=q.device)
    steps = ((ladder + 0.5) * torch.log1p(1 / ladder) - 1).sum(-1)
    inverse = torch.where(recur, 1 / (k + 10), q * q)
    series = torch.zeros_like(q)
    for coefficient in _STIRLING:
        series = series * inverse * inverse + coefficient
    return steps.where(recur, 0.0) + series * inverse


def log_density(w: Tensor, q: Tensor) -> Tensor:
    """Of W: k (q w - exp(q w)) and a constant, in a form that never divides by q."""
    vanishes = q * w > 0.9 * log_largest(w.dtype)
    w = w.where(~vanishes, 0.0)
    value = -w * w * exp_remainder(q * w) - stirling_error(q) - LOG_ROOT_TWO_PI
    return value.where(~vanishes, -math.inf)


def is_series(z: Tensor, q: Tensor) -> Tensor:
    """Whether G is so small, at z = q w, that its lower tail comes from the series."""
    return z.exp() < torch.where(z < 0, 8, 2) * q * q


def _series(z: Tensor, q: Tensor) -> Tensor:
    """Tail over density: |q| (1 + x / (k + 1) + x^2 / ((k + 1)(k + 2)) + ...), for x = k exp(z)."""
    n = torch.arange(SERIES_TERMS, device=z.device).unsqueeze(-1)
    return (n * z - torch.log1p(n * q * q).cumsum(0)).exp().sum(0) * q.abs()


def _end_of_integral(rate: Tensor, growth: Tensor, bend: Tensor) -> Tensor:
    """Where the exponent below is -_DEPTH: by Newton's method, from its root without the bend."""
    end = 2 * _DEPTH / (rate + (rate * rate + 2 * _DEPTH * growth).sqrt())
    for _ in range(5):
        remainder = exp_remainder(bend * end)
        excess = end * (rate + growth * end * remainder) - _DEPTH
        slope = rate + growth * end * (1 + bend * end * remainder)
        end = end - excess / slope
    return end


def quadrature(rate: Tensor, growth: Tensor, bend: Tensor) -> tuple[Tensor, Tensor]:
    """[24, n]: the nodes s and the weights of the integral below."""
    end = _end_of_integral(rate.detach(), growth.detach(), bend.detach())
    shares, weights = gauss_legendre(24, rate.dtype, rate.device).unsqueeze(-1).unbind()
    return end * shares, end * weights


def _integral(rate: Tensor, growth: Tensor, bend: Tensor) -> Tensor:
    """Tail over density: exp(-rate s - growth s^2 exp_remainder(bend s)), integrated over s."""
    s, weights = quadrature(rate, growth, bend)
    exponent = -s * (rate + growth * s * exp_remainder(bend * s))
    return (exponent.exp() * weights).sum(0)


def log_ratio(w: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """For flat inputs: the log of one tail over the density, and whether it is the upper tail."""
    # Past this the squares below would overflow, and the ratio is its limit, |q| exp(-q w).
    cap = 0.3 * log_largest(w.dtype)
    beyond = (q * w - cap).clamp(min=0)
    w = torch.where(q * w > cap, cap / q.where(q * w > cap, 1.0), w)
    z = q * w
    growth = z.exp()
    small = is_series(z, q)
    side = torch.where(w < 0, -1, 1)
    rate = side * w * (1 + z * exp_remainder(z))
    bend = (side * q).where(~small, 0.0)
    integral = _integral(rate.where(~small, 1.0), growth.where(~small, 0.0), bend)
    ratio = torch.where(small, _series(z.where(small, 0.0), q), integral)
    return ratio.log() - beyond, torch.where(small, q < 0, w >= 0)
