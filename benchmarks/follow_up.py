"""Times the fits with entry and episodes, from a data frame to standard errors, on two threads.

python benchmarks/follow_up.py
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from harness import added_megabytes, median_seconds, print_table
from peers import is_installed

from torchic import SemiParametricFitter, simulate

EPISODES = {"id_col": "id", "start_col": "start", "stop_col": "stop"}
DESIGNS: dict[str, dict[str, Any]] = {
    "Episodes": {},
    "Episodes, half late, 30% of events exact": {"late": 0.5, "exact": 0.3},
}


def fit(df: pd.DataFrame, **roles: str) -> SemiParametricFitter:
    fitter = SemiParametricFitter()
    fitter.fit_interval_censoring(df, "left", "right", formula="x1 + x2", **roles)
    assert fitter.standard_errors_.notna().all() and fitter.convergence_.converged
    return fitter


def against_the_plain_fit(title: str, n: int) -> dict[str, Any]:
    df = simulate.cohort(n, seed=1, **DESIGNS[title])
    rows = simulate.visits(len(df), seed=1)
    seconds, fitter = median_seconds(lambda: fit(df, **EPISODES))
    plain, _ = median_seconds(lambda: fit(rows))
    return {
        "Semi-parametric PH": title,
        "Subjects": f"{n:,}",
        "Episodes": f"{len(df):,}",
        "Iterations": fitter.convergence_.iterations,
        "Seconds": f"{seconds:.3g}",
        "MB": f"{added_megabytes(lambda: fit(df, **EPISODES)):.0f}",
        "Plain fits of as many rows": f"{seconds / plain:.1f}",
    }


def against_surpyval(n: int) -> dict[str, Any]:
    episodes = simulate.cohort(n, coef=(0.5, 0.0), late=0.5, seed=1)
    df = episodes.groupby("id").first()
    seconds, ours = median_seconds(lambda: fit(df, entry_col="start"))
    row = {"Semi-parametric PH with entry": f"{n:,} rows", "Seconds": f"{seconds:.3g}"}
    if is_installed("SurPyval"):
        import surpyval

        given = np.c_[df["left"], df["right"]], df[["x1", "x2"]].to_numpy()
        with warnings.catch_warnings(action="ignore"):
            theirs, found = median_seconds(
                lambda: surpyval.IntervalCoxPH.fit(*given, tl=df["start"].to_numpy())
            )
        row["SurPyval, s"] = f"{theirs:.3g}"
        row["Ratio"] = f"{theirs / seconds:,.0f}"
        row["Log-likelihood gap"] = f"{ours.log_likelihood_ - found.log_likelihood:.0e}"
    return row


if __name__ == "__main__":
    torch.set_num_threads(2)
    print_table([against_the_plain_fit(title, 10**k) for title in DESIGNS for k in (4, 5, 6)])
    print_table([against_surpyval(1000)])
