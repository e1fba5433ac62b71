"""Times the fits of several kinds of event against their peers, and as the rows grow.

python benchmarks/several_events.py

The paquid cohort is read from the folder that TORCHIC_TEST_DATA names.
"""

import os
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from harness import added_megabytes, median_seconds, print_table
from peers import against_peers

from torchic import CompetingRisksFitter, CumulativeIncidenceFitter, IllnessDeathFitter, simulate


def incidence(df: pd.DataFrame) -> CumulativeIncidenceFitter:
    return CumulativeIncidenceFitter().fit_interval_censoring(df["left"], df["right"], df["cause"])


def competing(df: pd.DataFrame) -> CompetingRisksFitter:
    return CompetingRisksFitter().fit_interval_censoring(df, "left", "right", cause_col="cause")


def illness_death(df: pd.DataFrame) -> IllnessDeathFitter:
    roles = {
        "exit_col": "exit",
        "death_col": "died",
        "entry_col": "entry" if "entry" in df else None,
    }
    return IllnessDeathFitter().fit_interval_censoring(df, "left", "right", **roles)


JOBS: dict[str, tuple[Any, Any]] = {
    "Cumulative incidence": (incidence, simulate.competing_risks),
    "Competing risks, Weibull": (competing, simulate.competing_risks),
    "Illness-death, Weibull": (illness_death, simulate.illness_death),
}


def with_peers() -> list[dict[str, Any]]:
    df = simulate.competing_risks(10_000, seed=1).drop(columns="x")
    rows = against_peers("Cumulative incidence", "incidence", df, partial(incidence, df))
    path = Path(os.environ.get("TORCHIC_TEST_DATA", "")) / "paquid.csv"
    if not path.exists():
        print("Set TORCHIC_TEST_DATA to a folder that holds paquid.csv, to time that cohort.\n")
        return rows
    paquid = pd.read_csv(path).drop(columns="gender")
    fit = partial(illness_death, paquid)
    return rows + against_peers("Illness-death, paquid", "illness_death", paquid, fit)


def growth(title: str, n: int) -> dict[str, Any]:
    fit, design = JOBS[title]
    call = partial(fit, design(n, seed=1))
    seconds, fitter = median_seconds(call)
    assert fitter.convergence_.converged
    return {
        "Job": title,
        "n": f"{n:,}",
        "Iterations": fitter.convergence_.iterations,
        "Seconds": f"{seconds:.3g}",
        "MB": f"{added_megabytes(call):.0f}",
    }


if __name__ == "__main__":
    print_table(with_peers())
    print_table([growth(title, n) for title in JOBS for n in (1000, 10_000, 100_000)])
