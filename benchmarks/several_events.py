"""Times the fits of several kinds of event against their peers.

python benchmarks/several_events.py

The paquid cohort is read from the folder that TORCHIC_TEST_DATA names.
"""

import os
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from harness import print_table
from peers import against_peers

from torchic import CumulativeIncidenceFitter, IllnessDeathFitter, simulate


def incidence(df: pd.DataFrame) -> CumulativeIncidenceFitter:
    return CumulativeIncidenceFitter().fit_interval_censoring(df["left"], df["right"], df["cause"])


def illness_death(df: pd.DataFrame) -> IllnessDeathFitter:
    roles = {
        "exit_col": "exit",
        "death_col": "died",
        "entry_col": "entry" if "entry" in df else None,
    }
    return IllnessDeathFitter().fit_interval_censoring(df, "left", "right", **roles)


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


if __name__ == "__main__":
    print_table(with_peers())
