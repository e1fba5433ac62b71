"""Times the fits with a frailty or an uncertain origin, from a data frame to standard errors.

python benchmarks/unseen.py
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch
from harness import print_table
from peers import against_peers

from torchic import ParametricFitter, simulate


class Job(NamedTuple):
    title: str
    data: Callable[[int], pd.DataFrame]
    options: dict[str, str]
    roles: dict[str, Any]

    def fit(self, df: pd.DataFrame) -> ParametricFitter:
        fitter = ParametricFitter(**self.options)
        fitter.fit_interval_censoring(df, "left", "right", **self.roles)
        assert fitter.standard_errors_.notna().all() and fitter.convergence_.converged
        return fitter


JOBS = {
    "frailty": Job(
        "Weibull PH, gamma frailty",
        lambda n: simulate.clustered(n // 5, 5, seed=1),
        {"frailty": "gamma"},
        {"cluster_col": "cluster"},
    ),
    "origin": Job(
        "Log-normal, uncertain origin",
        lambda n: simulate.outbreak(n, seed=1).drop(columns="limit"),
        {"dist": "lognormal", "link": "aft"},
        {"origin_cols": ("origin_from", "origin_to")},
    ),
}


def against_its_peer(name: str) -> list[dict[str, Any]]:
    job = JOBS[name]
    df = job.data(1000)
    return against_peers(job.title, name, df, partial(job.fit, df))


if __name__ == "__main__":
    torch.set_num_threads(2)
    print_table([row for name in JOBS for row in against_its_peer(name)])
