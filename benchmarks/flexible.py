"""Times the flexible parametric fits, from a data frame to standard errors, on two threads.

python benchmarks/flexible.py
"""

from typing import Any

import numpy as np
import pandas as pd
import torch
from harness import added_megabytes, median_seconds, print_table
from peers import Extras, against_peers

from torchic import ParametricFitter

JOBS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "spline": ({"dist": "spline"}, {}),
    "cure": ({"link": "aft"}, {"cure": "x1"}),
    "ancillary": ({"link": "aft"}, {"ancillary": "x2"}),
}


def sample(job: str, n: int) -> pd.DataFrame:
    """Weibull times whose shape depends on x2, seen at ten visits. For the cure, a share that
    depends on x1 never has the event."""
    rng = np.random.default_rng(1)
    x1 = rng.normal(size=n)
    x2 = rng.integers(0, 2, n).astype(float)
    times = np.exp(0.4 - 0.3 * x1 + 0.5 * x2) * rng.weibull(1.5 * np.exp(0.4 * x2))
    if job == "cure":
        times[rng.uniform(size=n) < 1 / (1 + np.exp(0.8 - 0.7 * x1))] = np.inf
    visits = rng.uniform(0.4, 1.2, (n, 10)).cumsum(1)
    is_before = visits < times[:, None]
    left = np.where(is_before, visits, 0).max(1)
    right = np.where(is_before, np.inf, visits).min(1)
    return pd.DataFrame({"left": left, "right": right, "x1": x1, "x2": x2})


def fit(job: str, df: pd.DataFrame) -> ParametricFitter:
    arguments, options = JOBS[job]
    fitter = ParametricFitter(**arguments).fit_interval_censoring(df, "left", "right", **options)
    assert fitter.standard_errors_.notna().all() and fitter.convergence_.converged
    return fitter


def beside_the_peers(job: str, n: int) -> list[dict[str, Any]]:
    """The peers are given our knots, so that all fit one model. Our time includes placing them."""
    df = sample(job, n)
    extras = {"cure": Extras(cure=["x1"]), "ancillary": Extras(ancillary=["x2"])}.get(job)
    extras = extras or Extras(knots=fit(job, df).knots_.tolist())
    return against_peers(job.capitalize(), job, df, lambda: fit(job, df), extras)


def growth(job: str, n: int) -> dict[str, Any]:
    df = sample(job, n)
    seconds, fitter = median_seconds(lambda: fit(job, df), budget=0.5)
    return {
        "Job": job.capitalize(),
        "n": f"{n:,}",
        "Iterations": fitter.convergence_.iterations,
        "Seconds": f"{seconds:.3g}",
        "MB": f"{added_megabytes(lambda: fit(job, df)):.0f}",
    }


if __name__ == "__main__":
    torch.set_num_threads(2)
    print_table([row for job in JOBS for row in beside_the_peers(job, 10_000)])
    print_table([growth(job, 10**6) for job in JOBS])
