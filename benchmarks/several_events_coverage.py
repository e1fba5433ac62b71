"""Bias and coverage of the fits of several kinds of event, on the designs of ``simulate``.

python benchmarks/several_events_coverage.py [samples]
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from harness import print_table, samples
from scipy.integrate import solve_ivp

import torchic
from torchic import simulate

ENDS = "left", "right"
AT_ZERO = pd.DataFrame({"x": [0.0]})
GRID = np.arange(1, 5) * 0.9

# By a quantity's name: its truth, its estimate, and its lower and upper limits.
Results = dict[str, tuple[float, ...]]


def true_course(scales: list[float], shapes: list[float], time: float) -> np.ndarray:
    """By Kolmogorov's equations: the probability of having left by each of the first two
    transitions, that of being in the second state, and the expected time there."""
    scale = np.array(scales)
    shape = np.array(shapes)

    def change(t: float, values: np.ndarray) -> list[float]:
        hazard = shape / t * (t / scale) ** shape
        free = 1 - values[0] - values[1]
        return [*(free * hazard[:2]), free * hazard[0] - values[2] * hazard[-1], values[2]]

    return solve_ivp(change, (1e-12, time), [0, 0, 0, 0], rtol=1e-8, atol=1e-10).y[:, -1]


RISKS_AT = {time: true_course([3, 4], [1.5, 0.8], time) for time in GRID[:3]}
STATES_AT_4 = true_course([5, 9, 2.5], [1.5, 1.3, 1.2], 4)
STATES_EVER = true_course([5, 9, 2.5], [1.5, 1.3, 1.2], 100)


def coefficients(fit: Any, truths: dict[str, float]) -> Results:
    table = fit.summary[["coef", "coef lower 95%", "coef upper 95%"]]
    return {f"`{name}`": (truth, *table.loc[name]) for name, truth in truths.items()}


def competing(seed: int) -> Results:
    df = simulate.competing_risks(500, unknown=0.2, seed=seed)
    fit = torchic.CompetingRisksFitter().fit_interval_censoring(df, *ENDS, cause_col="cause")
    results = coefficients(fit, {"a: x": 0.5, "b: x": -0.3})
    estimate = fit.predict_cumulative_incidence(AT_ZERO, "a", GRID[1])
    limits = fit.predict_cumulative_incidence_interval(AT_ZERO, "a", GRID[1])
    results["Incidence of a by 1.8"] = (RISKS_AT[GRID[1]][0], *np.ravel([estimate, *limits]))
    return results


def illness_death(seed: int) -> Results:
    df = simulate.illness_death(1000, seed=seed)
    fit = torchic.IllnessDeathFitter()
    fit.fit_interval_censoring(df, *ENDS, exit_col="exit", death_col="died")
    results = coefficients(fit, {"illness: x": 0, "death: x": 0.5, "death_after_illness: x": 0.8})
    estimate = fit.predict_state_probability(AT_ZERO, "ill", 4)
    limits = fit.predict_state_probability_interval(AT_ZERO, "ill", 4)
    results["Ill at 4"] = (STATES_AT_4[2], *np.ravel([estimate, *limits]))
    results["Lifetime risk"] = (STATES_EVER[0], *fit.predict_lifetime_risk(AT_ZERO).iloc[0])
    time_ill = fit.predict_time_in_state(AT_ZERO, "ill", 4)
    results["Time ill by 4"] = (STATES_AT_4[3], *time_ill.iloc[0])
    censored = torchic.ParametricFitter().fit_interval_censoring(df, *ENDS, formula="x")
    results["`x`, censoring at death instead"] = coefficients(censored, {"x": 0})["`x`"]
    return results


def incidence(df: pd.DataFrame) -> Results:
    fit = torchic.CumulativeIncidenceFitter()
    fit.fit_interval_censoring(df["left"], df["right"], df["cause"])
    times = GRID[[0, 2]]
    curves = [fit.predict(times), *fit.predict_interval(times)]
    return {
        f"Incidence of {cause} by {t:g}": (RISKS_AT[t][k], *(c.loc[t, cause] for c in curves))
        for k, cause in enumerate("ab")
        for t in times
    }


def at_own_visits(seed: int) -> Results:
    return incidence(simulate.competing_risks(200, coef=(0, 0), seed=seed))


def on_a_grid(seed: int) -> Results:
    """Each visit is kept with the probability 0.7."""
    df = simulate.competing_risks(200, coef=(0, 0), n_visits=20, seed=seed, keep_time=True)
    attends = np.random.default_rng([seed, 1]).uniform(size=(len(df), len(GRID))) < 0.7
    is_before = df[["time"]].to_numpy() > GRID
    df["left"] = np.where(attends & is_before, GRID, 0).max(1)
    df["right"] = np.where(attends & ~is_before, GRID, np.inf).min(1)
    return incidence(df)


DESIGNS: dict[str, Callable[[int], Results]] = {
    "NPMLE, 200, visit grid": on_a_grid,
    "NPMLE, 200, own visits": at_own_visits,
    "Competing risks, 500": competing,
    "Illness-death, 1,000": illness_death,
}


def table(title: str, n_samples: int) -> list[dict[str, Any]]:
    runs = [DESIGNS[title](seed) for seed in range(n_samples)]
    rows = []
    for name in runs[0]:
        truth, estimate, lower, upper = np.array([run[name] for run in runs]).T
        row = {"Fit, n": title, "Quantity": name, "Truth": f"{truth[0]:.3f}"}
        row["Bias"] = f"{np.mean(estimate - truth):+.3f}"
        row["SD"] = f"{estimate.std(ddof=1):.3f}"
        row["Coverage"] = f"{np.mean((lower <= truth) & (truth <= upper)):.3f}"
        rows.append(row)
    return rows


if __name__ == "__main__":
    print_table([row for title in DESIGNS for row in table(title, samples(200))])
