"""Can something else happen first? Here people die between visits, some of them undiagnosed."""

import matplotlib.pyplot as plt
import pandas as pd

import torchic

# x raises the hazard of death, with and without the illness. It has no effect on the illness.
df = torchic.simulate.illness_death(3000, seed=1)

censored = torchic.ParametricFitter().fit_interval_censoring(df, "left", "right", formula="x")
states = torchic.IllnessDeathFitter()
states.fit_interval_censoring(df, "left", "right", exit_col="exit", death_col="died", formula="x")
states.print_summary()

effects = pd.DataFrame(
    {
        "censored at the last visit": censored.summary.loc["x"],
        "illness-death": states.summary.loc["illness: x"],
    }
).T
print("\nThe effect of x on illness, whose truth is 0")
print(effects[["coef", "se(coef)", "p"]].round(3))

subjects = pd.DataFrame({"x": [-1.0, 1.0]}, index=["x = -1", "x = 1"])
print("\nLifetime risk of illness")
print(states.predict_lifetime_risk(subjects).round(3))
print("\nExpected time ill, up to the time 8")
print(states.predict_time_in_state(subjects, "ill", 8).round(3))

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for name, ax in zip(subjects.index, axes, strict=True):
    states.plot_state_probabilities(subjects.loc[[name]], ax, title=name)
figure.savefig("illness_death.png", dpi=120)
