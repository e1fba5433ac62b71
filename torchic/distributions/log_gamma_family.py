"""What the gamma and the generalized gamma share: their W, from the kernel or from its twin."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchic.distributions.location_scale import LogLocationScale
from torchic.distributions.log_gamma import (
    both_tails,
    exp_remainder,
    log_density,
    log_ratio,
    stirling_error,
)
from torchic.kernels.links import HAZARDS, Link, log1mexp, log_largest
from torchic.kernels.native import has_kernels
from torchic.kernels.parametric import gamma_terms
from torchic.tensors import are_plain

_CHUNK = 1 << 14


class AtPoints(NamedTuple):
    """W at some points."""

    log_density: Tensor
    log_ratio: Tensor  # of one tail to the density
    is_upper: Tensor  # whether that is the upper tail


def by_tensors(w: Tensor, q: Tensor) -> AtPoints:
    """The twin of the kernel, for a ``q`` that broadcasts against ``w``."""
    density = log_density(w, q)
    w, q = (part.reshape(-1) for part in torch.broadcast_tensors(w, q))
    if torch.compiler.is_compiling():  # counting pieces would fix a dynamic size
        ratio, is_upper = log_ratio(w, q)
    else:
        pieces = map(log_ratio, w.split(_CHUNK), q.split(_CHUNK))
        ratio, is_upper = map(torch.cat, zip(*pieces, strict=True))
    return AtPoints(density, ratio.view(density.shape), is_upper.view(density.shape))


class _ByKernel(torch.autograd.Function):
    """For flat points. The kernel gives first derivatives, and the twin any further ones."""

    @staticmethod
    def forward(ctx: Any, w: Tensor, q: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        terms = gamma_terms(w, q)
        ctx.save_for_backward(w, q, terms.log_density[1:], terms.log_ratio[1:])
        ctx.mark_non_differentiable(terms.is_upper)
        return terms.log_density[0], terms.log_ratio[0], terms.is_upper

    @staticmethod
    def backward(ctx: Any, of_density: Tensor, of_ratio: Tensor, _: Tensor) -> tuple[Tensor, ...]:
        w, q, density_slopes, ratio_slopes = ctx.saved_tensors
        if not torch.is_grad_enabled():
            return (of_density * density_slopes + of_ratio * ratio_slopes).unbind()
        # w may depend on q. New views of the two give the partial derivatives.
        points = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in (w, q)]
        values = by_tensors(*points)[:2]
        return torch.autograd.grad(values, points, (of_density, of_ratio), create_graph=True)


def at_points(w: Tensor, q: Tensor) -> AtPoints:
    """``w`` and ``q`` broadcast."""
    is_native = are_plain(w, q) and has_kernels(w.device) and w.dtype == q.dtype == torch.float64
    if not is_native or any(unpack_dual(x).tangent is not None for x in (w, q)):
        return by_tensors(w, q)
    w, q = torch.broadcast_tensors(w, q)
    found = _ByKernel.apply(w.reshape(-1), q.reshape(-1))
    return AtPoints(*(part.view(w.shape) for part in found))


class LogGammaFamily(LogLocationScale):
    def _skew(self) -> Tensor:
        """Prentice's q."""
        raise NotImplementedError

    def _standard_density(self, w: Tensor) -> Tensor:
        return log_density(w, self._skew())

    def _standard_tails(self, w: Tensor) -> tuple[Tensor, Tensor]:
        density, ratio, is_upper = at_points(w, self._skew())
        return both_tails(density + ratio, is_upper)

    def _log_moment(self, s: Tensor) -> Tensor:
        """That of Gamma(k + s / q) / (Gamma(k) k^(s / q)), by Stirling's formula and its error, in
        a form that never divides by q."""
        q = self._skew()
        is_finite = s * q > -1
        z = torch.log1p((s * q).where(is_finite, 0.0))
        leading = s * s * z.exp() * exp_remainder(-z) / (1 + z * exp_remainder(z)).square()
        errors = stirling_error(q * (-z / 2).exp()) - stirling_error(q)
        return (leading - z / 2 + errors).where(is_finite, math.inf)

    def level_at(self, link: Link, log_t: Tensor) -> Tensor:
        """Far in the upper tail, log(-log S) is q w - 2 log q, which outlasts log S's overflow."""
        if link.code != HAZARDS.code:
            return super().level_at(link, log_t)
        q = self._skew()
        z = q * self._standardise(log_t)
        is_far = (q > 0) & (z > 0.3 * log_largest(z.dtype))
        near = super().level_at(link, torch.where(is_far, self._centre(), log_t))
        return torch.where(is_far, z - 2 * q.where(is_far, 1.0).log(), near)

    def log_hazard_at(self, log_t: Tensor) -> Tensor:
        """In the upper tail the ratio is the hazard itself, which a subtraction would lose."""
        density, ratio, is_upper = at_points(self._standardise(log_t), self._skew())
        early = density - log1mexp((density + ratio).where(~is_upper, -1.0))
        return torch.where(is_upper, -ratio, early) - self._location_scale()[1].log() - log_t
