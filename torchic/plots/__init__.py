"""Model checks. Each plot takes and returns ``ax``; a function beside it gives its numbers.

They use the fit's own rows unless given ``df``.
"""

from torchic.plots.baseline import baseline_check, baseline_curves, baseline_ranking
from torchic.plots.calibration import calibration_plot
from torchic.plots.counts import add_at_risk_counts
from torchic.plots.covariate import covariate_check, covariate_curves
from torchic.plots.frailty import frailty_plot
from torchic.plots.probability import probability_plot, probability_points
from torchic.plots.proportional import period_effects, proportional_hazard_plot
from torchic.plots.residual import residual_plot

__all__ = [
    "add_at_risk_counts",
    "baseline_check",
    "baseline_curves",
    "baseline_ranking",
    "calibration_plot",
    "covariate_check",
    "covariate_curves",
    "frailty_plot",
    "period_effects",
    "probability_plot",
    "probability_points",
    "proportional_hazard_plot",
    "residual_plot",
]
