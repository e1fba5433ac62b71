"""Bias and coverage with entry and episodes; size and power of the test of proportional hazards.

python benchmarks/follow_up_coverage.py [samples]
"""

import itertools
from typing import Any

import numpy as np
from harness import in_parallel, print_table, samples

from torchic import SemiParametricFitter, simulate
from torchic.statistics import proportional_hazard_test

SAMPLES = samples(2000)
TRUTH = np.array(simulate.COEF)
COHORTS: dict[str, dict[str, Any]] = {
    "all from 0": {},
    "half late, 30% exact": {"late": 0.5, "exact": 0.3},
}
VISITS = {"two visits": simulate.visits, "grid": simulate.visit_grid}
# Under proportional odds, a hazard ratio fades toward 1.
TRUTHS: dict[str, dict[str, Any]] = {
    "PH (size)": {},
    "PO, 0.5 and -1.5": {"link": "po", "coef": (0.5, -1.5)},
}


def percent(shares: np.ndarray) -> str:
    return ", ".join(f"{100 * share:.1f}" for share in shares)


def coverage(setting: tuple[str, str, int]) -> dict[str, Any]:
    link, design, n = setting
    errors, covered = [], []
    for seed in range(SAMPLES // 4):
        df = simulate.cohort(n, link=link, seed=seed, **COHORTS[design])
        fitter = SemiParametricFitter(link)
        fitter.fit_interval_censoring(
            df, "left", "right", id_col="id", start_col="start", stop_col="stop"
        )
        if fitter.convergence_.converged:
            lower, upper = fitter.confidence_intervals_.to_numpy().T
            errors.append(fitter.params_.to_numpy() - TRUTH)
            covered.append((lower <= TRUTH) & (upper >= TRUTH))
    return {
        "Link": link,
        "Design": design,
        "Subjects": n,
        "Bias": ", ".join(f"{bias:+.3f}" for bias in np.mean(errors, 0)),
        "Coverage, %": percent(np.mean(covered, 0)),
        "Failed": SAMPLES // 4 - len(errors),
    }


def rejections(setting: tuple[str, str]) -> dict[str, Any]:
    truth, design = setting
    rejected = []
    for seed in range(SAMPLES // 4 if TRUTHS[truth] else SAMPLES):
        df = VISITS[design](300, seed=10**6 + seed, **TRUTHS[truth])
        fitter = SemiParametricFitter().fit_interval_censoring(df, "left", "right")
        rejected.append(proportional_hazard_test(fitter)["p"] < 0.05)
    return {"Truth": truth, "Design": design, "x1, x2, global: %": percent(np.mean(rejected, 0))}


if __name__ == "__main__":
    print_table(in_parallel(coverage, itertools.product(("ph", "po"), COHORTS, (200, 1000))))
    print_table(in_parallel(rejections, itertools.product(TRUTHS, VISITS)))
