"""The distributions that ``dist=`` can name."""

from typing import Any

from torch.distributions import constraints

from torchic import distributions
from torchic.distributions import Lifetime
from torchic.distributions.plugins import load_plugins
from torchic.errors import check_choice

BUILT_IN: dict[str, type[Lifetime]] = {
    "exponential": distributions.Exponential,
    "weibull": distributions.Weibull,
    "gamma": distributions.Gamma,
    "lognormal": distributions.LogNormal,
    "loglogistic": distributions.LogLogistic,
    "generalized_gamma": distributions.GeneralizedGamma,
}
# A plugin may take one of these names, as it could before they were built in.
FURTHER: dict[str, type[Lifetime]] = {
    "spline": distributions.Spline,
    "piecewise_exponential": distributions.PiecewiseExponential,
    "normal": distributions.Normal,
    "logistic": distributions.Logistic,
}
_families = BUILT_IN | FURTHER


def register_distribution(name: str, family: type[Lifetime] | None = None) -> Any:
    """Add a ``Lifetime`` subclass as ``dist=name``, and as "<name>_<link>" to the zoo.

    Without ``family``, returns a class decorator. The six of ``BUILT_IN`` cannot be taken.
    """
    if not isinstance(name, str) or not name or name in BUILT_IN:
        raise ValueError(f"A distribution needs a name that no built-in one has; got {name!r}.")
    if family is None:
        return lambda decorated: register_distribution(name, decorated)
    if not (isinstance(family, type) and issubclass(family, Lifetime)):
        raise TypeError("A distribution is a subclass of torchic.distributions.Lifetime.")
    rules = family.arg_constraints.values()
    if not rules or any(rule not in (constraints.positive, constraints.real) for rule in rules):
        raise TypeError("arg_constraints must map each parameter to constraints.positive or .real.")
    for either in (("log_prob", "log_density_at"), ("log_survival", "log_tails_at")):
        if all(getattr(family, method) is getattr(Lifetime, method) for method in either):
            raise TypeError(f"{family.__name__} must define {either[0]}.")
    _families[name] = family
    return family


def family_names() -> list[str]:
    load_plugins()
    return list(_families)


def find_family(name: str) -> type[Lifetime]:
    if not isinstance(name, str) or name not in _families:
        check_choice("dist", name, family_names())
    return _families[name]
