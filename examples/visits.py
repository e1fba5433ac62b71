"""From a table of visits to a fit with covariates that change, its check, and a plot."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import torchic
from torchic import intervals, plots, statistics


def clinic(n: int) -> pd.DataFrame:
    """A row for each yearly visit. Patients join at different times, and a marker is measured anew
    at each visit. A vaccine protects for the first four years only."""
    rng = np.random.default_rng(0)
    years = rng.uniform(0, 3, (n, 1)) * (rng.uniform(size=(n, 1)) < 0.5)
    years = years + np.c_[np.zeros(n), rng.uniform(0.7, 1.3, (n, 7)).cumsum(1)]
    marker = rng.normal(0, 0.5, years.shape).cumsum(1)
    vaccine = rng.integers(0, 2, (n, 1))
    protected = np.diff(years.clip(max=4))
    exposed = np.diff(years) - vaccine * protected * (1 - np.exp(-1.2))
    hazard = np.c_[np.zeros(n), (0.15 * np.exp(0.6 * marker[:, :-1]) * exposed).cumsum(1)]
    columns = {
        "patient": np.arange(n)[:, None],
        "year": years,
        "infected": hazard > rng.standard_exponential((n, 1)),
        "marker": marker,
        "vaccine": vaccine,
    }
    return pd.DataFrame({k: np.broadcast_to(v, years.shape).ravel() for k, v in columns.items()})


episodes = intervals.episodes_from_visits(clinic(1500), "patient", "year", "infected")
roles = {"id_col": "patient", "start_col": "start", "stop_col": "stop"}
fit = torchic.SemiParametricFitter().fit_interval_censoring(episodes, "left", "right", **roles)
fit.print_summary()

tests = statistics.proportional_hazard_test(fit)
print("\nAre the hazards proportional?", tests.round(4), sep="\n")

# The vaccine's effect wanes, so it gets a coefficient for each of two periods.
pieces = intervals.split(episodes, "left", "right", at=[4])
waning = torchic.SemiParametricFitter()
waning.fit_interval_censoring(pieces, "left", "right", formula="marker + vaccine:period", **roles)
print("\nBy period:", waning.confidence_intervals_.assign(coef=waning.params_).round(3), sep="\n")

paths = pd.DataFrame(
    {
        "patient": ["steady marker", "marker rises at year 2", "marker rises at year 2"],
        "start": [0, 0, 2],
        "stop": [np.inf, 2, np.inf],
        "marker": [0.0, 0.0, 1.5],
        "vaccine": 1,
    }
)
paths = intervals.split(paths.assign(left=0, right=np.inf), "left", "right", at=[4])

figure, (effects, curves) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
plots.proportional_hazard_plot(fit, ax=effects)
waning.plot_survival_function(paths, ax=curves)
figure.savefig("visits.png", dpi=130)
print("Saved visits.png")
