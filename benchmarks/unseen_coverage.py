"""Bias and coverage with a shared frailty, and with an uncertain origin.

python benchmarks/unseen_coverage.py [samples]
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import in_parallel, print_table, samples

from torchic import ParametricFitter, StatisticalWarning, simulate
from torchic.statistics import likelihood_ratio_test

SAMPLES = samples(200)
VARIANCE = "log_frailty_variance"
ORIGIN = {"origin_cols": ("origin_from", "origin_to")}
# Of the incubation period, by the share that lasts longer.
PERCENTILES = {"Median": (0.5, 5.0), "95th percentile": (0.05, 5 * math.exp(0.5 * 1.644854))}


class Clusters(NamedTuple):
    frailty: str
    count: int
    variance: float = 0.5
    size: int = 4


class Outbreak(NamedTuple):
    n: int
    growth: float = 0.0
    days: float = math.inf


CLUSTERS = [
    Clusters("gamma", 8),
    Clusters("gamma", 30),
    Clusters("gamma", 200),
    Clusters("normal", 30),
    Clusters("normal", 200),
    Clusters("normal", 30, variance=0.0),
]
OUTBREAKS = [Outbreak(10), Outbreak(30), Outbreak(200, 0.1, 30), Outbreak(50, 0.3, 30)]


def percent(flags: Any) -> str:
    return f"{100 * np.mean(flags):.1f}"


def clustered(design: Clusters, seed: int) -> pd.DataFrame:
    """With ``x1`` and ``x2`` for each row, and a ``group`` of whole clusters that has no effect."""
    options = {"frailty": design.frailty, "variance": design.variance, "seed": seed}
    df = simulate.clustered(design.count, design.size, **options)
    return df.assign(group=df["cluster"] % 2)


def frailty_row(design: Clusters) -> dict[str, Any]:
    warnings.simplefilter("ignore", StatisticalWarning)
    log_variance = math.log(design.variance) if design.variance else -math.inf
    truth = pd.Series({"x2": simulate.COEF[1], "group": 0.0, VARIANCE: log_variance})
    found = []
    for seed in range(SAMPLES if design.count == 30 and design.variance else SAMPLES // 2):
        df = clustered(design, seed)
        fit = ParametricFitter(frailty=design.frailty)
        fit.fit_interval_censoring(df, "left", "right", cluster_col="cluster")
        if not fit.convergence_.converged:
            continue
        plain = ParametricFitter().fit_interval_censoring(
            df.drop(columns="cluster"), "left", "right"
        )
        lower, upper = fit.confidence_intervals_.loc[truth.index].to_numpy().T
        own = {
            "coef": fit.params_["x2"],
            "variance": math.exp(fit.params_[VARIANCE]),
            "rejects": likelihood_ratio_test(plain, fit).p_value < 0.05,
            "warned": bool(fit.cautions_),
        }
        found.append(own | dict((lower <= truth) & (truth <= upper)))
    table = pd.DataFrame(found)
    return {
        "Frailty": design.frailty,
        "Clusters": design.count,
        "Variance": design.variance,
        "Fits": len(table),
        "Bias of x2": f"{table['coef'].mean() - truth['x2']:+.3f}",
        "Mean variance": f"{table['variance'].mean():.3f}",
        "Covers x2": percent(table["x2"]),
        "Covers group": percent(table["group"]),
        "Covers variance": percent(table[VARIANCE]) if design.variance else "",
        "Rejects 0": percent(table["rejects"]),
        "Warned": percent(table["warned"]),
    }


def origin_row(design: Outbreak) -> dict[str, Any]:
    warnings.simplefilter("ignore", StatisticalWarning)
    limits: dict[str, list[pd.DataFrame]] = {name: [] for name in PERCENTILES}
    warned = []
    for seed in range(SAMPLES if design.growth < 0.2 else SAMPLES // 2):
        df = simulate.outbreak(design.n, growth=design.growth, days=design.days, seed=seed)
        fit = ParametricFitter("lognormal", "aft")
        fit.fit_interval_censoring(df, "left", "right", truncation_col="limit", **ORIGIN)
        if fit.convergence_.converged:
            warned.append(bool(fit.cautions_))
            for name, (p, _) in PERCENTILES.items():
                limits[name].append(fit.predict_percentile_interval(df.head(1), p))
    row = {"Cases": design.n, "Growth": design.growth, "Fits": len(warned)}
    for name, (_, truth) in PERCENTILES.items():
        table = pd.concat(limits[name])
        row[f"{name}: median bias"] = f"{table['estimate'].median() / truth - 1:+.1%}"
        row[f"{name}: covered"] = percent((table["lower"] <= truth) & (truth <= table["upper"]))
    return row | {"Warned": percent(warned)}


if __name__ == "__main__":
    print_table(in_parallel(frailty_row, CLUSTERS))
    print_table(in_parallel(origin_row, OUTBREAKS))
