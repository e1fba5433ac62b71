"""Every public name gives the same numbers in every context that another program may set up."""

import copy
import importlib
import inspect
import multiprocessing
import pickle
import pkgutil
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.axes import Axes
from stand_in import device_without_float64
from sweep_cases import CASES, Scene
from sweep_frame_cases import METHODS, OTHER_METHODS, own_members

import torchic

pytestmark = pytest.mark.filterwarnings("ignore::torchic.StatisticalWarning")


def public_objects():
    """By name, from the ``__all__`` of every package and of every top-level module."""
    inside = pkgutil.walk_packages(torchic.__path__, "torchic.")
    paths = [module.name for module in inside if module.ispkg or module.name.count(".") == 1]
    found = {}
    for module in (torchic, *map(importlib.import_module, paths)):
        for name in getattr(module, "__all__", ()):
            thing = getattr(module, name)
            assert found.setdefault(name, thing) is thing, f"two public objects are named {name}"
    return {name: thing for name, thing in found.items() if not inspect.ismodule(thing)}


def arrays(result):
    """The numbers in a result."""
    if isinstance(result, torch.Tensor):
        return [result.detach().cpu().double().numpy()]
    if isinstance(result, pd.DataFrame):
        return [result.select_dtypes(["number", "bool"]).to_numpy(float)]
    if isinstance(result, pd.Series | np.ndarray | np.generic | float | int):
        return [np.asarray(result, dtype=float)]
    if isinstance(result, Axes):
        return [line.get_xydata() for line in result.lines]
    if isinstance(result, list | tuple):
        return [array for part in result for array in arrays(part)]
    return []


def run(scene, names=CASES, allowed=()):
    """Each case's numbers, or its traceback. A case that raises what is ``allowed`` is left out."""
    results = {}
    for name in names:
        try:
            results[name] = arrays(CASES[name][0](scene))
        except allowed:
            continue
        except Exception:
            results[name] = traceback.format_exc(-4)
    return results


def differences(results, expected, tolerance=1e-9):
    found = {}
    for name, result in results.items():
        if isinstance(result, str):
            found[name] = result
        elif [part.shape for part in result] != [part.shape for part in expected[name]]:
            found[name] = "other shapes"
        elif not all(
            np.allclose(*pair, rtol=tolerance, atol=tolerance, equal_nan=True)
            for pair in zip(result, expected[name], strict=True)
        ):
            found[name] = "other numbers"
    return "\n".join(f"{name}: {problem}" for name, problem in found.items())


@pytest.fixture(scope="module")
def plain():
    return Scene()


@pytest.fixture(scope="module")
def expected(plain):
    return run(plain)


@contextmanager
def default_dtype(dtype):
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def under(context, **options):
    with context:
        return run(Scene(**options))


def without_gradients():
    return under(torch.no_grad())


def in_a_forked_child(function):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(function).get(timeout=300)


def in_a_thread(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


# Contexts that cannot hide each other's faults share a run, to save time.
CONTEXTS = {
    "inference_mode": lambda: under(torch.inference_mode()),
    "no_grad in a forked child": lambda: in_a_forked_child(without_gradients),
    "autocast and deepcopy": lambda: under(torch.autocast("cpu"), kept=copy.deepcopy),
    "default float64 in a thread": lambda: in_a_thread(under, default_dtype(torch.float64)),
    "default bfloat16": lambda: under(default_dtype(torch.bfloat16)),
    "default device": lambda: under(torch.device("meta")),
    "pickle": lambda: run(Scene(kept=lambda thing: pickle.loads(pickle.dumps(thing)))),
}


def test_every_public_name_has_a_case():
    assert set(public_objects()) == set(CASES)


def test_every_method_of_a_fitter_has_a_case():
    for kind in public_objects().values():
        if hasattr(kind, "fit_interval_censoring"):
            methods = {name for name, member in own_members(kind).items() if callable(member)}
            assert methods - set(METHODS) - OTHER_METHODS == set()


def test_every_case_gives_numbers(expected):
    assert differences(expected, expected) == ""
    assert [name for name, result in expected.items() if not result] == []


@pytest.mark.parametrize("context", CONTEXTS)
def test_context(context, expected):
    problems = differences(CONTEXTS[context](), expected)
    assert not problems, problems


def test_a_device_without_float64(expected):
    with device_without_float64() as device:
        results = run(Scene(device))
    problems = differences(results, expected, 1e-5)  # parameters that go there become float32
    assert not problems, problems


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5])
def test_a_small_batch_gets_the_results_of_its_rows(n, plain, expected):
    names = [name for name, (_, by_row) in CASES.items() if by_row]
    results = run(Scene(n_batch=n, fits=plain.fits), names)
    first_rows = {name: [part[:n] for part in expected[name]] for name in names}
    problems = differences(results, first_rows, 1e-5)  # float32, in vector or scalar code
    assert not problems, problems


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5])
def test_few_rows_are_used_or_refused_by_name(n):
    names = [name for name, (_, by_row) in CASES.items() if not by_row]
    results = run(Scene(n_train=n, n_batch=n), names, allowed=torchic.DataError)
    problems = differences(results, results)
    assert not problems, problems
