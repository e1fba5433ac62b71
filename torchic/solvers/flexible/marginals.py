"""The distribution of a subject from a new cluster: averaged over the cluster's frailty."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from torchic.devices import cast
from torchic.distributions import Lifetime
from torchic.distributions.log_gamma import both_tails
from torchic.kernels.links import HAZARDS, LINKS, ODDS, Link
from torchic.progress import track
from torchic.solvers.flexible.frailties import Frailty, GammaFrailty
from torchic.solvers.smooth.jets import Jet
from torchic.solvers.smooth.quadrature import Trapezoids

CELLS_AT_ONCE = 1024  # each takes an integral
NO_VARIANCE = -80.0  # a log variance that makes no difference
TABLE_SIZE = 2049
TABLE_TOLERANCE = 1e-8  # of every second entry; the whole table is about 16 times as good

Tails = tuple[Tensor, Tensor]  # log F and log S
BaselineOf = Callable[[Sequence[Tensor]], Lifetime]


def proportional(law: Frailty, typical: Lifetime, link: str, log_variance: Tensor) -> Lifetime:
    """Under "ph" or "po", from the distribution in a cluster with u = 0."""
    kind = GammaLevels if isinstance(law, GammaFrailty) else NormalLevels
    return kind(typical, LINKS[link], log_variance)


class _Averaged(Lifetime):
    def __init__(self, typical: Lifetime, log_variance: Tensor) -> None:
        self.typical = typical
        self.log_variance = log_variance.clamp(min=NO_VARIANCE)
        self.given_tensors = (*typical.given_tensors, log_variance)
        self.on_real_line = typical.on_real_line
        self.is_smooth = typical.is_smooth

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.typical.batch_shape, self.log_variance.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.typical}, variance={self.log_variance.exp()})"


class _Levels(_Averaged):
    """u adds to the level on a link's scale."""

    def __init__(self, typical: Lifetime, link: Link, log_variance: Tensor) -> None:
        super().__init__(typical, log_variance)
        self.link = link

    def to(self, dtype: torch.dtype, device: torch.device) -> Self:
        log_variance = cast(self.log_variance, dtype, device)
        return type(self)(self.typical.to(dtype, device), self.link, log_variance)


class GammaLevels(_Levels):
    """S = (1 + v H)^(-1 / v), for the variance v and the cumulative hazard H at u = 0.

    That is a power of the survival function whose log odds are log(v H).
    """

    def log_tails_at(self, log_t: Tensor) -> Tails:
        level = HAZARDS.level(*ODDS.tails(self._log_odds(log_t)))
        return HAZARDS.tails(level - self.log_variance)

    def log_hazard_at(self, log_t: Tensor) -> Tensor:
        return self.typical.log_hazard_at(log_t) + ODDS.log_survival(self._log_odds(log_t))

    def log_density_at(self, log_t: Tensor) -> Tensor:
        return self.log_hazard_at(log_t) + self.log_tails_at(log_t)[1]

    def log_time_of(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        level = HAZARDS.level(log_cdf, log_survival) + self.log_variance
        log_odds = ODDS.level(*HAZARDS.tails(level))
        return self.typical.log_time_of(*HAZARDS.tails(log_odds - self.log_variance))

    def _log_odds(self, log_t: Tensor) -> Tensor:
        return self.typical.level_at(HAZARDS, log_t) + self.log_variance


class NormalLevels(_Levels):
    """F = E G(level + u), and the density is the level's slope times E G'(level + u)."""

    def log_tails_at(self, log_t: Tensor) -> Tails:
        return mean_tails(
            self.link.tails, self.log_variance, self.typical.level_at(self.link, log_t)
        )

    def log_density_at(self, log_t: Tensor) -> Tensor:
        level = self.typical.level_at(self.link, log_t)
        log_slope = self.typical.log_hazard_at(log_t) - self.link.log_hazard(level)
        return log_slope + log_mean(self._log_density_of, self.log_variance, level)

    def _log_density_of(self, level: Tensor) -> Tensor:
        return self.link.log_hazard(level) + self.link.log_survival(level)


class NormalTimes(_Averaged):
    """The baseline of "aft": u adds to the log time of ``baseline_of(values)``."""

    def __init__(
        self, baseline_of: BaselineOf, values: Sequence[Tensor], log_variance: Tensor
    ) -> None:
        super().__init__(baseline_of(values), log_variance)
        self.baseline_of = baseline_of
        self.values = values

    def to(self, dtype: torch.dtype, device: torch.device) -> Self:
        values = [cast(value, dtype, device) for value in self.values]
        return type(self)(self.baseline_of, values, cast(self.log_variance, dtype, device))

    @property
    def mean(self) -> Tensor:
        factor = 1.0 if self.on_real_line else (self.log_variance.exp() / 2).exp()
        return self.typical.mean * factor

    def log_tails_at(self, log_t: Tensor) -> Tails:
        return mean_tails(self._tails_of, self.log_variance, log_t, *self.values)

    def log_density_at(self, log_t: Tensor) -> Tensor:
        in_log_time = log_mean(self._log_density_of, self.log_variance, log_t, *self.values)
        return in_log_time - self.log_jacobian(log_t)

    def _tails_of(self, log_t: Tensor, *values: Tensor) -> Tails:
        return self.baseline_of(values).log_tails_at(log_t)

    def _log_density_of(self, log_t: Tensor, *values: Tensor) -> Tensor:
        """That of log T."""
        return self.baseline_of(values).log_density_at(log_t) + self.log_jacobian(log_t)


def mean_tails(
    tails: Callable[..., Tails], log_variance: Tensor, x: Tensor, *values: Tensor
) -> Tails:
    """The means of ``tails(x + u, *values)``. The smaller is integrated, so both are exact."""

    def one_tail(x: Tensor, is_late: Tensor, *values: Tensor) -> Tensor:
        log_cdf, log_survival = tails(x, *values)
        return torch.where(is_late, log_survival, log_cdf)

    def both(log_variance: Tensor, x: Tensor, *values: Tensor) -> Tails:
        is_late = tails(x, *values)[1] < -math.log(2)
        log_tail = _integrated(one_tail, log_variance, x, is_late, *values)
        return both_tails(log_tail.clamp(max=0), is_late)

    log_odds = _from_table(lambda *parts: ODDS.level(*both(*parts)), log_variance, x, *values)
    return both(log_variance, x, *values) if log_odds is None else ODDS.tails(log_odds)


def log_mean(
    function: Callable[..., Tensor], log_variance: Tensor, x: Tensor, *values: Tensor
) -> Tensor:
    """log E exp(function(x + u, *values)), for a normal u. All the arguments broadcast."""
    found = _from_table(lambda *parts: _integrated(function, *parts), log_variance, x, *values)
    return _integrated(function, log_variance, x, *values) if found is None else found


def _integrated(function: Callable[..., Tensor], *parts: Tensor) -> Tensor:
    """``log_mean``, a block of cells at a time."""
    shape = torch.broadcast_shapes(*(part.shape for part in parts))
    if shape.numel() == 0:
        return parts[0].new_empty(shape)
    columns = [part.expand(shape).reshape(-1).split(CELLS_AT_ONCE) for part in parts]
    blocks = list(zip(*columns, strict=True))
    means = [_of_block(function, *block) for block in track(blocks, "Averaging over frailties")]
    return torch.cat(means).view(shape)


def _of_block(
    function: Callable[..., Tensor], log_variance: Tensor, x: Tensor, *values: Tensor
) -> Tensor:
    """In z = u / sigma, so that the derivative in a small variance loses nothing."""
    sigma = (log_variance / 2).exp()
    standard = Frailty().at(Jet(sigma.new_zeros(())))

    def log_integrand(z: Tensor) -> Tensor:
        return function(x + sigma * z, *values) + standard.log_density(z).value

    rule = Trapezoids.fitted_to(log_integrand, torch.ones_like(sigma))
    return (log_integrand(rule.nodes) + rule.log_weights).logsumexp(0)


def _from_table(
    function: Callable[..., Tensor], log_variance: Tensor, x: Tensor, *values: Tensor
) -> Tensor | None:
    """Many cells that differ in x alone, by cubic interpolation. None if they are not such, need
    derivatives, or if half of the table fails to predict the other half."""
    others = [log_variance, *values]
    needs_grad = torch.is_grad_enabled() and any(part.requires_grad for part in (x, *others))
    if x.numel() < 2 * TABLE_SIZE or needs_grad or any(part.numel() > 1 for part in others):
        return None
    least, most = x.aminmax()
    step = (most - least + 1) / (TABLE_SIZE - 5)
    places = torch.arange(TABLE_SIZE, dtype=x.dtype, device=x.device)
    scalars = [part.reshape(()) for part in others]
    table = function(scalars[0], least + (places - 2) * step, *scalars[1:])
    dropped = table[3:-3:2]
    miss = _cubic(table[::2], places[3:-3:2] / 2) - dropped
    if not (miss.abs() < TABLE_TOLERANCE * (1 + dropped.abs())).all():
        return None
    return _cubic(table, (x - least) / step + 2)


def _cubic(table: Tensor, place: Tensor) -> Tensor:
    """Lagrange's, through the two entries on either side of each ``place``."""
    below = place.long()
    s = place - below
    outer = table[below + 2] * (s + 1) - table[below - 1] * (s - 2)
    inner = table[below] * (s - 1) - table[below + 1] * s
    return outer * s * (s - 1) / 6 + inner * (s + 1) * (s - 2) / 2
