"""The other libraries, where they are installed. Each fit goes from data in memory to a model."""

import importlib.util
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import added_megabytes, median_seconds

R_PACKAGES = {
    "coarseDataTools": "coarseDataTools",
    "flexsurv": "flexsurv",
    "flexsurvcure": "flexsurvcure",
    "frailtypack": "frailtypack",
    "icenReg": "icenReg",
    "MLEcens": "MLEcens",
    "SmoothHazard": "SmoothHazard",
    "survreg": "survival",
}
PEERS_OF_JOB = {
    "spline": ("flexsurv", "SurPyval"),  # PH
    "ancillary": ("flexsurv", "SurPyval"),  # Weibull AFT
    "cure": ("flexsurvcure", "SurPyval"),  # Weibull AFT
    "frailty": ("frailtypack",),  # Weibull PH, gamma
    "origin": ("coarseDataTools",),  # log-normal, without covariates
    "incidence": ("MLEcens",),
    "illness_death": ("SmoothHazard",),  # Weibull, with entry
}
# A frame gives each role under this name. Any other column is a covariate.
ROLES = ("left", "right", "entry", "exit", "died", "cause", "cluster", "origin_from", "origin_to")
SAME_FIT = 0.01  # the largest gap between two log-likelihoods at one maximum


class Measurement(NamedTuple):
    seconds: float
    log_likelihood: float
    megabytes: float


class Extras(NamedTuple):
    """What a peer must know of a flexible model, beside the frame."""

    ancillary: Sequence[str] = ()  # the shape's covariates
    cure: Sequence[str] = ()  # the cured share's covariates
    knots: Sequence[float] = ()  # as times, the outer two included


NO_EXTRAS = Extras()


@cache
def is_installed(peer: str) -> bool:
    if peer not in R_PACKAGES:
        return importlib.util.find_spec(peer.lower()) is not None
    if not shutil.which("Rscript"):
        return False
    command = ["Rscript", "-e", f"library({R_PACKAGES[peer]})"]
    return subprocess.run(command, capture_output=True).returncode == 0


def measure(fit: Callable[[], Any], log_likelihood: Callable[[Any], float]) -> Measurement:
    seconds, result = median_seconds(fit)
    value = log_likelihood(result)
    del result
    return Measurement(seconds, value, added_megabytes(fit))


def _covariates(df: pd.DataFrame) -> list[str]:
    return [name for name in df.columns if name not in ROLES]


def _in_r(package: str, job: str, df: pd.DataFrame, extras: Extras) -> Measurement:
    if "cause" in df:
        df = df.assign(cause=df["cause"].rank(method="dense"))  # 1, 2, ... or missing
    script = Path(__file__).with_name("peers.R")
    lists = (df.columns, _covariates(df), extras.ancillary, extras.cure, extras.knots)
    joined = [",".join(map(str, values)) for values in lists]
    with tempfile.NamedTemporaryFile() as file:
        df.to_numpy(float).tofile(file.name)
        command = ["Rscript", str(script), package, job, file.name, *joined]
        finished = subprocess.run(command, capture_output=True, text=True)
    if finished.returncode != 0:
        raise RuntimeError(f"{package} failed on the job {job}:\n{finished.stderr}")
    return Measurement(*map(float, finished.stdout.split()[-3:]))


def _flagged(df: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """SurPyval's censoring flags [n], and ends [n, 2] that repeat a row's only finite time."""
    from_zero = df["left"] == 0
    unbounded = df["right"] == np.inf
    exact = df["left"] == df["right"]
    flags = np.select([from_zero, unbounded, exact], [-1, 1, 0], default=2)
    lower = np.where(from_zero, df["right"], df["left"])
    upper = np.where(unbounded, df["left"], df["right"])
    return np.c_[lower, upper], flags


def _surpyval_regression(job: str, df: pd.DataFrame, extras: Extras) -> Measurement:
    import surpyval

    ends = df[["left", "right"]].to_numpy()
    x = df[_covariates(df)]
    columns = {"alpha": list(x.columns), "beta": list(extras.ancillary)}
    if job == "ph":
        fit = partial(surpyval.IntervalCoxPH.fit, ends, x.to_numpy())
    elif job == "spline":
        fitter = surpyval.RoystonParmarRegression(knots=np.log(extras.knots))
        times, flags = _flagged(df)  # this fitter refuses a lower end of 0
        fit = partial(fitter.fit, times, x.to_numpy(), flags)
    elif job == "ancillary":
        fit = partial(surpyval.WeibullDistributional.fit, ends, x, covariates=columns)
    else:
        columns["lfp_p"] = list(extras.cure)
        fit = partial(surpyval.WeibullMixtureCure.fit, ends, x, covariates=columns)
    return measure(fit, lambda model: model.log_likelihood)


def _surpyval_npmle(df: pd.DataFrame) -> Measurement:
    import surpyval

    left, right = df["left"].to_numpy(), df["right"].to_numpy()

    def log_likelihood(model: Any) -> float:
        below = np.where(left > 0, model.sf(left), 1.0)
        return np.log(below - np.where(right < np.inf, model.sf(np.nan_to_num(right)), 0.0)).sum()

    return measure(
        lambda: surpyval.Turnbull.fit(xl=left, xr=right, turnbull_estimator="Kaplan-Meier"),
        log_likelihood,
    )


def _lifelines(df: pd.DataFrame) -> Measurement:
    from lifelines import WeibullAFTFitter

    df = df.assign(left=df["left"].clip(lower=1e-300))  # it refuses a lower end of 0
    return measure(
        lambda: WeibullAFTFitter().fit_interval_censoring(df, "left", "right"),
        lambda fit: fit.log_likelihood_,
    )


def measure_peer(peer: str, job: str, df: pd.DataFrame, extras: Extras = NO_EXTRAS) -> Measurement:
    if peer in R_PACKAGES:
        return _in_r(R_PACKAGES[peer], job, df, extras)
    with warnings.catch_warnings(action="ignore"):
        if peer == "lifelines":
            return _lifelines(df)
        return _surpyval_npmle(df) if job == "npmle" else _surpyval_regression(job, df, extras)


def against_peers(
    title: str, job: str, df: pd.DataFrame, fit: Callable[[], Any], extras: Extras = NO_EXTRAS
) -> list[dict[str, Any]]:
    """A table's row for each peer of the job. `fit` returns our fitter, fitted to `df`.

    The ratio is the peer's time over ours, and the gap is our log-likelihood less the peer's.
    There is no ratio unless both found the same maximum.
    """
    seconds, fitter = median_seconds(fit)
    rows = []
    for peer in PEERS_OF_JOB[job]:
        row = {"Job": title, "n": f"{len(df):,}", "Seconds": f"{seconds:.3g}", "Peer": peer}
        row |= {"Peer's seconds": "not installed", "Ratio": "", "Log-likelihood gap": ""}
        if is_installed(peer):
            theirs = measure_peer(peer, job, df, extras)
            gap = fitter.log_likelihood_ - theirs.log_likelihood
            row["Peer's seconds"] = f"{theirs.seconds:.3g}"
            row["Ratio"] = f"{theirs.seconds / seconds:,.1f}" if abs(gap) < SAME_FIT else "none"
            row["Log-likelihood gap"] = f"{gap:.0e}"
        rows.append(row)
    return rows
