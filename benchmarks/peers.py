"""The other libraries, where they are installed. Each fit goes from data in memory to a model."""

import importlib.util
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import added_megabytes, median_seconds


class Measurement(NamedTuple):
    seconds: float
    log_likelihood: float
    megabytes: float


@cache
def is_installed(peer: str) -> bool:
    if peer in ("icenReg", "survreg"):
        command = ["Rscript", "-e", f"library({'survival' if peer == 'survreg' else peer})"]
        return (
            bool(shutil.which("Rscript"))
            and subprocess.run(command, capture_output=True).returncode == 0
        )
    return importlib.util.find_spec(peer.lower()) is not None


def measure(fit: Callable[[], Any], log_likelihood: Callable[[Any], float]) -> Measurement:
    seconds, result = median_seconds(fit)
    value = log_likelihood(result)
    del result
    return Measurement(seconds, value, added_megabytes(fit))


def _in_r(job: str, df: pd.DataFrame) -> Measurement:
    with tempfile.NamedTemporaryFile() as file:
        df.to_numpy(float).tofile(file.name)
        command = [
            "Rscript",
            str(Path(__file__).with_name("peers.R")),
            job,
            file.name,
            str(len(df)),
        ]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return Measurement(*map(float, output.split()[-3:]))


def _surpyval(job: str, df: pd.DataFrame) -> Measurement:
    import surpyval

    left, right = df["left"].to_numpy(), df["right"].to_numpy()

    if job == "ph":
        x, ends = df.iloc[:, 2:].to_numpy(), np.c_[left, right]
        return measure(
            lambda: surpyval.IntervalCoxPH.fit(ends, x),
            lambda fit: fit.log_likelihood,
        )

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


def measure_peer(peer: str, job: str, df: pd.DataFrame) -> Measurement:
    with warnings.catch_warnings(action="ignore"):
        if peer in ("icenReg", "survreg"):
            return _in_r("survreg" if peer == "survreg" else job, df)
        return _surpyval(job, df) if peer == "SurPyval" else _lifelines(df)
