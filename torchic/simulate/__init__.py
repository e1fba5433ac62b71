"""Seeded data sets with the columns ``left``, ``right`` and the covariates.

``visits``, ``visit_grid``, ``current_status`` and ``double_censoring`` share the icenReg paper's
regression: x1 uniform on (-1, 1), x2 = -1 or 1, any more standard normal, and a ``baseline``
(Weibull with scale 2 and shape 2) under a ``link``.

With ``keep_time``, a column ``time`` holds the true times. No global generator is touched.
"""

from torchic.simulate.general import COEF as COEF
from torchic.simulate.general import (
    clustered,
    cohort,
    current_status,
    double_censoring,
    outbreak,
    visit_grid,
    visits,
)
from torchic.simulate.papers import gu, heller, odell
from torchic.simulate.several_events import competing_risks, illness_death

__all__ = [
    "clustered",
    "cohort",
    "competing_risks",
    "current_status",
    "double_censoring",
    "gu",
    "heller",
    "illness_death",
    "odell",
    "outbreak",
    "visit_grid",
    "visits",
]
