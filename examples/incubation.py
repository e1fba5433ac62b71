"""An incubation period, where neither the infection nor the onset is known exactly.

python examples/incubation.py [influenza.csv]

The file has the columns origin_from, origin_to, left and right, as the influenza cases of Lessler
et al. (2009) do in the R package coarseDataTools. Without one, a simulated outbreak stands in.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import torchic

ORIGIN = ("origin_from", "origin_to")


def fit(df: pd.DataFrame, **roles: object) -> torchic.ParametricFitter:
    fitter = torchic.ParametricFitter("lognormal", "aft")
    return fitter.fit_interval_censoring(df, "left", "right", formula="1", **roles)


def percentiles(fitter: torchic.ParametricFitter, df: pd.DataFrame) -> pd.DataFrame:
    longer = {"median": 0.5, "95th percentile": 0.05}  # the share whose period lasts longer
    rows = {k: fitter.predict_percentile_interval(df.head(1), p).iloc[0] for k, p in longer.items()}
    return pd.DataFrame(rows).T


def at_midpoints(df: pd.DataFrame) -> pd.DataFrame:
    """As if both moments were known. A period that would be too short is taken as half a day."""
    infection = (df["origin_from"] + df["origin_to"]) / 2
    period = ((df["left"] + df["right"]) / 2 - infection).clip(lower=0.5)
    limit = np.maximum(df["limit"] - infection, period)
    return pd.DataFrame({"left": period, "right": period, "limit": limit})


cases = pd.read_csv(sys.argv[1]) if len(sys.argv) > 1 else torchic.simulate.outbreak(150, seed=0)
incubation = fit(cases, origin_cols=ORIGIN)
print(f"The incubation period of {len(cases)} cases, in days, with 95% limits:")
print(percentiles(incubation, cases).round(2))

# An outbreak that doubles each week, studied on day 30: the long periods have not ended yet.
early = torchic.simulate.outbreak(2000, growth=0.1, days=30, seed=0)
analyses = {
    "windows and truncation": fit(early, origin_cols=ORIGIN, truncation_col="limit"),
    "midpoints": fit(at_midpoints(early), truncation_col="limit"),
    "truncation ignored": fit(early, origin_cols=ORIGIN),
}
results = pd.concat({name: percentiles(one, early) for name, one in analyses.items()})
print("\nA growing outbreak, whose true median is 5.00 and 95th percentile 11.38:")
print(results.round(2))

figure, (found, compared) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
incubation.plot_survival_function(ax=found, title=f"{len(cases)} cases")
days = np.linspace(0, 20, 201)
for name, one in analyses.items():
    one.plot_survival_function(ax=compared, times=days, ci_show=False, label=name)
truth = torchic.distributions.LogNormal(np.log(5), 0.5).log_survival(days).exp()
compared.plot(days, truth, "k:", label="truth")
compared.legend(frameon=False)
compared.set_title("A growing outbreak")
for ax in (found, compared):
    ax.set(xlabel="days since infection", ylabel="share still without symptoms")
figure.savefig("incubation.png", dpi=130)
print("Saved incubation.png")
