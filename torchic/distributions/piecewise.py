"""The piecewise exponential distribution."""

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic import limits
from torchic.devices import CPU, cast
from torchic.distributions.base import Lifetime
from torchic.distributions.knots import check_last_axis, checked_knots, in_parts
from torchic.kernels.links import HAZARDS, Link
from torchic.tensors import as_tensor, has_values, working_type


def log_exposures(log_cuts: Tensor, log_t: Tensor) -> Tensor:
    """[..., k + 1]: the log of the time spent in each piece by ``log_t`` [...], for k cuts."""
    starts = pad(log_cuts, (1, 0), value=-math.inf)
    ends = pad(log_cuts, (0, 1), value=math.inf)
    log_t = log_t.unsqueeze(-1)
    reached = torch.where(log_t <= ends, log_t, ends)
    is_begun = log_t > starts
    share = -torch.expm1((starts - reached).where(is_begun, -1.0))
    return (reached + share.log()).where(is_begun, -math.inf)


class PiecewiseExponential(Lifetime):
    """``PiecewiseExponential(knots, rates)``: the hazard is ``rates[..., j]`` in piece j.

    The k ``knots`` cut time into the k + 1 pieces (0, knot 1], ..., (knot k, inf), and are the
    same for the whole batch.

    >>> PiecewiseExponential([1.0, 2.0], [0.5, 1.0, 2.0]).log_survival(3.0).round(decimals=9).item()
    -3.5
    """

    is_smooth = False

    def __init__(self, knots: Any, rates: Any, *, validate_args: bool = True) -> None:
        self.given_tensors = (rates,) if isinstance(rates, Tensor) else ()
        rates = cast(as_tensor(rates, "rates"), *working_type(rates))
        if validate_args and has_values(rates) and (bad := ~(rates > 0) | rates.isinf()).any():
            got = rates[bad].flatten()[0].item()
            raise ValueError(
                f"PiecewiseExponential's rates must be positive and finite; got {got}."
            )
        self.knots = checked_knots(knots, 0, most=limits.PIECEWISE_KNOTS)
        check_last_axis("rates", rates, len(self.knots) + 1, self.knots)
        self.log_rates = rates.log()

    @classmethod
    def from_unconstrained(cls, values: Tensor, knots: Any = ()) -> Self:
        """From the logs [..., k + 1] of the rates, which may lie beyond the range of a float."""
        log_rates = cast(values, *working_type(values))
        distribution = cls(knots, torch.ones_like(log_rates), validate_args=False)
        distribution.log_rates = log_rates
        return distribution

    @property
    def rates(self) -> Tensor:
        """[..., K + 1]: the hazard on each piece."""
        return self.log_rates.exp()

    @property
    def batch_shape(self) -> torch.Size:
        return self.log_rates.shape[:-1]

    def __repr__(self) -> str:
        return f"PiecewiseExponential(knots={list(self.knots)}, rates={self.rates})"

    def exact_mean(self) -> Tensor:
        return self._areas().sum(-1)

    def mean_under(self, link: Link, shift: Tensor) -> Tensor:
        if link.code == HAZARDS.code:
            return self.from_unconstrained(self.log_rates + shift.unsqueeze(-1), self.knots).mean
        # With the odds of survival times r, S = r S0 / (1 + (r - 1) S0), whose integral is a log.
        ratio = (-shift).exp().unsqueeze(-1)
        at_ends = HAZARDS.log_survival(
            self._log_hazards_of_whole_pieces(self.log_rates).logcumsumexp(-1)
        )
        divisor = pad(ratio * at_ends.exp() - at_ends.expm1(), (0, 1), value=1.0)
        areas = self._areas()
        growth = (ratio - 1) * areas * self.rates / divisor
        is_tiny = growth.abs() < 1e-8
        growth = growth.where(~is_tiny, 1.0)
        log_share = (growth.log1p() / growth).where(~is_tiny, 1.0)
        return (ratio * areas / divisor * log_share).sum(-1)

    def _areas(self) -> Tensor:
        """[..., k + 1]: the integral of S over each piece, S(start) (1 - exp(-hazard)) / rate."""
        log_hazards = self._log_hazards_of_whole_pieces(self.log_rates)
        before = pad(HAZARDS.log_survival(log_hazards).cumsum(-1), (1, 0))
        within = pad(HAZARDS.log_cdf(log_hazards), (0, 1))
        return (before + within - self.log_rates).exp()

    def _cuts(self) -> Tensor:
        cuts = torch.tensor(self.knots, dtype=torch.float64, device=CPU)
        return cast(cuts, self.log_rates.dtype, self.log_rates.device)

    def _log_hazards_of_whole_pieces(self, log_rates: Tensor) -> Tensor:
        """[..., k]: log(rate * width), for all pieces but the last."""
        widths = pad(self._cuts(), (1, 0)).diff()
        return log_rates.narrow(-1, 0, len(self.knots)) + widths.log()

    def _log_cumulative_hazard(self, log_t: Tensor) -> Tensor:
        def total(log_rates: Tensor, log_t: Tensor) -> Tensor:
            return (log_rates + log_exposures(self._cuts().log(), log_t)).logsumexp(-1)

        return in_parts(total, self.log_rates, log_t)

    def log_tails_at(self, log_t: Tensor) -> tuple[Tensor, Tensor]:
        return HAZARDS.tails(self._log_cumulative_hazard(log_t))

    def level_at(self, link: Link, log_t: Tensor) -> Tensor:
        if link.code == HAZARDS.code:
            return self._log_cumulative_hazard(log_t)
        return super().level_at(link, log_t)

    def log_hazard_at(self, log_t: Tensor) -> Tensor:
        return in_parts(self._log_rate_at, self.log_rates, log_t)

    def _log_rate_at(self, log_rates: Tensor, log_t: Tensor) -> Tensor:
        piece = (log_t.unsqueeze(-1) > self._cuts().log()).sum(-1, keepdim=True)
        is_own = piece == torch.arange(len(self.knots) + 1, device=piece.device)
        return log_rates.where(is_own, 0.0).sum(-1)

    def log_density_at(self, log_t: Tensor) -> Tensor:
        return self.log_hazard_at(log_t) + self.log_tails_at(log_t)[1]

    def log_time_of(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        return in_parts(self._log_time_at, self.log_rates, HAZARDS.level(log_cdf, log_survival))

    def _log_time_at(self, log_rates: Tensor, level: Tensor) -> Tensor:
        """The start of the piece in which the hazard is spent, plus what is left over its rate."""
        level = level.unsqueeze(-1)
        at_cuts = self._log_hazards_of_whole_pieces(log_rates).logcumsumexp(-1)
        at_starts = pad(at_cuts, (1, 0), value=-math.inf)
        is_own = (level > at_starts) & (level <= pad(at_cuts, (0, 1), value=math.inf))
        share_left = -torch.expm1((at_starts - level).where(is_own, -1.0))
        log_wait = level + share_left.log() - log_rates
        log_times = torch.logaddexp(pad(self._cuts().log(), (1, 0), value=-math.inf), log_wait)
        return log_times.where(is_own, -math.inf).amax(-1)

    def log_probability_between(self, left: Tensor, right: Tensor) -> Tensor:
        """S(left) (1 - exp(-the hazard in between)), which is exact however narrow the interval."""
        has_left = left > 0
        is_bounded = (left < right) & (right < math.inf)
        log_left = left.where(has_left, 1.0).log()
        alive = self.log_tails_at(log_left)[1].where(has_left, 0.0)

        cuts = self._cuts()
        starts = torch.maximum(left.where(is_bounded, 0.0).unsqueeze(-1), pad(cuts, (1, 0)))
        ends = torch.minimum(
            right.where(is_bounded, 1.0).unsqueeze(-1), pad(cuts, (0, 1), value=math.inf)
        )
        overlaps = ends > starts
        log_widths = (ends - starts).where(overlaps, 1.0).log().where(overlaps, -math.inf)
        fails = HAZARDS.log_cdf((self.log_rates + log_widths).logsumexp(-1))
        event = torch.where(
            left == right, self.log_hazard_at(log_left), fails.where(is_bounded, 0.0)
        )
        return (alive + event).where(right > 0, -math.inf)

    def to(self, dtype: torch.dtype, device: torch.device) -> Self:
        other = copy.copy(self)
        other.log_rates = cast(self.log_rates, dtype, device)
        return other
