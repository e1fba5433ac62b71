"""Runs bootstrap replicates in chunks, so that memory does not grow with their number."""

import os
import pickle
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchic.errors import (
    ConvergenceWarning,
    DataError,
    StatisticalWarning,
    check_choice,
    check_count,
    warn,
)
from torchic.hosts import isolated
from torchic.inference.cautions import lost_replicates
from torchic.inference.resampling import Resampler
from torchic.models import BatchFit, SurvivalModel
from torchic.progress import Task
from torchic.rows import Rows

# A chunk's size depends on the rows alone, so that a seed gives the same draws however they run.
CHUNK_CELLS = 1_000_000
CHUNK_SIZES = (4, 250)
CHUNKS_IN_FLIGHT = 64


class LostReplicatesWarning(StatisticalWarning, ConvergenceWarning):
    """So many replicates had no maximum that the rest should not be trusted."""


def fix_seed(seed: int | None) -> int:
    """The seed, or a fresh one from the operating system."""
    if seed is None:
        return int(np.random.default_rng().integers(2**62))
    check_count("seed", seed, 0)
    return int(seed)


@dataclass(frozen=True)
class Plan:
    """All that decides the draws of a bootstrap."""

    n_samples: int
    seed: int
    method: str

    def __post_init__(self) -> None:
        check_count("n_samples", self.n_samples, 2)
        check_choice("method", self.method, ("resample", "bayesian"))


class Bootstrap:
    """The rows prepared once; calling it fits one chunk, in this process or in another."""

    def __init__(
        self,
        model: SurvivalModel,
        rows: Rows,
        resampler: Resampler,
        plan: Plan,
        device: Any = None,
        backend: str = "auto",
    ) -> None:
        self.resampler = resampler
        self.plan = plan
        self.backend = backend
        self.home = os.getpid()
        self.problem = model.problem(rows.map(lambda part: part.to(device)))
        # All baselines must belong to one subject, or their spread would take in the mean's.
        self.problem.recentres = False
        self.start = self.problem.solve(None, None, backend)
        self.chunk_size = int(np.clip(CHUNK_CELLS // len(rows), *CHUNK_SIZES))
        self.failures = 0

    # Process pools would move tensors to shared memory, which is scarce and can hang after a fork.
    # So the rows travel as bytes, and the fits come back as arrays.

    def __getstate__(self) -> bytes:
        return pickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    @isolated
    def __call__(self, chunk: int) -> BatchFit:
        threads = torch.get_num_threads()
        if os.getpid() == self.home:
            return self._fit_chunk(chunk)
        torch.set_num_threads(1)  # a pool has its own parallelism
        try:
            return self._fit_chunk(chunk)
        finally:
            torch.set_num_threads(threads)

    def _fit_chunk(self, chunk: int) -> BatchFit:
        size = min(self.chunk_size, self.plan.n_samples - chunk * self.chunk_size)
        rng = np.random.default_rng([self.plan.seed, chunk])
        weights = self.resampler.draw(self.plan.method, size, rng)
        device = self.problem.rows.left.device
        with Task("Chunk", show=False):  # a pool's workers draw no bars of their own
            fits = self.problem.replicate(weights.to(device), self.start, self.backend)
        return fits.map(lambda part: part.numpy(force=True))

    def run(
        self, executor: Executor | None = None, show_progress: bool | None = None
    ) -> Iterator[BatchFit]:
        """As ``replicates``, with a warning of any that failed."""
        yield from self.replicates(executor, show_progress)
        self.warn_of_failures()

    def replicates(
        self, executor: Executor | None = None, show_progress: bool | None = None
    ) -> Iterator[BatchFit]:
        """Each chunk's fits. Failures are counted.

        ``show_progress`` of None shows a bar once the run has taken two seconds.
        """
        total = self.plan.n_samples
        chunks = range(-(-total // self.chunk_size))
        with Task("Bootstrap", total, unit="fits", show=show_progress) as task:
            for arrays in map(self, chunks) if executor is None else self._submit(executor, chunks):
                fits = arrays.map(torch.tensor)
                self.failures += int((~fits.converged).sum())
                task.advance(len(fits.converged))
                task.pause()
                yield fits
                task.resume()
        if total - self.failures < 2:
            raise DataError(
                f"{self.failures} of {total} bootstrap replicates have no maximum, which leaves "
                "too few. Pool rare levels, or simplify the model."
            )

    def warn_of_failures(self, consequence: str = "") -> None:
        """``consequence`` says what is done if they are too many."""
        total = self.plan.n_samples
        mend = " method='bayesian' keeps every row." if self.plan.method == "resample" else ""
        if caution := lost_replicates(self.failures, total):
            warn(f"{caution} {consequence}".strip() + mend, LostReplicatesWarning)
        elif self.failures:
            warn(
                f"{self.failures} of {total} bootstrap replicates had no maximum and were left "
                "out, as when a resample loses a rare level or all of a group's events. The spread "
                f"of the rest may be a little too small.{mend}"
            )

    def _submit(self, executor: Executor, chunks: range) -> Iterator[BatchFit]:
        pending: deque[Future[BatchFit]] = deque()
        try:
            for chunk in chunks:
                pending.append(executor.submit(self.__call__, chunk))
                if len(pending) == CHUNKS_IN_FLIGHT:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()
