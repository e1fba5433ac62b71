"""Models by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import nn

from torchic.distributions import PiecewiseExponential
from torchic.distributions.registry import FURTHER, family_names, find_family
from torchic.errors import check_choice
from torchic.kernels.parametric import LINK_CODES
from torchic.models.competing_risks import CompetingRisks
from torchic.models.illness_death import IllnessDeath
from torchic.models.incidence import CumulativeIncidence
from torchic.models.pairwise import PairwiseCox
from torchic.models.parametric import Parametric
from torchic.models.semiparametric import NPMLE, SemiParametric

Factory = Callable[..., nn.Module]

_registered: dict[str, Factory] = {}


def _built_in() -> dict[str, partial[Any]]:
    return {
        "npmle": partial(NPMLE),
        "semiparametric_ph": partial(SemiParametric, link="ph"),
        "semiparametric_po": partial(SemiParametric, link="po"),
        "pairwise_cox": partial(PairwiseCox),
        "cumulative_incidence": partial(CumulativeIncidence),
        "competing_risks": partial(CompetingRisks),
        "illness_death": partial(IllnessDeath),
        **{
            f"{dist}_{link}": partial(Parametric, dist=dist, link=link)
            for dist in family_names()
            for link in LINK_CODES
            if link != "aft" or find_family(dist) is not PiecewiseExponential
        },
    }


def _is_taken(name: str) -> bool:
    """A plugin may take the names of the ``FURTHER`` families' models, as it always could."""
    return name in _built_in() and name.rpartition("_")[0] not in FURTHER


def register_model(name: str, factory: Factory | None = None) -> Any:
    """Add a class or function that builds a model. Without ``factory``, returns a decorator."""
    if not isinstance(name, str) or not name or _is_taken(name):
        raise ValueError(f"A model needs a name that the zoo does not have; got {name!r}.")
    if factory is None:
        return lambda decorated: register_model(name, decorated)
    if not callable(factory):
        raise TypeError("A model is registered as a class or function that builds it.")
    _registered[name] = factory
    return factory


def list_models() -> list[str]:
    """The names that ``create_model`` takes, plugins included."""
    return sorted(_built_in() | _registered)


def create_model(name: str, **kwargs: Any) -> Any:
    """A new, unfitted model.

    >>> create_model("weibull_aft", n_features=2)
    Parametric(n_features=2, dist='weibull', link='aft', n_strata=1)
    """
    check_choice("name", name, list_models())
    if name in _registered:
        return _registered[name](**kwargs)
    factory = _built_in()[name]
    for option, value in factory.keywords.items():
        if kwargs.get(option, value) != value:
            raise ValueError(f"The name {name!r} sets {option}={value!r}; got {kwargs[option]!r}.")
    return factory(**kwargs)
