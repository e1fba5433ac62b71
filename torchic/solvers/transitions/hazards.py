"""A hazard for each of several transitions. Each is a parametric regression under its own name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

from torch import Tensor

from torchic.rows import Subjects
from torchic.solvers.flexible.curves import LevelCurve
from torchic.solvers.flexible.families import Family, Knotted
from torchic.solvers.flexible.form import Form
from torchic.solvers.flexible.scales import EXTREME_VALUE
from torchic.solvers.smooth.jets import Jet, logaddexp
from torchic.solvers.smooth.parameters import Layout, Parameters

# The log slope of a spline that does not rise, as it may fail to on the way to a maximum.
NO_SLOPE = -700.0


def named(transition: str, name: str) -> str:
    """Such as "illness: log_scale"."""
    return f"{transition}: {name}"


@dataclass(frozen=True)
class OwnParameters(Parameters):
    """All the parameters, with those of one ``transition`` under the names that its form uses."""

    transition: str = field(default="", kw_only=True)
    whole: Parameters = field(kw_only=True)

    def __getitem__(self, name: str) -> Tensor:
        return self.whole[named(self.transition, name)]

    def linear(self, subjects: Subjects, *names: str) -> Jet:
        return self.whole.linear(subjects, *(named(self.transition, name) for name in names))


def own_parameters(parameters: Parameters, transition: str) -> OwnParameters:
    return OwnParameters(
        parameters.layout,
        parameters.vector,
        parameters.centre,
        parameters.derivatives,
        transition=transition,
        whole=parameters,
    )


@dataclass(frozen=True)
class Hazards:
    """The ``forms`` by transition, whose columns stand side by side in x.

    An offset is [n] for all the transitions, or [n, K] with a column for each.
    """

    forms: Mapping[str, Form]

    @cached_property
    def layout(self) -> Layout:
        forms = self.forms.items()
        return Layout(
            predictors={named(name, "eta"): form.n_eta for name, form in forms},
            baseline=tuple(named(name, own) for name, form in forms for own in form.family.names),
            n_strata=next(iter(self.forms.values())).n_strata,
        )

    @property
    def may_be_infinite(self) -> tuple[str, ...]:
        forms = self.forms.items()
        return tuple(named(name, own) for name, form in forms for own in form.may_be_infinite)

    @property
    def knots(self) -> dict[str, tuple[float, ...]]:
        """Empty for a family without any."""
        families = {name: form.family for name, form in self.forms.items()}
        return {name: f.knots for name, f in families.items() if isinstance(f, Knotted)}

    def kinks(self, like: Tensor) -> Tensor | None:
        """The times at which some hazard is not smooth."""
        times = sorted({knot for knots in self.knots.values() for knot in knots})
        return like.new_tensor(times) if times else None

    def with_families(self, families: Mapping[str, Family]) -> "Hazards":
        return Hazards({k: replace(form, family=families[k]) for k, form in self.forms.items()})

    def own_offset(self, transition: str, subjects: Subjects) -> Tensor | None:
        """[n]."""
        if subjects.offset is None or subjects.offset.ndim == 1:
            return subjects.offset
        return subjects.offset.select(1, list(self.forms).index(transition))

    def curves(self, parameters: Parameters, subjects: Subjects) -> list[LevelCurve]:
        """For each transition, the curve that its hazard would give if it acted alone."""
        curves = []
        for name, form in self.forms.items():
            own_subjects = replace(subjects, offset=self.own_offset(name, subjects))
            curve = form.curve(own_parameters(parameters, name), own_subjects)
            assert isinstance(curve, LevelCurve)
            curves.append(curve)
        return curves


class Reading(NamedTuple):
    """A hazard at some times."""

    log_hazard: Jet
    log_survival: Jet  # minus the cumulative hazard

    @classmethod
    def of(cls, curve: LevelCurve, t: Tensor) -> "Reading":
        level = curve.level(t)
        log_slope = curve.log_slope(t)
        log_slope = replace(log_slope, value=log_slope.value.nan_to_num(NO_SLOPE))
        return cls(level + log_slope, EXTREME_VALUE.log_survival(level))


class AnyEvent(LevelCurve):
    """The curve of the first event, whose cumulative hazard is the sum of the ``parts``'."""

    scale = EXTREME_VALUE

    def __init__(self, parts: Sequence[LevelCurve]) -> None:
        self.parts = parts

    def level(self, t: Tensor) -> Jet:
        return reduce(logaddexp, [part.level(t) for part in self.parts])

    def log_survival(self, t: Tensor) -> Jet:
        return reduce(add, [part.log_survival(t) for part in self.parts])

    def log_density(self, t: Tensor) -> Jet:
        log_hazard = reduce(logaddexp, [Reading.of(part, t).log_hazard for part in self.parts])
        return log_hazard + self.log_survival(t)

    def log_density_of(self, k: int, t: Tensor) -> Jet:
        """log(h_k(t) S(t)): the density of a first event that is of kind k."""
        others = [part.log_survival(t) for j, part in enumerate(self.parts) if j != k]
        own = Reading.of(self.parts[k], t)
        return reduce(add, others, own.log_hazard + own.log_survival)
