"""Farrington's residuals for interval-censored rows.

Under the model, the cumulative hazard at a row's event time is a unit exponential, known to lie
between its values a and b at the row's ends.
"""

import math

import torch
from torch import Tensor

from torchic.kernels.links import log1mexp
from torchic.models import SurvivalModel
from torchic.rows import Rows
from torchic.windows import refuse_uncertain_origins

KINDS = ("cox_snell_interval", "cox_snell", "martingale", "deviance")


def residuals(model: SurvivalModel, rows: Rows, kind: str) -> Tensor:
    """[n, 2] for "cox_snell_interval", else [n, 1]."""
    refuse_uncertain_origins(rows, "A residual")
    a, b = _hazards_at_ends(model, rows)
    if kind == "cox_snell_interval":
        return torch.cat([a, b], 1)
    cox_snell = _conditional_mean(a, _width(a, b))
    if kind == "cox_snell":
        return cox_snell
    martingale = 1 - cox_snell
    if kind == "martingale":
        return martingale
    return martingale.sign() * (2 * _possible_gain(a, b).clamp(min=0)).sqrt()


def _hazards_at_ends(model: SurvivalModel, rows: Rows) -> tuple[Tensor, Tensor]:
    """a and b, [n, 1] each: the cumulative hazard from a row's entry to its two ends."""
    curves = model.curves_from(rows.subjects, rows.entry)
    below, above = curves.end_tails(rows.left[:, None], rows.right[:, None])
    a = 0.0 - below[1]
    b = 0.0 - above[1]
    limit = None
    if rows.truncation is not None:
        _, (_, log_survival_at_limit) = curves.end_tails(
            rows.left[:, None], rows.truncation[:, None]
        )
        limit = -log_survival_at_limit
    if rows.entry is not None:
        _, log_survival_at_entry = curves.log_tails(rows.entry[:, None])
        log_survival_at_entry = log_survival_at_entry.nan_to_num(neginf=0)  # if never seen again
        a = (a + log_survival_at_entry).clamp(min=0)
        b = (b + log_survival_at_entry).clamp(min=0)
        limit = None if limit is None else limit + log_survival_at_entry
    if limit is not None:
        a = _given_before(a, limit)
        b = _given_before(b, limit)
    mend = "It lies before or beyond all of the baseline's mass, so it has no residual."
    rows.names.refuse((a == math.inf)[:, 0], "The fit gives no probability to the interval", mend)
    return a, b


def _possible_gain(a: Tensor, b: Tensor) -> Tensor:
    """What log(exp(-a) - exp(-b)) would gain if the row could scale its hazard freely."""
    width = _width(a, b)
    ratio = (width / a).clamp(max=1e300)
    log_mean_density = (-torch.expm1(-width) / width).log()
    gain = a - torch.log1p(ratio) / ratio - (a + width).log() - log_mean_density
    return gain.where(b < math.inf, a)


def _given_before(hazard: Tensor, limit: Tensor) -> Tensor:
    """The cumulative hazard given an event before it reaches ``limit``.

    Survival is then (exp(-hazard) - exp(-limit)) / (1 - exp(-limit)).
    """
    given = hazard - log1mexp(hazard - limit) + log1mexp(-limit)
    return given.clamp(min=0).where(hazard < limit, math.inf)


def martingale_variances(intervals: Tensor) -> Tensor:
    """Unbiased estimates [n] of the martingale residuals' variances, from (a, b) [n, 2].

    That residual is the row's score for a log multiple of its hazard, so its variance is estimated
    by the observed information: the exponential's conditional mean less its conditional variance.
    Unlike the squared residual, this does not collapse where events are rare.
    """
    a, b = intervals.unbind(1)
    width = _width(a, b)
    variance = 1 - (width / 2 / torch.sinh(width / 2)).square()
    return (_conditional_mean(a, width) - variance).clamp(min=0)


def _width(a: Tensor, b: Tensor) -> Tensor:
    return (b - a).clamp(1e-300, 1e300)


def _conditional_mean(a: Tensor, width: Tensor) -> Tensor:
    """Of a unit exponential, given that it lies between a and a + width."""
    return a + torch.where(width < 1e-5, width / 2, 1 - width / torch.expm1(width))
