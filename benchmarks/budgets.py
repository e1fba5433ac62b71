"""Time and memory of the jobs that have no peer, on two threads.

python benchmarks/budgets.py [--device cuda]
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from harness import added_megabytes, median_seconds, print_table
from lifelines.datasets import load_diabetes

import torchic
from torchic import PairwiseCoxFitter, SemiParametricFitter, StratifiedWeibullFitter, simulate


def fit(fitter: Any, df: Any, **options: Any) -> Any:
    return fitter.fit_interval_censoring(df, "left", "right", **options)


def bootstraps(device: str, backends: tuple[str, ...]) -> dict[str, Callable[[], Any]]:
    small, large = (
        fit(SemiParametricFitter("po"), load_diabetes()),
        fit(SemiParametricFitter(), simulate.visits(10_000, seed=1)),
    )
    cases = [(f"diabetes PO, {backend}", small, backend) for backend in backends]
    cases.append((f"PH of 10,000 rows, {backends[0]}", large, backends[0]))
    return {
        f"1,000 bootstrap fits, {title}": lambda found=found, backend=backend: found.bootstrap(
            1000, seed=0, device=device, backend=backend, show_progress=False
        )
        for title, found, backend in cases
    }


def others() -> dict[str, Callable[[], Any]]:
    batch = torch.tensor(
        simulate.visits(256, seed=1).to_numpy(), dtype=torch.float32
    ).T.contiguous()
    score, loss = (0.5 * (batch[2] - batch[3])).requires_grad_(), torchic.ProfileLoss()
    pairs, sites = (
        simulate.visits(10_000, seed=1),
        simulate.visits(100_000, exact=0.2, seed=1).assign(site=np.arange(100_000) % 1000),
    )
    return {
        "Profile loss of 256 rows, forward and backward": lambda: loss(
            score, batch[0], batch[1]
        ).backward(),
        "Pairwise Cox, 10,000 rows": lambda: fit(PairwiseCoxFitter(), pairs),
        "Semi-parametric PH, 100,000 rows in 1,000 strata": lambda: fit(
            SemiParametricFitter(), sites, strata="site"
        ),
        "Stratified Weibull, the same": lambda: fit(
            StratifiedWeibullFitter(), sites, strata="site"
        ),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    torch.set_num_threads(2)
    jobs = (
        bootstraps(device, ("native", "torch")) | others()
        if device == "cpu"
        else bootstraps(device, ("torch",))
    )
    print_table(
        [
            {
                "Job": title,
                "Seconds": f"{median_seconds(job)[0]:.3g}",
                "MB": f"{added_megabytes(job):.0f}",
            }
            for title, job in jobs.items()
        ]
    )
