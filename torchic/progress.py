"""A bar on stderr for work that turns out to be long. It is cleared when the work is done."""

import math
import os
import sys
import threading
import time
from collections.abc import Collection, Iterator
from typing import Any, Self, TypeVar

import torch

__all__: list[str] = []

Item = TypeVar("Item")

DELAY = 2.0  # seconds


class _Running(threading.local):
    outermost: "Task | None" = None


_running = _Running()


class Task:
    """Work of ``total`` steps, or of an unknown number, done inside a ``with``.

    Only a thread's outermost task has a bar. The steps of those inside it keep its clock going, and
    count as its own if they have its label. ``show`` of True draws the bar at once, False never,
    and None after the delay, unless TQDM_DISABLE is set.
    """

    def __init__(
        self, label: str, total: int | None = None, *, unit: str = "steps", show: bool | None = None
    ) -> None:
        self.label = label
        self.total = total
        self.unit = unit
        self.show = show
        self.done = 0
        self._is_open = False
        self._due = math.inf
        self._process = 0
        self._bar: Any = None

    def __enter__(self) -> Self:
        if torch.compiler.is_compiling():
            return self
        self._is_open = True
        self._process = os.getpid()
        if self.show is not False:
            self._due = time.monotonic() + (0 if self.show else DELAY)
        self.resume()
        if self.show:
            self.advance(0)
        return self

    def __exit__(self, *error: object) -> None:
        if self._is_open:
            self.pause()
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1) -> None:
        if not self._is_open:
            return
        self.done += steps
        outermost = _running.outermost or self
        if outermost is not self and outermost.label == self.label:
            outermost.done += steps
        outermost.draw()

    def pause(self) -> None:
        """Before a generator yields: if it is never resumed, it must not hide later tasks."""
        if _running.outermost is self:
            _running.outermost = None

    def resume(self) -> None:
        if self._is_open and _running.outermost is None:
            _running.outermost = self

    def draw(self) -> None:
        """If the bar is due. A forked worker leaves its parent's alone."""
        if time.monotonic() < self._due or os.getpid() != self._process:
            return
        if self._bar is not None:
            self._bar.update(self.done - self._bar.n)
        elif sys.stderr is not None and (self.show or not os.environ.get("TQDM_DISABLE")):
            self._bar = self._new_bar()

    def _new_bar(self) -> Any:
        from tqdm.auto import tqdm

        return tqdm(
            desc=self.label,
            total=self.total,
            initial=self.done,
            unit=f" {self.unit}",
            disable=False,
            leave=False,
            miniters=0,  # so that the clock runs while the count stands still
            smoothing=0,
        )


def track(items: Collection[Item], label: str, *, unit: str = "steps") -> Iterator[Item]:
    """The ``items`` as the steps of a task. Loop over it directly, so that an error ends it."""
    with Task(label, len(items), unit=unit) as task:
        for item in items:
            yield item
            task.advance()


def fitting(*, show: bool | None = None) -> Task:
    """The task of a fit, which counts the rounds of all the searches inside it."""
    return Task("Fitting", unit="rounds", show=show)
