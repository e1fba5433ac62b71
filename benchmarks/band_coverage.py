"""How often 95% limits for a step curve hold the truth: ours, and the two ordinary bootstrap's.

python benchmarks/band_coverage.py [samples]
"""

import numpy as np
import pandas as pd
from harness import in_parallel, print_table, samples

import torchic
from torchic import simulate

SAMPLES, REPLICATES = samples(400), 200
TIMES = np.array([0.5, 1.0, 1.25, 1.5, 2.5])  # 1.25 lies between the grid's visits
TRUTH = np.exp(-((TIMES / 2) ** 2))
DESIGNS = {
    "visit grid": simulate.visit_grid,
    "two visits": simulate.visits,
    "current status": simulate.current_status,
}


def ordinary(df: pd.DataFrame, estimate: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    n = len(df)
    weights = np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), REPLICATES)
    fits = torchic.models.NPMLE().fit_batch(df["left"], df["right"], weights=weights)
    curves = np.c_[np.ones(REPLICATES), fits.baseline][
        :, np.searchsorted(fits.upper, TIMES, "right")
    ]
    limits = np.quantile(curves, [0.025, 0.975], axis=0)
    return {"percentile": limits, "basic": 2 * estimate - limits[::-1]}


def limits_of(design: str, n: int, regression: bool, seed: int) -> dict[str, np.ndarray]:
    df = DESIGNS[design](n, coef=simulate.COEF if regression else (), seed=seed)
    if regression:
        fit = torchic.SemiParametricFitter().fit_interval_censoring(df, "left", "right")
        return {
            "ours, PH at x = 0": np.hstack(
                fit.predict_survival_interval({"x1": 0, "x2": 0}, TIMES)
            ).T
        }
    fit = torchic.TurnbullFitter().fit_interval_censoring(df["left"], df["right"], timeline=TIMES)
    return {"ours": fit.confidence_interval_.to_numpy().T} | ordinary(
        df, fit.predict(TIMES).to_numpy(), seed
    )


def simulate_setting(setting: tuple[str, int, bool]) -> list[dict[str, object]]:
    found, rows = [limits_of(*setting, seed) for seed in range(SAMPLES)], []
    for method in found[0]:
        lower, upper = np.array([one[method] for one in found]).transpose(1, 0, 2)
        coverage = ((lower <= TRUTH) & (upper >= TRUTH)).mean(0)
        row = {"Design": setting[0], "n": setting[1], "Limits": method}
        row |= {f"t = {t}": f"{share:.2f}" for t, share in zip(TIMES, coverage, strict=True)}
        rows.append(
            row | {"Width at 0.5, 1.5": "{:.2f}, {:.2f}".format(*(upper - lower).mean(0)[[0, 3]])}
        )
    return rows


if __name__ == "__main__":
    settings = [
        (design, *rest) for design in DESIGNS for rest in ((100, False), (2000, False), (500, True))
    ]
    print(
        f"{SAMPLES} samples, so the Monte Carlo error is about {(0.0475 / SAMPLES) ** 0.5:.3f}.\n"
    )
    print_table([row for rows in in_parallel(simulate_setting, settings) for row in rows])
