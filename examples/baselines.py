"""Rigid and flexible baselines on the diabetes data: by AIC, and over the NPMLE.

python examples/baselines.py
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from lifelines.datasets import load_diabetes

import torchic

df = load_diabetes()
fitters = {
    "Weibull": torchic.ParametricFitter("weibull"),
    "log-logistic": torchic.ParametricFitter("loglogistic"),
    "5 pieces": torchic.ParametricFitter("piecewise_exponential", knots=4),
    "spline, 2 inner knots": torchic.ParametricFitter("spline"),
}
for fitter in fitters.values():
    fitter.fit_interval_censoring(df, "left", "right", formula="1")

table = {
    name: {"parameters": len(fit.params_), "log-likelihood": fit.log_likelihood_, "AIC": fit.AIC_}
    for name, fit in fitters.items()
}
print(pd.DataFrame.from_dict(table, orient="index").sort_values("AIC").round(1))
print("\nThe spline's knots:", fitters["spline, 2 inner knots"].knots_.round(1))

figure, (curves, hazards) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
npmle = torchic.TurnbullFitter(label="NPMLE").fit_interval_censoring(df["left"], df["right"])
npmle.plot_survival_function(ax=curves, ci_show=False, color="black")
times = np.linspace(0.1, 44, 440)
for name, fit in fitters.items():
    fit.plot_survival_function(ax=curves, ci_show=False, label=f"{name} (AIC {fit.AIC_:.0f})")
    hazard = fit.predict_hazard(df[:1], times)
    hazards.plot(times, hazard, color=curves.lines[-1].get_color())
curves.set_xlabel("years from the onset of diabetes to nephropathy")
hazards.set(xlabel="years", ylabel="hazard, per year", ylim=(0, 0.5))
figure.savefig("baselines.png", dpi=130)
print("\nSaved baselines.png")
