"""Opens saved fitters."""

import os
from typing import Any, BinaryIO

import torch

from torchic import models
from torchic.errors import DataError
from torchic.fitters.pairwise import PairwiseCoxFitter
from torchic.fitters.parametric import ParametricFitter
from torchic.fitters.semiparametric import SemiParametricFitter
from torchic.fitters.stratified_weibull import StratifiedWeibullFitter
from torchic.fitters.turnbull import TurnbullFitter
from torchic.hosts import isolated
from torchic.storage import archive, saving
from torchic.storage.archive import DamageError, require

_MODELS: dict[type, type] = {
    PairwiseCoxFitter: models.PairwiseCox,
    ParametricFitter: models.Parametric,
    SemiParametricFitter: models.SemiParametric,
    StratifiedWeibullFitter: models.Parametric,
    TurnbullFitter: models.NPMLE,
}
_FITTERS = {kind.__name__: kind for kind in _MODELS}


@isolated
def load(path: str | os.PathLike[str]) -> Any:
    """The fitter that ``save`` wrote.

    Loading runs no code. Predicting does, if the fit has a formula with function calls: read
    ``formula_`` of someone else's file first.
    """
    label = repr(os.fspath(path))
    with open(path, "rb") as file, torch.device("cpu"), torch.inference_mode(False):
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
    kind = _FITTERS[name]
    state = saving.unpack(content, _MODELS[kind])
    options = content["options"]
    fitter = kind(**options)
    require(fitter.options().keys() == options.keys(), "options")
    fitter._state = state
    return fitter
