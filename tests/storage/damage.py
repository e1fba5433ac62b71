"""Seeded damage to saved fits, and what ``torchic.load`` makes of it."""

import io
import math
import resource
import signal
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from support import ROOT

import torchic

FILES = sorted((ROOT / "tests" / "format_1").glob("*.torchic"))
NEW = pd.DataFrame({"x1": [0.3, -0.2], "x2": [1, -1], "g": ["b", "a"], "s": [0, 1]})
SECONDS = 20
SPARE_BYTES = 2**30


def flip_bit(good, rng):
    bad = bytearray(good)
    bad[rng.integers(len(bad))] ^= 1 << rng.integers(8)
    return bytes(bad)


def flip_in_directory(good, rng):
    """No checksum covers the archive's directory."""
    start = zipfile.ZipFile(io.BytesIO(good)).start_dir
    return good[:start] + flip_bit(good[start:], rng)


def overwrite(good, rng):
    at, size = rng.integers(len(good)), int(rng.integers(1, 65))
    noise = [bytes(size), b"\xff" * size, rng.bytes(size)][rng.integers(3)]
    return good[:at] + noise + good[at + size :]


def truncate(good, rng):
    return good[: rng.integers(len(good))]


def splice(good, rng):
    """Bytes lost or repeated, as in a broken transfer."""
    at = rng.integers(64, len(good))
    return good[:at] + good[at + rng.integers(-64, 65) :]


def places(value, path=()):
    """The path to every part of a file's content, with the first two items of each list."""
    if isinstance(value, dict):
        parts = list(value.items())
    else:
        parts = list(enumerate(value))[:2] if isinstance(value, list) else []
    for key, part in parts:
        yield (*path, key)
        yield from places(part, (*path, key))


def change(good, rng, replacement, spared=()):
    """A well-formed archive in which one part is replaced by ``replacement(part)``."""
    content = torch.load(io.BytesIO(good))
    paths = [path for path in places(content) if path != spared]
    while True:
        *way, last = paths[rng.integers(len(paths))]
        parent = content
        for key in way:
            parent = parent[key]
        if choices := replacement(parent[last]):
            break
    parent[last] = choices[rng.integers(len(choices))]
    if parent[last] is ...:
        del parent[last]
    file = io.BytesIO()
    torch.save(content, file)
    return file.getvalue()


def wrong_type(good, rng):
    def others(part):
        kinds = [[[1]], {"a": [1]}, torch.ones(2, 3, 1), b"bytes", 1j]
        if isinstance(part, torch.Tensor):
            cast = part.long() if part.is_floating_point() else part.double()
            return [*kinds, cast, part.to_sparse(), part.tolist(), None, "text", 1.5]
        return [*kinds, "text", 1.5] if isinstance(part, dict | list | tuple) else kinds

    return change(good, rng, others)


def wrong_shape(good, rng):
    def reshaped(part):
        if isinstance(part, torch.Tensor):
            flat = part.flatten()
            return [part[None], flat[1:], flat[:0], torch.cat([flat, flat])]
        return [part[:-1], part + part[-1:]] if isinstance(part, list | tuple) else []

    return change(good, rng, reshaped)


def lose_part(good, rng):
    return change(good, rng, lambda part: [...])


def huge_size(good, rng):
    nested = [0]
    for _ in range(60):
        nested = [nested, nested]

    def huge(part):
        if isinstance(part, torch.Tensor):
            return [part.new_zeros(1).expand(10**11), part.new_zeros(1, 1).expand(10**6, 10**6)]
        if isinstance(part, list):
            return [nested]
        return [10**10, 2**70, -(10**10)] if type(part) is int else []

    return change(good, rng, huge, spared=("plan", "seed"))  # a huge seed is a valid one


BYTES = [flip_bit, flip_in_directory, overwrite, truncate, splice]
CONTENT = [wrong_type, wrong_shape, lose_part, huge_size]


class OutOfTime(BaseException):
    """Not an Exception, which ``load`` would report as damage."""


@contextmanager
def capped():
    """Linux only, for the size of the process."""

    def stop(*_):
        raise OutOfTime

    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    before = resource.getrlimit(resource.RLIMIT_AS)
    ceiling = math.inf if before[1] == resource.RLIM_INFINITY else before[1]
    handler = signal.signal(signal.SIGALRM, stop)
    resource.setrlimit(resource.RLIMIT_AS, (min(in_use + SPARE_BYTES, ceiling), before[1]))
    signal.alarm(SECONDS)
    try:
        yield
    finally:
        signal.alarm(0)
        resource.setrlimit(resource.RLIMIT_AS, before)
        signal.signal(signal.SIGALRM, handler)


def numbers_of(fit):
    """What a user would publish, with what depends on the fitted rows."""
    if isinstance(fit, torchic.TurnbullFitter):
        frames = [fit.turnbull_intervals_, fit.confidence_interval_, fit.event_table]
    else:
        residuals = fit.compute_residuals(None, "martingale")
        frames = [fit.summary, fit.bootstrap_params_, fit.predict_survival_function(NEW), residuals]
    repr(fit)
    return np.concatenate([[fit.log_likelihood_], *(np.ravel(frame) for frame in frames)])


def outcome(damaged, expected, path):
    """One of "same", "different", "refused" and "refused in use". Other errors are raised."""
    path.write_bytes(damaged)
    with capped():
        try:
            fit = torchic.load(path)
        except torchic.DataError as error:
            assert "memory" not in str(error) and path.name in str(error)
            return "refused"
        try:
            found = numbers_of(fit)
        except torchic.DataError:  # a formula is not evaluated until it is used
            return "refused in use"
    return "same" if np.array_equal(found, expected, equal_nan=True) else "different"


def tries(kind, seeds, folder):
    """The file, the seed and the outcome of each try."""
    good = [file.read_bytes() for file in FILES]
    expected = [numbers_of(torchic.load(file)) for file in FILES]
    for seed in seeds:
        k = seed % len(FILES)
        damaged = kind(good[k], np.random.default_rng(seed))
        yield FILES[k].name, seed, outcome(damaged, expected[k], folder / "damaged")
