"""The stratified Weibull model of Gu et al. (2014).

    python examples/stratified_weibull.py              # on simulated data
    python examples/stratified_weibull.py tooth24.csv  # columns left, right, sex and dmf

tooth24 is from the Signal-Tandmobiel study, and comes with the R package straweib.
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd

import torchic

if len(sys.argv) > 1:
    df, formula, strata, subject = pd.read_csv(sys.argv[1]), "sex", "dmf", {"sex": 0}
else:
    df, formula, strata, subject = (
        torchic.simulate.gu(300, seed=0),
        "x1 + x2",
        "stratum",
        {"x1": 0, "x2": 0},
    )

fit = torchic.StratifiedWeibullFitter()
fit.fit_interval_censoring(df, "left", "right", formula=formula, strata=strata).print_summary()

on_time = torchic.StratifiedWeibullFitter("aft")
on_time.fit_interval_censoring(df, "left", "right", formula=formula, strata=strata)
print(
    f"\nWith effects shared on the time scale, the log-likelihood is {on_time.log_likelihood_:.3f}"
)

print(f"\nHazard of {strata} = 0 over {strata} = 1:")
print(fit.hazard_ratio(subject | {strata: 0}, subject | {strata: 1}, times=range(1, 8)).round(3))

figure, (curves, check) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
fit.plot_survival_function(ax=curves).set_title("The mean subject in each stratum, with 95% limits")
torchic.plots.probability_plot(fit, ax=check).set_title("Against each stratum's NPMLE")
figure.savefig("stratified_weibull.png", dpi=130)
print("\nSaved stratified_weibull.png")
