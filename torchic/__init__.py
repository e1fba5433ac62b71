"""PyTorch models for interval-censored survival data.

The models, losses and distributions need torch alone. What needs pandas, lifelines or matplotlib is
imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchic import distributions, models, ops
from torchic._version import __version__ as __version__
from torchic.distributions.registry import register_distribution
from torchic.errors import ConvergenceWarning, DataError, NotFittedError, StatisticalWarning
from torchic.kernels.build import build_info
from torchic.models.zoo import create_model, list_models, register_model
from torchic.ops.profile import ProfileLoss, profile_log_likelihood
from torchic.paths import Episodes

if TYPE_CHECKING:
    from torchic import intervals, metrics, plots, simulate, statistics
    from torchic.fitters import (
        CompetingRisksFitter,
        CumulativeIncidenceFitter,
        IllnessDeathFitter,
        ModelFitter,
        PairwiseCoxFitter,
        ParametricFitter,
        SemiParametricFitter,
        StratifiedWeibullFitter,
        TurnbullFitter,
        compare_midpoint,
        load,
        survival_frame,
    )

__all__ = [
    "CompetingRisksFitter",
    "ConvergenceWarning",
    "CumulativeIncidenceFitter",
    "DataError",
    "Episodes",
    "IllnessDeathFitter",
    "ModelFitter",
    "NotFittedError",
    "PairwiseCoxFitter",
    "ParametricFitter",
    "ProfileLoss",
    "SemiParametricFitter",
    "StatisticalWarning",
    "StratifiedWeibullFitter",
    "TurnbullFitter",
    "build_info",
    "compare_midpoint",
    "create_model",
    "distributions",
    "intervals",
    "list_models",
    "load",
    "metrics",
    "models",
    "ops",
    "plots",
    "profile_log_likelihood",
    "register_distribution",
    "register_model",
    "simulate",
    "statistics",
    "survival_frame",
]


def __getattr__(name: str) -> Any:
    if name in ("intervals", "metrics", "plots", "simulate", "statistics"):
        return importlib.import_module(f"torchic.{name}")
    if name in __all__:
        return getattr(importlib.import_module("torchic.fitters"), name)
    raise AttributeError(f"module 'torchic' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
