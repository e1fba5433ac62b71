"""How often 95% limits for a step curve hold the truth, and how wide they are.

python benchmarks/band_coverage.py [samples]

The bootstrap's limits, which cost more, get a fifth of the samples.
"""

from typing import NamedTuple

import numpy as np
from harness import in_parallel, print_table, samples

import torchic
from torchic import simulate

SAMPLES, REPLICATES = samples(2000), 200
TIMES = np.array([0.5, 1.0, 1.25, 1.5, 2.5])  # 1.25 lies between the grid's visits
TRUTH = np.exp(-((TIMES / 2) ** 2))
DESIGNS = {
    "visit grid": simulate.visit_grid,
    "two visits": simulate.visits,
    "current status": simulate.current_status,
}


class Setting(NamedTuple):
    design: str
    n: int
    regression: bool
    bootstrap: bool


def limits(setting: Setting, seed: int) -> np.ndarray:
    """[2, times]."""
    coef = simulate.COEF if setting.regression else ()
    df = DESIGNS[setting.design](setting.n, coef=coef, seed=seed)
    if setting.regression:
        fit = torchic.SemiParametricFitter().fit_interval_censoring(df, "left", "right")
    else:
        fit = torchic.TurnbullFitter()
        fit.fit_interval_censoring(df["left"], df["right"], timeline=TIMES)
    if setting.bootstrap:
        fit.bootstrap(REPLICATES, seed=seed, show_progress=False)
    if setting.regression:
        return np.hstack(fit.predict_survival_interval({"x1": 0, "x2": 0}, TIMES)).T
    return fit.confidence_interval_.to_numpy().T


def summarise(setting: Setting) -> dict[str, object]:
    seeds = range(SAMPLES // 5 if setting.bootstrap else SAMPLES)
    lower, upper = np.stack([limits(setting, seed) for seed in seeds], 1)
    coverage = ((lower <= TRUTH) & (upper >= TRUTH)).mean(0)
    width = (upper - lower).mean(0)
    row: dict[str, object] = {"Design": setting.design, "n": setting.n}
    row["Curve"] = "PH at x = 0" if setting.regression else "NPMLE"
    for k, time in enumerate(TIMES):
        row[f"t = {time}"] = f"{coverage[k]:.3f} ({width[k]:.2f})"
    return row


if __name__ == "__main__":
    sizes = (100, False), (2000, False), (150, True), (500, True)
    for bootstrap in (False, True):
        print("Bootstrap\n" if bootstrap else "Likelihood ratio\n")
        settings = [Setting(design, *size, bootstrap) for design in DESIGNS for size in sizes]
        print_table(in_parallel(summarise, settings))
