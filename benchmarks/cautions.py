"""How often 95% limits hold the truth, beside how often the fit gets a StatisticalWarning.

python benchmarks/cautions.py [samples] [strata | clusters | pairs | replicates ...]
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from harness import print_table, samples

import torchic

SAMPLES = samples(200)
MODELS: dict[str, Callable[[], Any]] = {
    "step PH": torchic.SemiParametricFitter,
    "step PO": partial(torchic.SemiParametricFitter, "po"),
    "exponential": partial(torchic.ParametricFitter, "exponential"),
    "Weibull PH": torchic.ParametricFitter,
    "Weibull AFT": partial(torchic.ParametricFitter, "weibull", "aft"),
}


def observe(time: np.ndarray, design: str, rng: np.random.Generator) -> pd.DataFrame:
    """Times of about 1, as a design sees them."""
    n = len(time)
    if design == "exact":
        return pd.DataFrame({"left": time, "right": time})
    if design == "right-censored":
        end = rng.uniform(0, 0.1, n)
        return pd.DataFrame(
            {"left": time.clip(max=end), "right": np.where(time < end, time, np.inf)}
        )
    visits = {
        "ten visits": rng.uniform(0, 0.5, (10, n)).cumsum(0),
        "two visits": rng.uniform(0, 1.25, (2, n)).cumsum(0),
        "current status": rng.uniform(0, 2, (1, n)),
        "late current status": rng.uniform(0, 5, (1, n)),
        "grid of 8": np.arange(1, 9)[:, None] / 4,
        "grid of 2": np.arange(1, 3)[:, None] / 2,
    }[design]
    left = np.where(visits < time, visits, 0).max(0)
    right = np.where(visits >= time, visits, np.inf).min(0)
    return pd.DataFrame({"left": left, "right": right})


def fitted(fitter: Any, df: pd.DataFrame, **options: Any) -> Any:
    """None for a sample without a maximum."""
    try:
        fitter.fit_interval_censoring(df, "left", "right", **options)
    except torchic.DataError:
        return None
    return fitter if fitter.convergence_.converged else None


def covers(fit: Any, truth: float) -> bool:
    return bool(abs(fit.params_["x"] - truth) < 1.96 * fit.standard_errors_["x"])


def measure(draw: Callable[[np.random.Generator], Any], truth: float) -> dict[str, object]:
    fits = (draw(np.random.default_rng(seed)) for seed in range(SAMPLES))
    found = [(covers(fit, truth), bool(fit.cautions_)) for fit in fits if fit is not None]
    covered, warned = np.mean(found, 0) if found else (np.nan, np.nan)
    return {"Fits": len(found), "Coverage": f"{covered:.2f}", "Warned": f"{warned:.2f}"}


def strata_row(model: str, design: str, count: int, size: int, coef: float) -> dict[str, object]:
    """Half of each stratum is treated, and the strata's effects have a spread of 0.5."""

    def draw(rng: np.random.Generator) -> Any:
        stratum = np.arange(count).repeat(size)
        x = np.arange(count * size) % 2
        sign = 1 if model in ("step PO", "Weibull AFT") else -1
        scale = np.exp(sign * coef * (x - 0.5) + rng.normal(0, 0.5, count)[stratum])
        time = rng.exponential(size=len(x))
        time = np.expm1(time) if model == "step PO" else time
        df = observe(time * scale, design, rng).assign(x=x, stratum=stratum)
        return fitted(MODELS[model](), df, strata="stratum")

    setting = {"Model": model, "Times": design, "Strata × rows": f"{count} × {size}", "β": coef}
    return setting | measure(draw, coef)


def clusters_row(
    model: str, layout: str, count: int, p: int, replicates: int = 0
) -> dict[str, object]:
    """Clusters of ten share a normal effect; the p covariates have none."""

    def draw(rng: np.random.Generator) -> Any:
        sizes = np.full(count, 1 if layout == "robust rows" else 10)
        if layout == "unequal sizes":
            sizes = np.ceil(6 * rng.lognormal(0, 1, count)).astype(int)
        cluster = np.arange(count).repeat(sizes)
        x = rng.normal(size=(count, p))[cluster]
        if layout == "within clusters":
            x = rng.normal(size=x.shape)
        elif layout == "4 treated":
            x[:, 0] = cluster < 4
        elif layout != "robust rows":
            x[:, 0] = cluster % 2
        time = rng.exponential(size=len(x)) * np.exp(rng.normal(0, 0.5, count)[cluster])
        df = observe(time, "ten visits", rng).assign(cluster=cluster)
        df[["x", *(f"z{j}" for j in range(1, p))]] = x
        fit = fitted(MODELS[model](), df, cluster_col="cluster")
        return fit.bootstrap(replicates, seed=0) if fit and replicates else fit

    errors = "bootstrap" if replicates else "sandwich"
    setting = {"Model": model, "Errors": errors, "Layout": layout, "Clusters": count, "p": p}
    return setting | measure(draw, 0.0)


def pairs_row(design: str, n: int) -> dict[str, object]:
    shares = []

    def draw(rng: np.random.Generator) -> Any:
        x = rng.normal(size=n)
        df = observe(rng.exponential(size=n) * np.exp(-0.5 * x), design, rng).assign(x=x)
        fit = fitted(torchic.PairwiseCoxFitter(), df)
        shares.append(np.nan if fit is None else fit.ordered_share_)
        return fit

    result = measure(draw, 0.5)
    return {"Times": design, "n": n, "Ordered": f"{np.nanmean(shares):.2f}"} | result


def replicates_rows() -> list[dict[str, object]]:
    """An exposed group with few events, and a true coefficient of -1; by the share lost."""
    found = []
    for seed in range(4 * SAMPLES):
        rng = np.random.default_rng(seed)
        x = np.arange(120) < rng.integers(10, 50)
        time = 2 * rng.exponential(size=120) * np.exp(1.0 * x)
        fit = fitted(MODELS["Weibull PH"](), observe(time, "grid of 2", rng).assign(x=1.0 * x))
        if fit is not None:
            former = fit.standard_errors_["x"]
            survivors = fit.bootstrap(100, seed=seed).bootstrap_params_["x"].std()
            miss = abs(fit.params_["x"] + 1)
            found.append((fit.bootstrap_failures_, survivors / former, miss / former))
    table = pd.DataFrame(found, columns=["lost", "ratio", "miss"])
    bands = pd.cut(table["lost"], [-1, 0, 5, 20, 100], labels=["0", "1–5", "6–20", "over 20"])
    return [
        {
            "Lost, %": band,
            "Fits": len(part),
            "Survivors' error over the former": f"{part['ratio'].median():.2f}",
            "Coverage, survivors": f"{(part['miss'] < 1.96 * part['ratio']).mean():.2f}",
            "Coverage, former": f"{(part['miss'] < 1.96).mean():.2f}",
        }
        for band, part in table.groupby(bands, observed=True)
    ]


STRATA = [
    ("step PH", "exact", 500, 2, 0.7),
    ("step PH", "exact", 500, 2, 0.0),
    ("step PH", "exact", 250, 4, 0.7),
    ("step PH", "exact", 100, 10, 0.7),
    ("step PH", "exact", 100, 10, 0.0),
    ("step PH", "exact", 20, 50, 0.7),
    ("step PH", "grid of 8", 100, 10, 0.7),
    ("step PH", "grid of 8", 20, 50, 0.7),
    ("step PH", "two visits", 50, 20, 0.7),
    ("step PH", "two visits", 20, 50, 0.7),
    ("step PH", "two visits", 4, 250, 0.7),
    ("step PH", "two visits", 2, 50, 0.7),
    ("step PH", "current status", 40, 100, 0.7),
    ("step PH", "current status", 2, 500, 0.7),
    ("step PO", "two visits", 100, 10, 0.7),
    ("step PO", "two visits", 10, 100, 0.7),
    ("exponential", "exact", 200, 2, 0.7),
    ("exponential", "exact", 100, 10, 0.7),
    ("exponential", "ten visits", 100, 10, 0.7),
    ("exponential", "two visits", 50, 20, 0.7),
    ("Weibull PH", "exact", 100, 4, 0.7),
    ("Weibull PH", "exact", 100, 10, 0.7),
    ("Weibull PH", "exact", 20, 50, 0.7),
    ("Weibull PH", "two visits", 30, 40, 0.7),
    ("Weibull AFT", "exact", 100, 4, 0.7),
    ("Weibull AFT", "exact", 100, 10, 0.7),
    ("Weibull AFT", "exact", 50, 20, 0.7),
]
CLUSTERS = [
    *(("step PH", "between clusters", count, 1) for count in (5, 10, 16, 20, 30, 50)),
    *(("step PH", "within clusters", count, 1) for count in (5, 10, 20)),
    *(("step PH", "between clusters", count, 7) for count in (30, 100)),
    *(("step PH", "unequal sizes", count, 1) for count in (30, 100)),
    ("step PH", "4 treated", 50, 1),
    *(("Weibull PH", "between clusters", count, 1) for count in (10, 30)),
    *(("Weibull PH", "robust rows", count, 2) for count in (20, 60, 100)),
    *(("step PH", "between clusters", count, 1, 100) for count in (6, 10, 30)),
]
PAIRS = [
    ("late current status", 200),
    ("late current status", 1000),
    ("current status", 1000),
    ("two visits", 100),
    ("two visits", 1000),
    ("ten visits", 500),
    ("right-censored", 1000),
    ("grid of 8", 1000),
    ("grid of 2", 200),
    ("grid of 2", 1000),
]
TABLES: dict[str, Callable[[], list[dict[str, object]]]] = {
    "strata": lambda: [strata_row(*setting) for setting in STRATA],
    "clusters": lambda: [clusters_row(*setting) for setting in CLUSTERS],
    "pairs": lambda: [pairs_row(*setting) for setting in PAIRS],
    "replicates": replicates_rows,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", torchic.ConvergenceWarning)  # such samples are left out
    warnings.simplefilter("ignore", torchic.StatisticalWarning)  # read from cautions_ instead
    print(f"{SAMPLES} samples; a coverage of 0.90 is known to ± {(0.09 / SAMPLES) ** 0.5:.3f}.\n")
    for name in sys.argv[2:] or TABLES:
        print_table(TABLES[name]())
