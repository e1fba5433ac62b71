"""Data frames in, lifelines' vocabulary out."""

from torchic.fitters.competing_risks import CompetingRisksFitter
from torchic.fitters.illness_death import IllnessDeathFitter
from torchic.fitters.incidence import CumulativeIncidenceFitter
from torchic.fitters.loading import load
from torchic.fitters.midpoint import compare_midpoint
from torchic.fitters.pairwise import PairwiseCoxFitter
from torchic.fitters.parametric import ParametricFitter
from torchic.fitters.semiparametric import SemiParametricFitter
from torchic.fitters.stratified_weibull import StratifiedWeibullFitter
from torchic.fitters.turnbull import TurnbullFitter
from torchic.fitters.zoo import ModelFitter
from torchic.frames.curves import survival_frame

__all__ = [
    "CompetingRisksFitter",
    "CumulativeIncidenceFitter",
    "IllnessDeathFitter",
    "ModelFitter",
    "PairwiseCoxFitter",
    "ParametricFitter",
    "SemiParametricFitter",
    "StratifiedWeibullFitter",
    "TurnbullFitter",
    "compare_midpoint",
    "load",
    "survival_frame",
]
