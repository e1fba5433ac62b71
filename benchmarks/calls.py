"""Times every public call of every model, in units of that model's own fit, on two threads.

python benchmarks/calls.py [--models REGEX] [--calls REGEX] [--rows 1000 10000] [--csv FILE]

It prints each call's worst cost at each size, then every call that is over its budget, or whose
time or memory grows much faster than its rows.
"""

import argparse
import gc
import math
import re
import statistics
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import matplotlib.pyplot as plt
import pandas as pd
import torch
from call_studies import MODELS, Model, Study
from call_table import CALLS, Call
from harness import added_megabytes, median_seconds, print_table

import torchic

MOST_FITS = 50
MOST_GROWTH = 20  # for ten times the rows
QUICK = 0.05  # seconds; a call that is quicker is repeated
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
    while not call.is_exempt and len(seconds) < 4 and sum(seconds) < (1, QUICK)[len(seconds) > 1]:
        run(study.fresh_fit())
    return statistics.median(seconds[1:] or seconds), megabytes


def costs_of(model: Model, calls: list[Call], sizes: list[int], patience: float) -> Iterator[Cost]:
    """A call is not run where its time at the size before promises more than ``patience``."""
    own = [call for call in calls if not call.only or model.name in call.only]
    seconds_per_row = {call.name: 0.0 for call in own}
    for n in (n for n in sizes if n <= model.most_rows):
        df = model.data(n, seed=1)
        one_fit, fitted = median_seconds(lambda df=df: model.fit(df), budget=0.2, longest=1)
        yield Cost(model.name, "the fit", n, one_fit, 1.0, math.nan, False)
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
    fits = costs[costs["call"] == "the fit"]
    table = fits.pivot_table("seconds", "model", "rows", sort=False)
    print_table(
        [
            {"One fit, ms": model} | {f"{n:,}": f"{1e3 * s:,.1f}" for n, s in row.items()}
            for model, row in table.iterrows()
        ]
    )


def print_worst(costs: pd.DataFrame) -> None:
    rows = []
    for call, own in costs[costs["call"] != "the fit"].groupby("call", sort=False):
        row = {"Fits: median, worst": f"{call}*" if own["is_exempt"].all() else call}
        for n, at_size in own.groupby("rows"):
            row[f"{n:,}"] = f"{at_size['fits'].median():.2g}, {at_size['fits'].max():.0f}"
        row["Worst model"] = own.at[own["fits"].idxmax(), "model"]
        rows.append(row | {"Most MB": f"{own['megabytes'].max():.0f}"})
    print_table(rows)


def print_faults(costs: pd.DataFrame) -> None:
    before = costs.groupby(["model", "call"])[["seconds", "megabytes"]].shift()
    faults = {
        f"Over {MOST_FITS} fits": (costs["fits"] > MOST_FITS) & ~costs["is_exempt"],
        "Time grows fast": costs["seconds"] > MOST_GROWTH * before["seconds"].clip(lower=QUICK),
        "Memory grows fast": costs["megabytes"] > MOST_GROWTH * before["megabytes"].clip(lower=10),
        "Not run, though not exempt": costs["seconds"].isna() & ~costs["is_exempt"],
    }
    for title, is_at_fault in faults.items():
        print(f"{title}: {is_at_fault.sum()} of {len(costs):,}")
        for cost in costs[is_at_fault].itertuples():
            spent = f"{cost.seconds:.3g} s, {cost.fits:.0f} fits, {cost.megabytes:.0f} MB"
            print(f"  {cost.model}: {cost.call}, {cost.rows:,} rows: {spent}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", default="")
    parser.add_argument("--calls", default="")
    parser.add_argument("--rows", type=int, nargs="+", default=[10**3, 10**4, 10**5])
    parser.add_argument("--patience", type=float, default=20.0, help="seconds for one call")
    parser.add_argument("--csv", help="a file for all the costs")
    options = parser.parse_args()
    torch.set_num_threads(2)
    plt.switch_backend("Agg")
    warnings.simplefilter("ignore")
    gc.freeze()  # or each measurement of memory would walk through all that is imported
    chosen = [call for call in CALLS if re.search(options.calls, call.name)]
    found: list[Cost] = []
    for model in (model for model in MODELS if re.search(options.models, model.name)):
        found += costs_of(model, chosen, options.rows, options.patience)
        if options.csv:
            pd.DataFrame(found).to_csv(options.csv, index=False)
    all_costs = pd.DataFrame(found)
    print_fits(all_costs)
    print_worst(all_costs)
    if never := [call.name for call in chosen if call.name not in set(all_costs["call"])]:
        print(f"No model took: {', '.join(never)}\n")
    print_faults(all_costs)
