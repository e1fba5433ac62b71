"""Times each fitter, from a data frame to standard errors, beside every peer that is installed.

python benchmarks/speed.py            # icenReg's slowest jobs take a quarter of an hour
python benchmarks/speed.py --quick    # without those, and without ten million rows
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from harness import median_seconds, print_table
from lifelines.datasets import load_diabetes
from peers import Measurement, is_installed, measure, measure_peer
from scipy.optimize import isotonic_regression

import torchic
from torchic import simulate


class Job(NamedTuple):
    title: str
    model: str
    n: int
    peers: tuple[str, ...] = ()
    data: Callable[..., pd.DataFrame] = simulate.visits
    slow: bool = False  # for a peer


def visits(**options: Any) -> Callable[..., pd.DataFrame]:
    return lambda n, seed: simulate.visits(n, seed=seed, **options)


def diabetes(n: int, seed: int) -> pd.DataFrame:
    return load_diabetes().assign(gender=lambda df: 1.0 * (df["gender"] == "male"))


R = ("icenReg",)
JOBS = [
    *(Job("NPMLE", "npmle", 10**k, ("icenReg", "SurPyval")) for k in range(3, 7)),
    *(
        Job("Semi-parametric PH", "ph", 10**k, R * (k < 6) + ("SurPyval",) * (k == 3))
        for k in range(3, 8)
    ),
    *(Job("Semi-parametric PO", "po", 10**k, R) for k in (3, 5)),
    *(
        Job("Weibull AFT", "weibull", 10**k, ("survreg", "lifelines", *R * (k < 6)))
        for k in range(3, 7)
    ),
    Job("Generalized gamma PH", "generalized_gamma", 10**4, R),
    Job("PH, half exact", "ph", 10**5, R, visits(exact=0.5), slow=True),
    Job("PH, 1% exact", "ph", 10**5, R, visits(exact=0.01), slow=True),
    Job("PH, visit grid", "ph", 10**5, R, simulate.visit_grid),
    Job("PH, 20 covariates", "ph", 10**5, R, visits(coef=(0.5, -0.5, *[0.1] * 18)), slow=True),
    Job("Diabetes PO, 1,000 bootstrap fits", "bootstrap", 731, R, diabetes, slow=True),
]


def fit_ours(model: str, df: pd.DataFrame) -> Any:
    if model == "npmle":
        return torchic.TurnbullFitter().fit_interval_censoring(df["left"], df["right"])
    if model in ("weibull", "generalized_gamma"):
        fitter = torchic.ParametricFitter(model, "aft" if model == "weibull" else "ph")
    else:
        fitter = torchic.SemiParametricFitter("ph" if model == "ph" else "po")
    fitter.fit_interval_censoring(df, "left", "right", formula=" + ".join(df.columns[2:]))
    if model == "bootstrap":
        fitter.bootstrap(1000, seed=0)
    assert fitter.standard_errors_.notna().all() and fitter.convergence_.converged
    return fitter


def on_threads(call: Callable[[], Any], value: Callable[[Any], float]) -> list[Measurement]:
    found = []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        found.append(measure(call, value))
    return found


def run(job: Job, quick: bool) -> tuple[dict[str, Any], list[dict[str, Any]], dict[str, float]]:
    """Our row, each peer's row, and everyone's seconds."""
    df = job.data(job.n, seed=1)
    ends = np.r_[df["left"], df["right"]]
    yardstick = median_seconds(lambda: np.argsort(ends), 0.3)[0]
    one, two = on_threads(lambda: fit_ours(job.model, df), lambda fit: fit.log_likelihood_)
    label, seconds, rows = {"Job": job.title, "n": f"{job.n:,}"}, {"torchic": two.seconds}, []
    for peer in filter(is_installed, () if quick and job.slow else job.peers):
        theirs = measure_peer(peer, job.model, df)
        seconds[peer] = theirs.seconds
        rows.append(
            label
            | {
                "Peer": peer,
                "Seconds": f"{theirs.seconds:.3g}",
                "Ratio, 1 thread": f"{theirs.seconds / one.seconds:,.1f}",
                "Ratio, 2 threads": f"{theirs.seconds / two.seconds:,.1f}",
                "Log-likelihood gap": f"{two.log_likelihood - theirs.log_likelihood:.0e}",
                "MB": f"{theirs.megabytes:.0f}",
            }
        )
    ours = {
        "1 thread, s": f"{one.seconds:.3g}",
        "2 threads, s": f"{two.seconds:.3g}",
        "Sorts": f"{two.seconds / yardstick:.1f}" if job.n >= 10**4 else "",
        "MB": f"{two.megabytes:.0f}",
        "Log-likelihood": f"{two.log_likelihood:.6f}",
    }
    return label | ours, rows, seconds


def pava_rows(n: int = 10**6) -> list[dict[str, Any]]:
    noise, rows = np.random.default_rng(1).normal(size=n), []
    for name, y in {
        "noise": noise,
        "trend and noise": noise + np.linspace(0, 100, n),
        "sorted": np.sort(noise),
    }.items():
        tensor, theirs = torch.from_numpy(y), median_seconds(lambda y=y: isotonic_regression(y))[0]
        ours = on_threads(lambda y=tensor: torchic.ops.pava(y), lambda fitted: 0.0)
        times = {"1 thread": ours[0].seconds, "2 threads": ours[1].seconds, "SciPy": theirs}
        rows.append(
            {f"PAVA of {n:,} values": name}
            | {f"{who}, ms": f"{1e3 * s:.1f}" for who, s in times.items()}
        )
    return rows


def draw(seconds: dict[Job, dict[str, float]], path: str) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.5), sharey=True, layout="constrained")
    colours = {
        "torchic": "#0072B2",
        "icenReg": "#D55E00",
        "SurPyval": "#009E73",
        "survreg": "#CC79A7",
        "lifelines": "#E69F00",
    }
    for ax, title in zip(axes, ("NPMLE", "Semi-parametric PH", "Weibull AFT"), strict=True):
        table = pd.DataFrame(
            {job.n: found for job, found in seconds.items() if job.title == title}
        ).T
        for who, times in table.items():
            ax.loglog(times.dropna(), "o-", color=colours[who], label=who)
        ax.set(title=title, xlabel="rows")
        ax.legend(frameon=False)
    axes[0].set_ylabel("seconds")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--figure", default="speed.png")
    options = parser.parse_args()
    absent = [
        peer for peer in ("icenReg", "survreg", "lifelines", "SurPyval") if not is_installed(peer)
    ]
    print(f"Peers that are absent: {', '.join(absent) or 'none'}\n")
    results = {}
    for job in JOBS:
        if not (options.quick and job.n > 10**6):
            results[job] = run(job, options.quick)
            print(
                f"{job.title}, n = {job.n:,}:",
                {who: round(s, 4) for who, s in results[job][2].items()},
                flush=True,
            )
    print("\nSorts: the time on two threads, in argsorts of the 2n ends. MB: added at the peak.\n")
    print_table([result[0] for result in results.values()])
    if peer_rows := [row for result in results.values() for row in result[1]]:
        print_table(peer_rows)
    print_table(pava_rows())
    draw({job: result[2] for job, result in results.items()}, options.figure)
    print(f"Saved {options.figure}")
