"""Time from diabetes to nephropathy, by gender: section 5 of Anderson-Bergman (2017).

The data are from Borch-Johnsen et al. (1985). Figures go to the folder given, or the current one.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from lifelines.datasets import load_diabetes

import torchic

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
df = load_diabetes()
people = pd.DataFrame({"gender": ["female", "male"]}, index=["female", "male"])


def save(figure: plt.Figure, name: str) -> None:
    figure.savefig(folder / name, dpi=130)
    print(f"\nSaved {folder / name}\n")


# Each gender's curve without a model, and a test of their difference.
figure, (ax, fitted_ax) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for gender, group in df.groupby("gender"):
    npmle = torchic.TurnbullFitter(label=gender).fit_interval_censoring(
        group["left"], group["right"]
    )
    npmle.plot_survival_function(ax=ax)
    print(f"NPMLE, {gender}: median {npmle.median_survival_time_:g} years")
ax.set(title="NPMLE by gender", xlabel="years since onset of diabetes")
test = torchic.statistics.logrank_test(df["left"], df["right"], df["gender"], scores="wilcoxon")
print(f"Wilcoxon-type test: p = {test.p_value:.4f}\n")

# Proportional odds, with standard errors at once, then by the bootstrap.
odds = torchic.SemiParametricFitter("po").fit_interval_censoring(
    df, "left", "right", formula="gender"
)
odds.print_summary()
error = odds.bootstrap(1000, seed=0).standard_errors_.iloc[0]
print(f"\nStandard error from 1,000 bootstrap fits: {error:.4f}")
odds.plot_survival_function(people, ax=fitted_ax)
fitted_ax.set(title="Semi-parametric proportional odds", xlabel="years since onset of diabetes")
save(figure, "diabetes.png")

# Why odds: on that scale the two curves stay nearer to parallel. Then, which baseline?
figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
hazards = torchic.SemiParametricFitter("ph").fit_interval_censoring(df, "left", "right")
for fit, ax in zip((hazards, odds), axes[0], strict=True):
    torchic.plots.covariate_check(fit, df, "gender", ax=ax).set_title(
        f"Check of the {fit.link} link"
    )
torchic.plots.baseline_check(odds, ax=axes[1, 0]).set_title("All baselines")
torchic.plots.baseline_check(odds, dists="loglogistic", ax=axes[1, 1]).set_title("The best by AIC")
print(torchic.plots.baseline_ranking(odds).round(1))
save(figure, "diabetes_checks.png")

# The log-logistic model: estimates, predictions and imputed times.
smooth = torchic.ParametricFitter("loglogistic", "po").fit_interval_censoring(df, "left", "right")
smooth.print_summary()
print(f"\nMedian for men: {smooth.predict_median(people)['male']:.5f} years")
survival = smooth.predict_survival_function(people, times=[10]).loc[10, "female"]
print(f"Women with nephropathy by year 10: {1 - survival:.6f}\n")
print(df.join(smooth.impute(seed=0).round(2)).head(6))
figure, (ax, residual_ax) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
torchic.plots.probability_plot(smooth, df, by="gender", ax=ax).set_title("Log-logistic fit")
torchic.plots.residual_plot(smooth, kind="cox_snell", ax=residual_ax).set_title("Its residuals")
save(figure, "diabetes_fit.png")
