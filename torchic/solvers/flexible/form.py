"""The pieces of a parametric regression, put together: a family, a link, and further predictors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from torch import Tensor

from torchic.distributions import Cured, Lifetime
from torchic.distributions.along_paths import AlongPaths
from torchic.distributions.linked import linked
from torchic.paths import Paths
from torchic.rows import Subjects
from torchic.solvers.flexible import marginals
from torchic.solvers.flexible.baselines import Baseline
from torchic.solvers.flexible.curves import Curve, Linked, Mixture
from torchic.solvers.flexible.exposure import Exposed
from torchic.solvers.flexible.families import Family, Knotted, Rigid
from torchic.solvers.flexible.frailties import VARIANCE, Frailty
from torchic.solvers.smooth.jets import Jet
from torchic.solvers.smooth.parameters import Layout, Parameters


@dataclass(frozen=True)
class Form:
    """All of a parametric regression but its parameters' values.

    The columns of x are those of "eta", then those of "ancillary", which adds to the family's
    shape, then those of "cure", which adds to "logit_cure". Without a cure, ``n_cure`` is None.
    """

    family: Family
    link: str
    n_eta: int = 0
    n_ancillary: int = 0
    n_cure: int | None = None
    fixed: Mapping[str, float] = field(default_factory=dict)
    n_strata: int = 1
    frailty: Frailty | None = None

    @property
    def has_cure(self) -> bool:
        return self.n_cure is not None

    @property
    def may_be_infinite(self) -> tuple[str, ...]:
        """The parameters whose maximum can be infinite: a rate, a share or a variance can be 0."""
        return *self.family.may_be_infinite, *self.shared, *(("cure",) if self.has_cure else ())

    @property
    def shared(self) -> tuple[str, ...]:
        """The parameters of all strata, fixed or not."""
        return ("logit_cure",) * self.has_cure + (VARIANCE,) * (self.frailty is not None)

    @cached_property
    def layout(self) -> Layout:
        widths = {"eta": self.n_eta, "ancillary": self.n_ancillary, "cure": self.n_cure or 0}
        return Layout(
            predictors={name: width for name, width in widths.items() if width or name == "eta"},
            baseline=tuple(name for name in self.family.names if name not in self.fixed),
            shared=tuple(name for name in self.shared if name not in self.fixed),
            fixed=self.fixed,
            n_strata=self.n_strata,
            across_strata=("cure",),
        )

    @property
    def baseline_variables(self) -> list[tuple[str, ...]]:
        """The family's values, each as the names of what it is the sum of."""
        names = list(self.family.names)
        shape = self.family.shape
        if self.n_ancillary and shape is not None and shape not in names:
            names.append(shape)
        has_predictor = [name == shape and self.n_ancillary > 0 for name in names]
        return [
            (n, "ancillary") if has else (n,) for n, has in zip(names, has_predictor, strict=True)
        ]

    @property
    def variables(self) -> list[tuple[str, ...]]:
        """All that a subject's distribution depends on: eta, those, and the ``shared``."""
        cure = [("logit_cure", "cure")] if self.has_cure else []
        frailty = [] if self.frailty is None else [(VARIANCE,)]
        return [("eta",), *self.baseline_variables, *cure, *frailty]

    @property
    def absorbs_shifts(self) -> bool:
        """Whether the model is known to be the same about any centre of eta."""
        return self.family.absorbs_shifts(self.link) and not set(self.fixed) - {
            self.family.shape,
            *self.shared,
        }

    def in_words(self) -> dict[str, str]:
        """Its further pieces, as lines of a summary's heading."""
        lines = {}
        if isinstance(self.family, Knotted):
            lines["knots"] = ", ".join(f"{knot:g}" for knot in self.family.knots) or "none"
        if self.fixed:
            lines["fixed"] = ", ".join(f"{name} = {value:g}" for name, value in self.fixed.items())
        if self.n_ancillary:
            shape = self.family.shape
            lines["ancillary"] = (
                f"adds to {shape if shape in self.family.names else 'the slope in log time'}"
            )
        if self.has_cure:
            lines["cure"] = "adds to the log odds of a cure; the link is that of the uncured"
        return lines

    # Simpler forms.

    @property
    def is_plain(self) -> bool:
        """Whether it is a rigid family on positive times, with nothing added or fixed."""
        is_rigid = isinstance(self.family, Rigid) and not self.family.on_real_line
        return is_rigid and not (self.n_ancillary or self.shared or self.fixed)

    def plain(self) -> "Form | None":
        """The plain form that is nested in this one, if there is one."""
        form = replace(self, n_ancillary=0, n_cure=None, frailty=None)
        if isinstance(self.family, Knotted):
            form = replace(form, family=self.family.nested(self.link, False)[0])
        return form if form.is_plain else None

    def nested(self) -> list["Form"]:
        """The forms with one piece less."""
        forms = []
        if not set(self.fixed) & set(self.family.names):
            families = self.family.nested(self.link, self.n_ancillary > 0)
            forms += [replace(self, family=family) for family in families]
        if self.n_ancillary:
            forms.append(replace(self, n_ancillary=0))
        if self.n_cure:
            forms.append(replace(self, n_cure=0))
        if self.has_cure and "logit_cure" not in self.fixed:
            forms.append(replace(self, n_cure=None))
        if self.frailty is not None and VARIANCE not in self.fixed:
            forms.append(replace(self, frailty=None))
        return forms

    def without_covariates(self) -> "Form":
        return replace(self, n_eta=0, n_ancillary=0, n_cure=0 if self.has_cure else None)

    def with_knots(self, knots: tuple[float, ...]) -> "Form":
        assert isinstance(self.family, Knotted)
        return replace(self, family=type(self.family)(knots))

    # In jets, for a fit.

    def baseline(self, parameters: Parameters, subjects: Subjects) -> Baseline:
        values = [parameters.linear(subjects, *names) for names in self.baseline_variables]
        return self.family.baseline(self.link, values)

    def curve(self, parameters: Parameters, subjects: Subjects, shift: Jet | None = None) -> Curve:
        """``shift`` adds to eta, as an unseen effect does."""
        each = subjects.by_episode
        eta = parameters.linear(each, "eta")
        if each.offset is not None:
            eta = eta + each.offset
        curve: Curve
        if subjects.paths is None:
            eta = eta if shift is None else eta + shift
            baseline = self.baseline(parameters, subjects)
            curve = Linked(baseline, self.link, eta, self.family.on_real_line)
        else:
            baseline = self.baseline(parameters, subjects if self.link == "aft" else each)
            curve = Exposed(baseline, self.link, subjects.paths, eta, shift)
        if not self.has_cure:
            return curve
        return Mixture(curve, parameters.linear(subjects, "logit_cure", "cure"))

    # As a distribution, for a prediction.

    def distribution(self, values: Sequence[Tensor]) -> Lifetime:
        """From the ``variables``, which broadcast, with the offset in eta."""
        eta, *rest = values
        own = rest[: len(self.baseline_variables)]
        distribution = linked(self._baseline_distribution(own, rest), self.link, eta)
        return self._mixed(distribution, rest)

    def distribution_along(self, paths: Paths, values: Sequence[Tensor]) -> Lifetime:
        """From each episode's ``variables`` [e or 1, T], of which only eta may change."""
        eta, *rest = values
        by_subject = [value if len(value) == 1 else value[paths.first] for value in rest]
        size = len(self.baseline_variables)
        baseline = self._baseline_distribution(by_subject[:size], by_subject)
        by_episode = self.family.distribution(self.link, rest[:size])
        distribution = AlongPaths(paths, self.link, eta, baseline, by_episode)
        return self._mixed(distribution, by_subject)

    def _baseline_distribution(self, own: Sequence[Tensor], rest: Sequence[Tensor]) -> Lifetime:
        """Under "aft" a frailty stretches the baseline's own time, so it is averaged out here."""
        if self.frailty is None or self.link != "aft":
            return self.family.distribution(self.link, own)
        return marginals.NormalTimes(partial(self.family.distribution, "aft"), own, rest[-1])

    def _mixed(self, distribution: Lifetime, rest: Sequence[Tensor]) -> Lifetime:
        """Over any other frailty, and with the cured. ``rest`` is the variables after eta."""
        if self.frailty is not None and self.link != "aft":
            distribution = marginals.proportional(self.frailty, distribution, self.link, rest[-1])
        if self.has_cure:
            return Cured.from_logit(distribution, rest[len(self.baseline_variables)])
        return distribution
