"""What the benchmarks share: clocks, memory, and simulations spread over the cores."""

import ctypes
import gc
import multiprocessing
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch

import torchic


def median_seconds(
    call: Callable[[], Any], budget: float = 2.0, longest: float = 8.0
) -> tuple[float, Any]:
    """The median of fresh calls, and the last result. The first is a warm-up, or if it takes
    over ``longest`` seconds, the only one."""
    seconds: list[float] = []
    while not seconds or (seconds[0] < longest and (len(seconds) < 4 or sum(seconds[1:]) < budget)):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:] or seconds), result


def _status_megabytes(field: str) -> float:
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(field)) / 1024


def added_megabytes(call: Callable[[], Any]) -> float:
    """How far one call lifts resident memory above its level before. NaN off Linux."""
    if sys.platform != "linux":
        return float("nan")
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or memory freed earlier would be reused unseen
    with open("/proc/self/clear_refs", "w") as control:
        control.write("5")  # resets the peak
    before = _status_megabytes("VmRSS")
    call()
    return _status_megabytes("VmHWM") - before


def _quiet_worker() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchic.ConvergenceWarning)  # the scripts count failures


def in_parallel(task: Callable[[Any], Any], settings: Iterable[Any]) -> list[Any]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=context, initializer=_quiet_worker) as pool:
        return list(pool.map(task, settings))


def samples(default: int) -> int:
    """The script's one argument."""
    return int(sys.argv[1]) if len(sys.argv) > 1 else default


def print_table(rows: list[dict[str, Any]]) -> None:
    """As Markdown."""
    print("| " + " | ".join(rows[0]) + " |\n|" + "---|" * len(rows[0]))
    for row in rows:
        print("| " + " | ".join(map(str, row.values())) + " |")
    print()
