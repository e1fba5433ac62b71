"""Root finding and quadrature on log time, for families without closed forms."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchic.distributions.gauss_legendre import gauss_legendre
from torchic.kernels.links import ODDS, log_largest
from torchic.tensors import are_plain


def invert_level(
    level_and_slope: Callable[[Tensor], tuple[Tensor, Tensor]],
    target: Tensor,
    start: Tensor | float,
) -> Tensor:
    """The log time at which an increasing function reaches ``target``.

    Newton's method inside a shrinking bracket. Far in a tail the slope can be all rounding, so a
    short step proves nothing: one that fails to halve the miss is followed by a bisection. The
    gradient is the implicit function's, and the result is infinite where no float time gets there.
    """
    edge = log_largest(target.dtype)
    eps = torch.finfo(target.dtype).eps
    with torch.no_grad():
        log_t = torch.zeros_like(target) + start
        low = torch.full_like(log_t, -edge)
        high = torch.full_like(log_t, edge)
        allowed = torch.full_like(log_t, math.inf)
        for _ in range(200):
            level, slope = level_and_slope(log_t)
            low = log_t.where(level < target, low)
            high = high.where(level < target, log_t)
            newton = log_t - (level - target) / slope
            miss = (level - target).abs()
            tolerance = 16 * eps * (1 + log_t.abs())
            close = miss < eps**0.5 * (1 + target.abs())
            useful = (newton >= low) & (newton <= high) & slope.isfinite()
            useful = useful & (close | (miss <= allowed))
            allowed = (miss / 2).where(useful, math.inf)
            previous = log_t
            log_t = newton.where(useful, (low + high) / 2)
            moving = (log_t - previous).abs().where(close, high - low) > tolerance
            if not torch.func.debug_unwrap(moving).any():  # under vmap, in any member of the batch
                break
    reached = log_t.abs() < edge - 1
    root = log_t.where(reached, 0.0)
    # At the root these steps change no value. Two of them carry derivatives to the third order.
    for _ in range(2 * torch.is_grad_enabled()):
        level, slope = level_and_slope(root)
        usable = reached & level.isfinite() & (slope > 0)
        step = (level - target).where(usable, 0.0) / slope.where(usable, 1.0)
        root = root - (step - step.detach())
    return root.where(reached, log_t * math.inf)


def integrate_mean(log_density: Callable[[Tensor], Tensor], quartiles: Tensor) -> Tensor:
    """The integral of t f(t), by the trapezoid rule in u, with log t = centre + spread sinh(u).

    ``quartiles`` [3, ...] are those of log T. A short rule about the median serves if it passes its
    checks. If not, two passes move the centre of a long one to the integrand's peak, which can be
    sharp and far away.
    """
    low, median, high = quartiles.clamp(min=-log_largest(quartiles.dtype))
    # Where the lower quartile underflows, the search must still reach up from the smallest time.
    spread = high - low + (quartiles[0] == -math.inf) * median.abs()

    def nodes(first: int, last: int, step: float) -> Tensor:
        u = step * torch.arange(first, last + 1, dtype=median.dtype, device=median.device)
        return u.view(-1, *[1] * median.ndim)

    def log_terms(log_t: Tensor) -> Tensor:
        # A family's own formula may give anything where t overflows or underflows.
        return log_density(log_t).nan_to_num(-math.inf, -math.inf, -math.inf) + 2 * log_t

    if are_plain(quartiles):
        step = 0.035
        u = nodes(-120, 120, step)
        log_t = median + spread * u.sinh()
        terms = log_terms(log_t) + (step * spread * u.cosh()).log()
        if _is_accurate(terms.detach(), log_t):
            return terms.logsumexp(0).exp()

    centre = median
    step = 0.05
    u = nodes(-220, 339, step)
    for scale in (spread, step * spread):
        with torch.no_grad():
            log_t = centre + scale * u.sinh()
            centre = log_t.gather(0, log_terms(log_t).argmax(0, keepdim=True))[0]
    scale = step * spread.clamp(max=1)
    log_t = centre + scale * u.sinh()
    terms = log_terms(log_t) + (step * scale * u.cosh()).log()
    total = terms.logsumexp(0)
    # The tail is too heavy if the last term that can be computed, far out, still counts.
    furthest, last = log_t.where(terms > -math.inf, -math.inf).max(0, keepdim=True)
    heavy = ((terms.gather(0, last) >= total - 20) & (furthest > median + 10))[0]
    return total.exp().where(spread.isfinite() & ~heavy, math.inf)


def _is_accurate(terms: Tensor, log_t: Tensor) -> bool:
    """Whether the log ``terms`` [Q, ...] of a mean are enough for the whole batch.

    Halving the step about squares the error, and every other term must give nine digits. The last
    terms must have died away, and the same nodes must find all of the probability.
    """
    total = terms.logsumexp(0)
    rough = terms[::2].logsumexp(0) + math.log(2)
    has_ended = terms[-1].maximum(terms[0]) < total - 30
    is_whole = (terms - log_t).logsumexp(0).abs() < 1e-12
    return bool((((rough - total).abs() < 1e-9) & has_ended & is_whole).all())


def area_under_survival(
    log_survival: Callable[[Tensor], Tensor], log_hazard: Callable[[Tensor], Tensor], cuts: Tensor
) -> Tensor:
    """The integral of S(t), by Gauss-Legendre's rule in log t between the ``cuts`` [K, ...].

    Those are log times in any order. S is 1 before the first, and a power of t after the last.
    """
    edge = log_largest(cuts.dtype) - 10
    cuts = cuts.clamp(-edge, edge).sort(0).values
    rule = gauss_legendre(16, cuts.dtype, cuts.device)
    shares, weights = rule.view(2, -1, *[1] * cuts.ndim).unbind()
    widths = cuts.diff(dim=0)
    log_t = cuts[:-1] + widths * shares
    between = ((log_survival(log_t) + log_t).exp() * weights * widths).sum((0, 1))

    first, last = cuts[0], cuts[-1]
    power = (log_hazard(last) + last).clamp(max=edge).exp()
    is_finite = power > 1 + 1e-12
    beyond = (log_survival(last) + last).exp() / (power - 1).where(is_finite, 1.0)
    return (first.exp() + between + beyond).where(is_finite, math.inf)


def mean_of_quantiles(
    quantile: Callable[[Tensor, Tensor], Tensor], n_axes: int, device: torch.device
) -> Tensor:
    """The mean of a distribution with light tails, as the integral of its quantile function.

    That takes log F and log S. It is integrated over the log odds, by the trapezoid rule.
    """
    step = 0.5
    log_odds = step * torch.arange(-80, 81, dtype=torch.float64, device=device)
    log_cdf, log_survival = ODDS.tails(log_odds.view(-1, *[1] * n_axes))
    return (quantile(log_cdf, log_survival) * (log_cdf + log_survival).exp()).sum(0) * step
