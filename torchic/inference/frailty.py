"""What a fit with a shared frailty says of its clusters."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchic.models import Parametric
from torchic.rows import Rows
from torchic.solvers.flexible.clusters import FrailtyLikelihood
from torchic.solvers.flexible.curves import PROPORTIONAL
from torchic.solvers.flexible.families import STRAIGHT, Rigid
from torchic.solvers.flexible.frailties import VARIANCE, GammaFrailty
from torchic.solvers.flexible.scales import Scale
from torchic.solvers.smooth.jets import Jet


def variance(model: Parametric) -> float:
    """Exactly 0 where the maximum is on that boundary."""
    if VARIANCE in model.layout.places and model.infinite_parameters()[-1]:
        return 0.0
    return float(model.as_parameters(model.x_mean)[VARIANCE].detach().exp())


@torch.no_grad()
def posterior(model: Parametric, rows: Rows, shares: Sequence[float]) -> Tensor:
    """[1 + len(shares), clusters]: the mean of each one's effect, then those quantiles of it."""
    likelihood = FrailtyLikelihood(model.form, rows)
    return likelihood.posterior(model.as_parameters(rows.left), shares)[:, 0]


@torch.no_grad()
def shortfall(model: Parametric, rows: Rows) -> float:
    """How far a finer rule would move the fit's log-likelihood, where the finest has failed."""
    likelihood = FrailtyLikelihood(model.form, rows)
    return float(likelihood.shortfall(model.as_parameters(rows.left)))


def kendall_tau(model: Parametric) -> float | None:
    """Between the times of two members of a cluster, given their covariates.

    It is None where it is not one number: with a cure, or where an accelerated time's spread
    differs between subjects or over time.
    """
    form = model.form
    if form.has_cure:
        return None
    spread = variance(model)
    if isinstance(form.frailty, GammaFrailty):
        return spread / (spread + 2)
    if form.link != "aft":
        return _normal_tau(PROPORTIONAL[form.link][0], spread)
    family = form.family
    is_straight = isinstance(family, Rigid) and family.members in STRAIGHT
    if not isinstance(family, Rigid) or not is_straight or form.n_ancillary or form.n_strata > 1:
        return None
    parameters = model.as_parameters(model.x_mean)
    units = family.step_units("aft", {name: parameters[name].detach() for name in family.names})
    return _normal_tau(STRAIGHT[family.members], spread / float(units.get("eta", 1.0)) ** 2)


def _normal_tau(scale: Scale, spread: float) -> float:
    """E (2 p(d) - 1)^2 over the difference d of two clusters' effects, which has the variance
    2 ``spread``. p(d) = E G(level + d) is the chance that a member of the first is the earlier."""
    step = 0.2
    grid = step * np.arange(-200, 201)
    differences = math.sqrt(2 * spread) * grid / 5
    levels = torch.from_numpy(grid)
    masses = scale.log_density(Jet(levels)).value.softmax(0)
    shifted = levels + torch.from_numpy(differences).unsqueeze(1)
    chance = (scale.log_cdf(Jet(shifted)).value.exp() @ masses).numpy()
    return float(special.softmax(-0.5 * (grid / 5) ** 2) @ (2 * chance - 1) ** 2)
