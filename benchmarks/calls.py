"""Times every public call of every model, in units of that model's own fit, on two threads.

python benchmarks/calls.py [--models REGEX] [--calls REGEX] [--rows 1000 10000] [--csv FILE]

It prints each model's fit, the costliest calls, and every call that is over its budget, or whose
time or memory grows much faster than its rows. The file gets them all.
"""

import argparse
import gc
import math
import re
import statistics
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import pandas as pd
import torch
from call_studies import MODELS, Model, Study
from call_table import CALLS, Call
from harness import added_megabytes, median_seconds, print_table

import torchic

MOST_FITS = 50
NOTABLE_FITS = 10
ALWAYS_SHOWN = ("predict_median", "predict_expectation", "impute")
MOST_GROWTH = 20  # for ten times the rows
QUICK = 0.05  # seconds; a call that is quicker is repeated
LONG = 1.0  # and one that is longer is run only once
REFUSALS = (torchic.DataError, AttributeError, NotImplementedError, TypeError)


class Cost(NamedTuple):
    """Of a call that was not run, for want of patience, the seconds are NaN."""

    model: str
    call: str
    rows: int
    seconds: float
    fits: float  # for each curve or coefficient, if it refits
    megabytes: float
    is_exempt: bool


def measured(call: Call, study: Study) -> tuple[float, float]:
    """The seconds, and the megabytes at the peak. Every run gets a fresh copy of the fit."""
    seconds: list[float] = []

    def run(fit: object) -> None:
        start = time.perf_counter()
        call.run(fit, study)
        seconds.append(time.perf_counter() - start)
        plt.close("all")

    def first_run() -> float:
        fit = study.fresh_fit()
        return added_megabytes(lambda: run(fit))

    n_prepared = len(vars(study))
    megabytes = first_run()
    if len(vars(study)) > n_prepared:  # that run also made the call's arguments
        seconds.clear()
        megabytes = first_run()
    # The first run found no memory ready, so it counts only if it was long.
    if not call.is_exempt and seconds[0] < LONG:
        run(study.fresh_fit())
        while len(seconds) < 4 and sum(seconds) < QUICK:
            run(study.fresh_fit())
    return statistics.median(seconds[1:] or seconds), megabytes


def costs_of(model: Model, calls: list[Call], sizes: list[int], patience: float) -> Iterator[Cost]:
    """A call is not run where its time at the size before promises more than ``patience``."""
    own = [call for call in calls if not call.only or model.name in call.only]
    seconds_per_row = {call.name: 0.0 for call in own}
    for n in (n for n in sizes if n <= model.most_rows):
        df = model.data(n, seed=1)
        one_fit, fitted = median_seconds(lambda df=df: model.fit(df), budget=0.2, longest=1)
        megabytes = added_megabytes(lambda df=df: model.fit(df))
        yield Cost(model.name, "the fit", n, one_fit, 1.0, megabytes, False)
        study = Study(model, df, fitted)
        for call in list(own):
            seconds = megabytes = math.nan
            is_exempt = call.is_exempt_in(study)
            if n * seconds_per_row[call.name] <= (0.1 if is_exempt else 1) * patience:
                try:
                    seconds, megabytes = measured(call, study)
                except REFUSALS:
                    if n != sizes[0]:
                        raise
                    own.remove(call)
                    continue
                seconds_per_row[call.name] = max(seconds - 0.1, 0) / n
            fits = seconds / one_fit / call.curves(study)
            yield Cost(model.name, call.name, n, seconds, fits, megabytes, is_exempt)


def print_fits(costs: pd.DataFrame) -> None:
    rows = []
    for model, own in costs[costs["call"] == "the fit"].groupby("model", sort=False):
        seconds = own.set_index("rows")["seconds"].reindex(costs["rows"].unique())
        times = {f"{n:,}": "" if math.isnan(s) else f"{1e3 * s:,.1f}" for n, s in seconds.items()}
        rows.append({"One fit, ms": model} | times | {"Most MB": f"{own['megabytes'].max():.0f}"})
    print_table(rows)


def print_costliest(costs: pd.DataFrame) -> None:
    rows = []
    for call, own in costs[~costs["is_exempt"]].groupby("call", sort=False):
        if own["fits"].max() < NOTABLE_FITS and call not in ALWAYS_SHOWN:
            continue
        row = {"Fits: median, worst": call}
        for n in costs["rows"].unique():
            fits = own.loc[own["rows"] == n, "fits"].dropna()
            row[f"{n:,}"] = f"{fits.median():.1f}, {fits.max():.1f}" if len(fits) else ""
        row["Worst model"] = own.at[own["fits"].idxmax(), "model"]
        rows.append(row | {"Most MB": f"{own['megabytes'].max():.0f}"})
    print_table(rows)


def print_faults(costs: pd.DataFrame) -> None:
    before = costs.groupby(["model", "call"])[["seconds", "megabytes"]].shift()
    is_timed = costs["seconds"].notna()
    counts = {"Calls": costs["call"].nunique() - 1, "Models": costs["model"].nunique()}
    counts["Timings"] = is_timed.sum()
    counts["Not run: resampling or drawing"] = (~is_timed & costs["is_exempt"]).sum()
    counts["Not run: others"] = (~is_timed & ~costs["is_exempt"]).sum()
    print_table([{name: f"{count:,}" for name, count in counts.items()}])

    faults = {
        f"over {MOST_FITS} fits": (costs["fits"] > MOST_FITS) & ~costs["is_exempt"],
        "time grows fast": costs["seconds"] > MOST_GROWTH * before["seconds"].clip(lower=QUICK),
        "memory grows fast": costs["megabytes"] > MOST_GROWTH * before["megabytes"].clip(lower=10),
    }
    print_table(
        [
            {"Fault": fault, "Model": cost.model, "Call": cost.call, "Rows": f"{cost.rows:,}"}
            | {"Seconds": f"{cost.seconds:.3g}", "Fits": f"{cost.fits:.0f}"}
            for fault, is_at_fault in faults.items()
            for cost in costs[is_at_fault].itertuples()
        ]
        or [dict.fromkeys(["Fault", "Model", "Call", "Rows", "Seconds", "Fits"], "none")]
    )
    for cost in costs[~is_timed & ~costs["is_exempt"]].itertuples():
        print(f"Not run: {cost.model}, {cost.call}, {cost.rows:,} rows")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", default="")
    parser.add_argument("--calls", default="")
    parser.add_argument("--rows", type=int, nargs="+", default=[10**3, 10**4, 10**5])
    parser.add_argument("--patience", type=float, default=20.0, help="seconds for one call")
    parser.add_argument("--csv", default="build/calls.csv", help="a file for all the costs")
    options = parser.parse_args()
    torch.set_num_threads(2)
    plt.switch_backend("Agg")
    warnings.simplefilter("ignore")
    gc.freeze()  # or each measurement of memory would walk through all that is imported
    chosen = [call for call in CALLS if re.search(options.calls, call.name)]
    Path(options.csv).parent.mkdir(exist_ok=True)
    found: list[Cost] = []
    for model in (model for model in MODELS if re.search(options.models, model.name)):
        found += costs_of(model, chosen, options.rows, options.patience)
        pd.DataFrame(found).to_csv(options.csv, index=False)
    all_costs = pd.DataFrame(found)
    print_fits(all_costs)
    print_costliest(all_costs)
    if never := [call.name for call in chosen if call.name not in set(all_costs["call"])]:
        print(f"No model took: {', '.join(never)}\n")
    print_faults(all_costs)
