"""Opens saved fitters."""

import os
from typing import Any, BinaryIO

from torchic.distributions.registry import FURTHER, family_names, find_family
from torchic.errors import DataError
from torchic.fitters.base import Fitter
from torchic.fitters.competing_risks import CompetingRisksFitter
from torchic.fitters.illness_death import IllnessDeathFitter
from torchic.fitters.incidence import CumulativeIncidenceFitter
from torchic.fitters.pairwise import PairwiseCoxFitter
from torchic.fitters.parametric import ParametricFitter
from torchic.fitters.semiparametric import SemiParametricFitter
from torchic.fitters.stratified_weibull import StratifiedWeibullFitter
from torchic.fitters.turnbull import TurnbullFitter
from torchic.fitters.zoo import ModelFitter
from torchic.hosts import isolated
from torchic.models.zoo import list_models
from torchic.storage import archive, saving
from torchic.storage.archive import DamageError, require

_KINDS: tuple[type[Fitter], ...] = (
    CompetingRisksFitter,
    CumulativeIncidenceFitter,
    IllnessDeathFitter,
    ModelFitter,
    PairwiseCoxFitter,
    ParametricFitter,
    SemiParametricFitter,
    StratifiedWeibullFitter,
    TurnbullFitter,
)
_FITTERS = {kind.__name__: kind for kind in _KINDS}


@isolated
def load(path: str | os.PathLike[str]) -> Any:
    """The fitter that ``save`` wrote.

    Loading runs no code. Predicting does, if the fit has a formula with function calls: read
    ``formula_`` of someone else's file first.
    """
    label = repr(os.fspath(path))
    with open(path, "rb") as file:
        try:
            return _fitter_in(file)
        except saving.NotInstalledError as error:
            raise DataError(f"{label} {error}") from None
        except MemoryError:
            raise DataError(f"{label} is damaged, or too large for the memory left.") from None
        except Exception as error:  # torch, pandas and our own constructors each have their kinds
            part = f" The fault is in: {error}." if isinstance(error, DamageError) else ""
            raise DataError(
                f"{label} is not a whole torchic file: it is truncated, damaged, or of another "
                f"kind.{part}"
            ) from None


def _fitter_in(file: BinaryIO) -> Any:
    content = archive.read(file)
    version = content["torchic_format"]
    require(type(version) is int and version >= 1, "torchic_format")
    if version > saving.FORMAT:
        raise saving.NotInstalledError(
            f"has format version {version}, which is newer than this torchic reads "
            f"(up to {saving.FORMAT}). Upgrade torchic."
        )
    name = content["fitter"]
    require(isinstance(name, str), "fitter")
    if name not in _FITTERS:
        raise saving.NotInstalledError(f"holds a {name!r}, which this torchic does not have.")
    options = content["options"]
    _check_plugins(options, version)
    fitter = _FITTERS[name](**options)
    require(fitter.options().keys() == options.keys(), "options")
    return fitter.restore(content)


def _check_plugins(options: dict[str, Any], version: int) -> None:
    """A file holds the name of a family or a model, and not its code."""
    families = family_names()
    if version == 1:  # where a name such as "normal" was a plugin's, with parameters of its own
        families = [name for name in families if find_family(name) is not FURTHER.get(name)]
    for option, kind, known, register in (
        ("dist", "family", families, "register_distribution"),
        ("model", "model", list_models(), "register_model"),
    ):
        name = options.get(option)
        if isinstance(name, str) and name not in known:
            raise saving.NotInstalledError(
                f"holds a fit of the {kind} {name!r}, which is not registered. Import its plugin, "
                f"or call torchic.{register}, before loading it."
            )
