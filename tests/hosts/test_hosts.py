"""Forks, signals, memory, casts and states. test_sweep.py has the other contexts."""

import copy
import io
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings

import numpy as np
import pytest
import torch
from pytest import approx
from stand_in import device_without_float64
from support import mixed, tensors
from torch import nn

import torchic
from torchic import distributions
from torchic.models import NPMLE, PairwiseCox, Parametric, SemiParametric

LEFT, RIGHT, X = tensors(mixed(60))
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on memory")


def in_a_child(function, *arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(timeout=60)


def large_fit_and_loss():
    left, right, x = tensors(mixed(20_000))
    loss = torchic.ProfileLoss()(x[:, 0], left, right).item()
    return SemiParametric(2).fit(left, right, x).log_likelihood, loss, torch.get_num_threads()


def test_a_fork_after_a_fit_on_two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        expected = large_fit_and_loss()
        assert in_a_child(large_fit_and_loss)[:2] == expected[:2]
        assert large_fit_and_loss() == expected
    finally:
        torch.set_num_threads(before)


def seconds_to_stop(dist, n_fits, n_rows, threads):
    """Processor time for each thread, which other programs on the machine do not stretch."""
    torch.set_num_threads(threads)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    left, right, x = tensors(mixed(n_rows))
    model = Parametric(2, dist) if dist else SemiParametric(2)
    weights = np.random.default_rng(0).exponential(size=(n_fits, n_rows))
    began, sent = time.process_time(), []

    def press_ctrl_c():
        while time.process_time() < began + 0.4:
            time.sleep(0.01)
        sent.append(time.process_time())
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=press_ctrl_c, daemon=True).start()
    try:
        model.fit_batch(left, right, x, weights=weights)
    except KeyboardInterrupt:
        delay = (time.process_time() - sent[0]) / threads
        return delay, model.fit(LEFT, RIGHT, X).convergence.converged
    return math.inf, False


@pytest.mark.parametrize("job", [(None, 5000, 2000, 1), ("generalized_gamma", 3000, 2000, 2)])
def test_ctrl_c_stops_a_long_batch(job):
    delay, works_afterwards = in_a_child(seconds_to_stop, *job)
    assert delay < 0.5 and works_afterwards


def error_without_memory(where):
    import resource

    torch.set_num_threads(1)
    ends = torch.arange(6_000_000, dtype=torch.float64)
    tall = torch.zeros(1, 1, dtype=torch.float64).expand(100_000, 1)
    index = torch.zeros(6_000_000, dtype=torch.int64)
    no_covariates, centres = ends.new_empty(len(ends), 0), ends.new_empty(2, 0)
    steps = index, index, torch.tensor([0, 1]), 1, no_covariates, centres, None, None, 0
    calls = {
        "a kernel's result": lambda: torch.ops.torchic.matmul(tall, tall.T),
        "a kernel's tasks": lambda: torch.ops.torchic.fit_steps(*steps, None, None, False),
        "a fit": lambda: NPMLE().fit(ends, ends),
    }
    with open("/proc/self/statm") as status:
        used = int(status.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**22, resource.RLIM_INFINITY))
    try:
        calls[where]()
    except Exception as error:
        return type(error)


@on_linux
@pytest.mark.parametrize("where", ["a kernel's result", "a kernel's tasks", "a fit"])
def test_a_lack_of_memory_is_a_memory_error(where):
    assert in_a_child(error_without_memory, where) is MemoryError


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_outputs_are_widened_before_exp(dtype):
    weibull = distributions.Weibull.from_unconstrained(torch.tensor([12.0, 0.25], dtype=dtype))
    assert weibull.log_survival(150_000.0).item() == approx(
        -((150_000 / math.exp(12)) ** math.exp(0.25)), rel=1e-5
    )


@pytest.mark.parametrize("n", [1, 2, 3, 4, 560])
def test_the_guard_on_shapes_ignores_our_own_calls(n):
    class Wrapped(distributions.Lifetime):
        arg_constraints = distributions.Exponential.arg_constraints

        def log_prob(self, t):
            return distributions.Exponential(self.scale).log_prob(t)

        def log_survival(self, t):
            return distributions.Exponential(self.scale).log_survival(t)

    ones = torch.ones(n, dtype=torch.float64)
    assert distributions.Weibull(ones, 2.0).mean.tolist() == approx([math.gamma(1.5)] * n)
    assert Wrapped(ones).mean.tolist() == approx([1.0] * n)
    assert Wrapped(ones).interval_log_prob(1.0, math.inf).tolist() == approx([-1.0] * n)


CASTS = {
    "there and back": lambda model: model.float().double(),
    "bfloat16": lambda model: model.to(torch.bfloat16),
    "half": lambda model: model.half(),
    "type": lambda model: model.type(torch.float32),
    "in a parent": lambda model: nn.Sequential(model).bfloat16()[0],
}


@pytest.mark.parametrize("cast", CASTS.values(), ids=CASTS)
@pytest.mark.parametrize("kind", [SemiParametric, PairwiseCox])
def test_a_cast_leaves_the_times(kind, cast):
    model = kind(2).fit(LEFT, RIGHT, X)
    changed, loaded = cast(copy.deepcopy(model)), cast(kind(2))
    loaded.load_state_dict(model.state_dict())
    for other in (changed, loaded):
        assert torch.equal(other.baseline.upper, model.baseline.upper)
        # bfloat16 keeps 8 bits of each parameter
        torch.testing.assert_close(other(LEFT, RIGHT, X), model(LEFT, RIGHT, X), atol=0.1, rtol=0)


def test_times_follow_the_device():
    model = NPMLE().fit(LEFT, RIGHT)
    assert model.share_memory().baseline.upper.is_shared()
    upper = model.to("meta", torch.float16).baseline.upper
    assert upper.is_meta and upper.dtype == torch.float64


def test_training_on_a_device_without_float64():
    def gradients(device):
        steps = SemiParametric(2).fit(LEFT, RIGHT, X).to(device, torch.float32)
        head = Parametric(2, "lognormal").to(device)
        score = X[:, 0].float().to(device).requires_grad_()
        x = X.float().to(device)
        *_, first, last = torchic.ops.turnbull_intervals(LEFT, RIGHT)
        losses = [model(LEFT.numpy(), RIGHT.numpy(), x, offset=score) for model in (steps, head)]
        losses.append(torchic.ProfileLoss()(score, LEFT, RIGHT))
        losses.append(torchic.ops.pairwise_loss(score, LEFT, RIGHT))
        losses.append(torchic.ops.emicm(first, last, score.exp()).square())
        losses.append(distributions.Weibull(score.exp(), 2.0).mean)
        assert all(loss.device == score.device for loss in losses)
        assert steps.baseline.upper.is_cpu and steps.baseline.upper.dtype == torch.float64
        total = sum(loss.sum() for loss in losses)
        return [part.cpu() for part in torch.autograd.grad(total, [score, steps.baseline.jumps])]

    with device_without_float64() as device:
        torch.testing.assert_close(gradients(device), gradients("cpu"))


@pytest.mark.parametrize("kind", [SemiParametric, Parametric, PairwiseCox])
def test_a_model_from_inference_mode_trains_and_refits(kind):
    expected = kind(2).fit(LEFT, RIGHT, X)
    with torch.inference_mode():
        data = LEFT.clone(), RIGHT.clone(), X.clone()
        fitted, loaded, copied = kind(2).fit(*data), kind(2), copy.deepcopy(kind(2))
        loaded.load_state_dict(expected.state_dict())
        copy.deepcopy(kind(2)).load_state_dict(expected.state_dict())
        cast = kind(2).float().double()
    for model in (fitted, loaded, copied.fit(*data), cast.fit(*data)):
        total = model(LEFT, RIGHT, X).sum()
        total.backward()
        assert total.item() == approx(expected.log_likelihood) and model.coef.grad is not None


def stored(model):
    file = io.BytesIO()
    torch.save(nn.ModuleDict({"head": model}).state_dict(), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    ("saved", "other", "named"),
    [
        (Parametric(2), Parametric(2, "loglogistic"), "dist='weibull'.*dist='loglogistic'"),
        (Parametric(2), Parametric(2, link="aft"), "link='ph'.*link='aft'"),
        (SemiParametric(2), SemiParametric(2, "po"), "link='ph'.*link='po'"),
        (SemiParametric(2), SemiParametric(2, closed="both"), "closed='right'.*closed='both'"),
    ],
)
def test_a_state_of_another_model_warns_and_loads(saved, other, named):
    state = stored(saved.fit(LEFT, RIGHT, X))
    with pytest.warns(UserWarning, match=named):
        nn.ModuleDict({"head": other}).load_state_dict(state)
    assert torch.equal(other.coef, saved.coef)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        nn.ModuleDict({"head": saved}).load_state_dict(state)
        nn.ModuleDict({"head": other}).load_state_dict(dict(state))  # as one without metadata
