"""The baselines that ``dist=`` can name, each as a fit needs it and as a prediction does."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchic import distributions
from torchic.devices import CPU, cast_like
from torchic.distributions import Lifetime
from torchic.distributions.natural_spline import NaturalSpline
from torchic.rows import Rows
from torchic.solvers.flexible import baselines
from torchic.solvers.flexible.baselines import Baseline
from torchic.solvers.flexible.gamma import LogGamma
from torchic.solvers.flexible.scales import EXTREME_VALUE, LOGISTIC, NORMAL, Scale
from torchic.solvers.parametric.family import absorbs_shifts, kernel_code, to_family
from torchic.solvers.parametric.starts import (
    TimeScale,
    built_in_starts,
    embedded,
    nested_families,
    thinned,
)
from torchic.solvers.smooth.jets import Jet

# A spline that is held level keeps this slope, so that not even rounding makes it fall.
LEAST_SLOPE = 1e-9


class Family:
    """Baselines with the parameters ``names``, which are all unconstrained.

    Where methods take ``values``, those are the parameters in that order.
    """

    label: str  # in messages
    names: tuple[str, ...]
    shape: str | None = None  # what an ancillary predictor adds to, perhaps a further value
    on_real_line = False
    may_be_infinite: tuple[str, ...] = ()

    def baseline(self, link: str, values: Sequence[Jet]) -> Baseline:
        """For a fit."""
        raise NotImplementedError

    def distribution(self, link: str, values: Sequence[Tensor]) -> Lifetime:
        """For a prediction."""
        raise NotImplementedError

    def start(self, link: str, rows: Rows) -> dict[str, float]:
        """A guess from the rows' times alone; none if the family's parameters have no meaning."""
        raise NotImplementedError

    def nested(self, link: str, has_ancillary: bool) -> tuple["Family", ...]:
        """The families that this one holds as special cases."""
        return ()

    def embedded(self, inner: "Family", values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The parameters [1, S] of a member of one of those, as this family's."""
        raise NotImplementedError

    def step_units(self, link: str, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """What counts as a large change, where it is not 1, in a parameter or in "eta"."""
        return {}

    def absorbs_shifts(self, link: str) -> bool:
        """Whether adding a constant to eta is known to keep the baseline in the family."""
        return True


# The families whose level is (x - location) * shape on some scale.
STRAIGHT: dict[type[Lifetime], Scale] = {
    distributions.Exponential: EXTREME_VALUE,
    distributions.Weibull: EXTREME_VALUE,
    distributions.LogLogistic: LOGISTIC,
    distributions.LogNormal: NORMAL,
    distributions.Logistic: LOGISTIC,
    distributions.Normal: NORMAL,
}


@dataclass
class Rigid(Family):
    """A ``Lifetime`` class with a fixed list of parameters: a built-in family, or a plugin."""

    members: type[Lifetime]

    def __post_init__(self) -> None:
        self.label = self.members.__name__
        self.names = tuple(self.members.unconstrained_names())
        self.shape = next((name for name in ("log_shape", "log_sigma") if name in self.names), None)
        self.on_real_line = self.members.on_real_line

    def baseline(self, link: str, values: Sequence[Jet]) -> Baseline:
        if self.members not in STRAIGHT:
            scale = LOGISTIC if link == "po" else EXTREME_VALUE
            is_gamma = self.members in (distributions.Gamma, distributions.GeneralizedGamma)
            if is_gamma and not all(value.is_constant for value in values):
                return LogGamma.of(scale, self.members, values)
            return baselines.AnyFamily(scale, self.members, values)
        location = values[0]
        if self.shape is None:
            log_shape = Jet(location.value.new_zeros(()))
        else:
            log_shape = values[1] if self.shape == "log_shape" else -values[1]
        return baselines.LocationScale(STRAIGHT[self.members], location, log_shape)

    def distribution(self, link: str, values: Sequence[Tensor]) -> Lifetime:
        return self.members.from_unconstrained(_stacked(values))

    def start(self, link: str, rows: Rows) -> dict[str, float]:
        if self.on_real_line:
            centre, spread = moments_on_real_line(rows, link)
            return {"mu": centre, "log_sigma": math.log(spread)}
        if kernel_code(self.members) is None:
            return {}
        guess = rows.left.new_tensor(built_in_starts(self.members, TimeScale.of(rows, link))[0])
        values = to_family(self.members, guess) @ guess
        return dict(zip(self.names, values.tolist(), strict=True))

    def nested(self, link: str, has_ancillary: bool) -> tuple[Family, ...]:
        if self.members is not distributions.GeneralizedGamma:
            return ()  # the others lose nothing by a start at their moments
        inner = nested_families(self.members)
        # The gamma's ancillary predictor moves q as well.
        return tuple(Rigid(f) for f in inner if not (has_ancillary and f is distributions.Gamma))

    def embedded(self, inner: Family, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        assert isinstance(inner, Rigid)
        own = torch.cat([values[name] for name in inner.names]).T
        in_solver = own @ to_family(inner.members, own).inverse().T
        wider = embedded(in_solver, inner.members) @ to_family(self.members, own).T
        estimates = dict(zip(self.names, wider.T.unsqueeze(1), strict=True))
        if "ancillary" in values and inner.shape == "log_shape":
            estimates["ancillary"] = -values["ancillary"]
        return estimates

    def step_units(self, link: str, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """sigma, for what lies on the scale of x."""
        if self.shape is None or self.members not in (*STRAIGHT, distributions.GeneralizedGamma):
            return {}
        log_sigma = values[self.shape] if self.shape == "log_sigma" else -values[self.shape]
        units = {self.names[0]: log_sigma.exp()}
        if link == "aft":
            units["eta"] = log_sigma.mean(1, keepdim=True).exp()
        return units

    def absorbs_shifts(self, link: str) -> bool:
        if self.on_real_line:
            return link == "aft" or (link == "po" and self.members is distributions.Logistic)
        return absorbs_shifts(self.members, link)


@dataclass
class Knotted(Family):
    """A family with ``knots``, which are times."""

    knots: tuple[float, ...]
    outer_knots: ClassVar[int]  # how many more there are than the number that users give

    def at_rest(self, names: Sequence[str]) -> list[float]:
        """The named parameters of the curve with S(t) = exp(-t), or 1 / (1 + t)."""
        return [0.0] * len(names)

    def log_knots(self, like: Tensor) -> Tensor:
        return cast_like(torch.tensor(self.knots, dtype=torch.float64, device=CPU).log(), like)


class Splines(Knotted):
    """Royston and Parmar's, by their levels at the knots. A "tilt" adds to the slope."""

    label = "spline"
    shape = "tilt"
    outer_knots = 2

    def __init__(self, knots: tuple[float, ...]) -> None:
        super().__init__(knots)
        self.names = tuple(f"level_{j}" for j in range(len(knots)))

    def spline(self, like: Tensor) -> NaturalSpline:
        return NaturalSpline([math.log(knot) for knot in self.knots], like)

    def at_rest(self, names: Sequence[str]) -> list[float]:
        levels = dict(zip(self.names, map(math.log, self.knots), strict=True))
        return [levels[name] for name in names]

    def baseline(self, link: str, values: Sequence[Jet]) -> baselines.RoystonParmar:
        size = len(self.knots)
        tilt = values[size] if len(values) > size else None
        scale = LOGISTIC if link == "po" else EXTREME_VALUE
        return baselines.RoystonParmar(scale, self.spline(values[0].value), values[:size], tilt)

    def distribution(self, link: str, values: Sequence[Tensor]) -> Lifetime:
        """Levels that would decrease somewhere, as for a subject with an ancillary covariate beyond
        those of the fit, are tilted until they no longer do."""
        size = len(self.knots)
        levels = _stacked(values[:size])
        if len(values) > size:
            levels = levels + values[size].unsqueeze(-1) * self.log_knots(levels)
        scale = "odds" if link == "po" else "hazard"
        spline = distributions.Spline(self.knots, levels, scale, validate_args=False)
        return spline.tilted((LEAST_SLOPE - spline.spline.least_slope(spline.levels)).clamp(min=0))

    def start(self, link: str, rows: Rows) -> dict[str, float]:
        scale = TimeScale.of(rows, link)
        levels = [(math.log(knot) - scale.centre) / scale.spread for knot in self.knots]
        return dict(zip(self.names, levels, strict=True))

    def nested(self, link: str, has_ancillary: bool) -> tuple[Family, ...]:
        if has_ancillary:  # which multiplies the slope of those, and adds to this one's
            return ()
        return (Rigid(distributions.LogLogistic if link == "po" else distributions.Weibull),)

    def embedded(self, inner: Family, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        shape = values["log_shape"].exp()
        levels = [(math.log(knot) - values["log_scale"]) * shape for knot in self.knots]
        return dict(zip(self.names, levels, strict=True))

    def step_units(self, link: str, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Each is set by the mean slope between the outer knots."""
        rise = (values[self.names[-1]] - values[self.names[0]]).mean(1, keepdim=True)
        rise = rise.clamp(min=0.1)
        slope = rise / math.log(self.knots[-1] / self.knots[0])
        return {"eta": 1 / slope, "ancillary": slope} if link == "aft" else {"ancillary": slope}


class Pieces(Knotted):
    """The piecewise exponential, by the logs of its rates."""

    label = "piecewise exponential"
    outer_knots = 0

    def __init__(self, knots: tuple[float, ...]) -> None:
        super().__init__(knots)
        self.names = tuple(f"log_rate_{j}" for j in range(len(knots) + 1))
        self.may_be_infinite = self.names

    def baseline(self, link: str, values: Sequence[Jet]) -> Baseline:
        return baselines.Piecewise(self.log_knots(values[0].value), values)

    def distribution(self, link: str, values: Sequence[Tensor]) -> Lifetime:
        return distributions.PiecewiseExponential.from_unconstrained(_stacked(values), self.knots)

    def start(self, link: str, rows: Rows) -> dict[str, float]:
        return dict.fromkeys(self.names, -TimeScale.of(rows, link).log_mean)

    def nested(self, link: str, has_ancillary: bool) -> tuple[Family, ...]:
        return (Rigid(distributions.Exponential),)

    def embedded(self, inner: Family, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return dict.fromkeys(self.names, -values["log_scale"])

    def absorbs_shifts(self, link: str) -> bool:
        return link == "ph"

    def piece(self, j: int) -> str:
        """In words."""
        ends = (0.0, *self.knots, math.inf)
        return f"({ends[j]:g}, {ends[j + 1]:g}{']' if j < len(self.knots) else ')'}"


def _stacked(values: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*values), -1)


def moments_on_real_line(rows: Rows, link: str) -> tuple[float, float]:
    """A rough centre and spread of T at eta = 0, from the finite ends of some of the rows."""
    sample = thinned(rows, 2000)
    ends = torch.stack([sample.left, sample.right])
    if link == "aft" and sample.subjects.offset is not None:
        ends = ends - sample.subjects.offset
    weights = sample.frequencies * ends.isfinite()
    if weights.sum() == 0:
        return 0.0, 1.0
    shares = weights / weights.sum()
    ends = ends.where(weights > 0, 0.0)
    centre = float((shares * ends).sum())
    deviations = (ends - centre).where(weights > 0, 0.0)
    spread = max(
        float((shares * deviations.square()).sum()) ** 0.5, float(deviations.abs().max()) / 10
    )
    return centre, spread if spread > 0 else 1.0
