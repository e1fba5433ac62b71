"""The models: ``torch.nn.Module``s whose ``forward`` is each row's interval log-likelihood."""

from torchic.models.base import SurvivalModel
from torchic.models.competing_risks import CompetingRisks
from torchic.models.illness_death import IllnessDeath
from torchic.models.incidence import CumulativeIncidence
from torchic.models.pairwise import PairwiseCox
from torchic.models.parametric import Parametric
from torchic.models.semiparametric import NPMLE, SemiParametric
from torchic.models.smooth import SmoothModel
from torchic.solvers.results import BatchFit, Convergence, StepBatchFit
from torchic.solvers.smooth.parameters import Layout

__all__ = [
    "NPMLE",
    "BatchFit",
    "CompetingRisks",
    "Convergence",
    "CumulativeIncidence",
    "IllnessDeath",
    "Layout",
    "PairwiseCox",
    "Parametric",
    "SemiParametric",
    "SmoothModel",
    "StepBatchFit",
    "SurvivalModel",
]
