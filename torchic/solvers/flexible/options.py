"""From a parametric model's arguments to its ``Form``. All that cannot be built is refused here."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from torchic import limits
from torchic.distributions import Lifetime, PiecewiseExponential, Spline
from torchic.distributions.knots import FEWER, checked_knots
from torchic.errors import DataError, check_choice, check_count, listing
from torchic.rows import Names, Subjects
from torchic.solvers.flexible.families import Family, Knotted, Pieces, Rigid, Splines
from torchic.solvers.flexible.form import Form
from torchic.solvers.flexible.frailties import FRAILTIES, Frailty, GammaFrailty
from torchic.tensors import has_values

KNOTTED: dict[type[Lifetime], type[Knotted]] = {Spline: Splines, PiecewiseExponential: Pieces}
DEFAULT_KNOTS = 2


def plain_knots(members: type[Lifetime], knots: Any) -> int | list[float] | None:
    """The argument ``knots``, checked: a number of knots, their times, or None for the default."""
    if knots is None:
        return None
    if members not in KNOTTED:
        raise ValueError("knots is only for dist='spline' and dist='piecewise_exponential'.")
    most = limits.INNER_SPLINE_KNOTS if members is Spline else limits.KNOTS
    if isinstance(knots, Integral):
        check_count("knots", knots, 0)
        limits.check("knots", int(knots), most, FEWER)
        return int(knots)
    outer = KNOTTED[members].outer_knots
    return list(checked_knots(knots, outer, most=most + outer))


def plain_fixed(fixed: Any) -> dict[str, float]:
    """The argument ``fixed``, checked for its types."""
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping):
        raise ValueError(f"fixed must be a dict, such as {{'log_shape': 0.7}}; got {fixed!r}.")
    for name, value in fixed.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(f"fixed[{name!r}] must be a finite number; got {value!r}.")
    return {name: float(value) for name, value in fixed.items()}


def family_of(members: type[Lifetime], knots: int | list[float] | None) -> Family:
    """Knots that are only counted stand about the time 1, until data place them."""
    if members not in KNOTTED:
        return Rigid(members)
    kind = KNOTTED[members]
    if isinstance(knots, list):
        return kind(tuple(knots))
    size = (DEFAULT_KNOTS if knots is None else knots) + kind.outer_knots
    return kind(tuple(np.exp(np.linspace(-1, 1, size)).tolist()))


def frailty_of(name: Any) -> Frailty | None:
    if name is None:
        return None
    check_choice("frailty", name, FRAILTIES)
    return FRAILTIES[name]


def check_link(family: Family, link: str) -> None:
    if isinstance(family, Pieces) and link == "aft":
        raise ValueError(
            "dist='piecewise_exponential' cannot have link='aft': its cuts would move with the "
            "coefficients, and leave the likelihood without derivatives. Use 'ph', or a spline."
        )


def check_episodes(form: Form, subjects: Subjects, names: Names) -> None:
    """Only eta can change from episode to episode, and only on positive times."""
    paths = subjects.paths
    if paths is None:
        return
    if form.family.on_real_line:
        raise DataError(
            f"Episodes need a baseline on positive times, and the {form.family.label} one is on "
            "the real line."
        )
    further = paths.x[:, form.n_eta :]
    if further.shape[1] and has_values(further):
        changes = (further != further[paths.first][paths.subject]).any(1)
        problem = "A covariate of ancillary or cure changes from episode to episode"
        mend = "Only those of the main formula may; use its first value throughout."
        replace(names, unit="subject", owners=paths.subject).refuse(changes, problem, mend)


def check_form(form: Form) -> None:
    family = form.family
    check_link(family, form.link)
    if isinstance(form.frailty, GammaFrailty) and form.link != "ph":
        raise ValueError(
            f"frailty='gamma' multiplies the hazard, so it needs link='ph'; got {form.link!r}. "
            "frailty='normal' suits any link."
        )
    if form.n_ancillary and family.shape is None:
        raise ValueError(
            f"ancillary needs a log_shape or a log_sigma to add to, and the {family.label} "
            "baseline has neither. Use a Weibull or a spline, or strata."
        )
    names = [*family.names, *form.shared]
    if unknown := [name for name in form.fixed if name not in names]:
        raise ValueError(
            f"fixed names {listing(unknown)}, but the {family.label} baseline has the parameters "
            f"{listing(names, 20)}."
        )
