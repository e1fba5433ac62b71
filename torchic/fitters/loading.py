"""Opens saved fitters."""

import os
from typing import Any

from torchic.errors import DataError
from torchic.fitters import saving
from torchic.fitters.pairwise import PairwiseCoxFitter
from torchic.fitters.parametric import ParametricFitter
from torchic.fitters.semiparametric import SemiParametricFitter
from torchic.fitters.stratified_weibull import StratifiedWeibullFitter
from torchic.fitters.turnbull import TurnbullFitter

_FITTERS = (
    PairwiseCoxFitter,
    ParametricFitter,
    SemiParametricFitter,
    StratifiedWeibullFitter,
    TurnbullFitter,
)


def load(path: str | os.PathLike[str]) -> Any:
    """The fitter that ``save`` wrote.

    Loading runs no code. Predicting does, if the fit has a formula with function calls: read
    ``formula_`` of someone else's file first.
    """
    name, options, state = saving.read(path)
    for kind in _FITTERS:
        if kind.__name__ == name:
            fitter = kind(**options)
            fitter._state = state
            return fitter
    raise DataError(f"{os.fspath(path)!r} holds a {name!r}, which this torchic does not have.")
