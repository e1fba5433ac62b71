"""The tensor back end beside the C++ kernels, and the fits without the extension.

python benchmarks/tensor_path.py counts   # operations and waits of one iteration; needs no clock
python benchmarks/tensor_path.py times    # on one thread, by the process's CPU time

On a GPU an operation is a launch and a wait drains the queue, so the counts set the time there.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import torch
from harness import print_table
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchic
from torchic import simulate
from torchic.models import NPMLE, Parametric, SemiParametric
from torchic.solvers import newton
from torchic.solvers.gamma import sums

ROWS = 1000
REPLICATES = 200
MODELS = {
    "NPMLE": NPMLE(),
    "Semi-parametric PH": SemiParametric(2, "ph"),
    "Semi-parametric PO": SemiParametric(2, "po"),
    "Weibull PH": Parametric(2, "weibull", "ph"),
    "Gamma AFT": Parametric(2, "gamma", "aft"),
    "Gamma PH": Parametric(2, "gamma", "ph"),
    "Generalized gamma AFT": Parametric(2, "generalized_gamma", "aft"),
    "Generalized gamma PH": Parametric(2, "generalized_gamma", "ph"),
}
# What brings a value to the host, or makes an array whose size depends on one.
WAITS = {"item", "tolist", "__bool__", "__int__", "__float__", "nonzero", "unique"}


def bootstrap(model: Any, backend: str, replicates: int = REPLICATES) -> Callable[[], Any]:
    df = simulate.visits(ROWS, seed=1)
    data = [torch.tensor(df[name].to_numpy()) for name in ("left", "right", ["x1", "x2"])]
    data = data if model.n_features else data[:2]
    draws = np.random.default_rng(0).multinomial(ROWS, np.full(ROWS, 1 / ROWS), replicates)
    return lambda: model.fit_batch(*data, weights=draws, backend=backend)


class Operations(TorchDispatchMode):
    """Counts what reaches a device's kernels, backward passes included. Views do not."""

    count = 0

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.count += not operator.is_view
        return operator(*args, **kwargs or {})


class Waits(TorchFunctionMode):
    count = 0

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.count += function.__name__ in WAITS
        return function(*args, **kwargs or {})


def counts(model: Any) -> dict[str, Any]:
    """Over the iterations of one batch of replicates, as a GPU would run them."""
    advance = newton.advance
    rounds = []

    def counted(objective: Any, state: Any, weight: Tensor, effort: int) -> Any:
        # Not the fit to the data, nor those of the simpler families that check a replicate.
        is_own = getattr(objective, "family", None) is getattr(model, "family", None)
        if len(weight) <= 3 or not is_own:
            return advance(objective, state, weight, effort)
        with Operations() as operations, Waits() as waits:
            state = advance(objective, state, weight, effort)
        rounds.append((operations.count, waits.count + 1))  # the driver waits once itself
        return state

    with (
        mock.patch.object(newton, "advance", counted),
        mock.patch.object(sums, "POINTS_AT_ONCE", sys.maxsize),
    ):
        bootstrap(model, "torch", REPLICATES if isinstance(model, NPMLE | SemiParametric) else 20)()
    operations, waits = zip(*rounds, strict=True)
    return {"Iterations": len(rounds), "Operations": spread(operations), "Waits": spread(waits)}


def spread(values: tuple[int, ...]) -> str:
    """The median, and the range."""
    return f"{statistics.median_low(values):,} ({min(values):,}–{max(values):,})"


def cpu_seconds(call: Callable[[], Any]) -> float:
    """The median of three."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        call()
        seconds.append(time.process_time() - start)
    return statistics.median(seconds)


def times(model: Any) -> dict[str, str]:
    native = cpu_seconds(bootstrap(model, "native"))
    tensor = cpu_seconds(bootstrap(model, "torch"))
    return {
        "native, s": f"{native:.3g}",
        "torch, s": f"{tensor:.3g}",
        "Ratio": f"{tensor / native:.0f}",
    }


def single_fits() -> None:
    """From a data frame to standard errors, as in speed.py."""
    warnings.filterwarnings("ignore", "torchic gives the same answers")
    jobs = {
        "NPMLE, 100,000 rows": (torchic.TurnbullFitter(), 100_000),
        "Semi-parametric PH, 100,000 rows": (torchic.SemiParametricFitter(), 100_000),
        "Weibull, 100,000 rows": (torchic.ParametricFitter(), 100_000),
        "Pairwise Cox, 2,000 rows": (torchic.PairwiseCoxFitter(), 2_000),
    }
    heading = "Seconds with the extension" if torchic.build_info()["native"] else "Seconds without"
    table = []
    for title, (fitter, n) in jobs.items():
        df = simulate.visits(n, seed=1)
        is_npmle = isinstance(fitter, torchic.TurnbullFitter)
        given = (df["left"], df["right"]) if is_npmle else (df, "left", "right")
        seconds = cpu_seconds(lambda f=fitter, given=given: f.fit_interval_censoring(*given))
        table.append({"Fit": title, heading: f"{seconds:.3g}"})
    print_table(table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["counts", "times", "single"])
    job = parser.parse_args().job
    torch.set_num_threads(1)
    if job == "single":
        single_fits()
    else:
        measure = counts if job == "counts" else times
        print_table([{"Model": title, **measure(model)} for title, model in MODELS.items()])
    if job == "times":
        single_fits()
        sys.stdout.flush()
        without = {**os.environ, "TORCHIC_NO_EXTENSION": "1"}
        subprocess.run([sys.executable, __file__, "single"], env=without, check=True)
