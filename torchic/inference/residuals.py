"""Farrington's residuals for interval-censored rows.

Under the model, the cumulative hazard at a row's event time is a unit exponential, known to lie
between its values a and b at the row's ends.
"""

import math

import torch
from torch import Tensor

from torchic.models import SurvivalModel
from torchic.rows import Rows

KINDS = ("cox_snell_interval", "cox_snell", "martingale", "deviance")


def residuals(model: SurvivalModel, rows: Rows, kind: str) -> Tensor:
    """[n, 2] for "cox_snell_interval", else [n, 1]."""
    curves = model.curves(rows.subjects)
    below, above = curves.end_tails(rows.left[:, None], rows.right[:, None])
    a, b = -below[1] + 0.0, -above[1] + 0.0
    if rows.entry is not None:
        spent = -curves.log_tails(rows.entry[:, None])[1]
        a, b = (a - spent).clamp(min=0), (b - spent).clamp(min=0)
    mend = "It lies before or beyond all of the baseline's mass, so it has no residual."
    rows.names.refuse((a == math.inf)[:, 0], "The fit gives no probability to the interval", mend)
    if kind == "cox_snell_interval":
        return torch.cat([a, b], 1)
    width = _width(a, b)
    mean = _conditional_mean(a, width)
    if kind != "deviance":
        return mean if kind == "cox_snell" else 1 - mean
    # What the row's log-likelihood would gain if it could scale its hazard freely.
    ratio = (width / a).clamp(max=1e300)
    gain = a - torch.log1p(ratio) / ratio - (a + width).log() - (-torch.expm1(-width) / width).log()
    gain = gain.where(b < math.inf, a)
    return (1 - mean).sign() * (2 * gain.clamp(min=0)).sqrt()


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
