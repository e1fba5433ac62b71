"""Opens saved fitters."""

import os
from typing import Any, BinaryIO

from torchic.errors import DataError
from torchic.fitters.base import Fitter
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
    if name == ModelFitter.__name__ and options["model"] not in list_models():
        raise saving.NotInstalledError(
            f"holds a fit of the model {options['model']!r}, which is not registered. Import its "
            "plugin, or call torchic.register_model, before loading it."
        )
    fitter = _FITTERS[name](**options)
    require(fitter.options().keys() == options.keys(), "options")
    return fitter.restore(content)
