"""Small, awkward, realistic samples for the stress run."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator


@dataclass(frozen=True)
class Sample:
    """Distinct rows (left, right] with their counts. ``effect`` is the true log hazard ratio."""

    left: np.ndarray
    right: np.ndarray
    x: np.ndarray
    counts: np.ndarray
    effect: np.ndarray
    strata: np.ndarray
    entry: np.ndarray | None = None

    @property
    def n_strata(self) -> int:
        return int(self.strata.max()) + 1


def inspected(
    rng: Generator,
    x: np.ndarray,
    effect: np.ndarray,
    visits: np.ndarray,
    median: float,
    entry: np.ndarray | None = None,
    strata: np.ndarray | None = None,
) -> Sample:
    """Weibull times after ``entry``, seen at ``visits`` [n or 1, v]; equal rows are counted."""
    n = len(x)
    shape = rng.uniform(0.7, 3)
    start = np.zeros(n) if entry is None else entry
    relative_risk = np.exp(np.clip(x @ effect, -100, 100))
    hazard = (start / median) ** shape + rng.exponential(size=n) / np.log(2) / relative_risk
    times = median * hazard[:, None] ** (1 / shape)
    passed = (visits < times) | (visits <= start[:, None])
    left = np.maximum(np.where(passed, visits, 0).max(1), start)
    right = np.where(passed, np.inf, visits).min(1)
    table = np.column_stack([left, right, start, np.zeros(n) if strata is None else strata, x])
    table, counts = np.unique(table, axis=0, return_counts=True)
    return Sample(
        left=table[:, 0],
        right=table[:, 1],
        x=table[:, 4:],
        counts=counts.astype(float),
        effect=effect,
        strata=table[:, 3].astype(int),
        entry=None if entry is None else table[:, 2],
    )


def weeks(rng: Generator) -> np.ndarray:
    return np.arange(1.0, rng.integers(3, 7))[None]


def arm_and_score(rng: Generator, n: int) -> np.ndarray:
    return np.column_stack([np.arange(n) % 2, rng.normal(size=n).round(1)])


def doses(rng: Generator) -> Sample:
    """A control and doses over two to seven decades, harmful or protective; half have a sex."""
    levels = np.append(0, 10.0 ** np.arange(-1, rng.integers(2, 8)))
    dose = np.repeat(levels, rng.integers(6, 16))
    x = np.column_stack([dose, np.arange(len(dose)) % 2])[:, : rng.integers(1, 3)]
    effect = np.array([rng.choice([-1, 1]) * rng.uniform(0.5, 3), 0.5])[: x.shape[1]]
    return inspected(rng, x, effect, weeks(rng), median=2)


def missing_code(rng: Generator) -> Sample:
    """One or two scores are a code for a missing value."""
    sample = heavy_ties(rng)
    x = sample.x.copy()
    rows = rng.choice(len(x), rng.integers(1, 3), replace=False)
    x[rows, 1] = rng.choice([-999, 9999, 9_999_999])
    return replace(sample, x=x)


def heavy_ties(rng: Generator) -> Sample:
    x = arm_and_score(rng, rng.integers(15, 60))
    return inspected(rng, x, rng.normal(size=2), weeks(rng), median=2.5)


def few_events(rng: Generator) -> Sample:
    x = arm_and_score(rng, rng.integers(30, 80))
    return inspected(rng, x, rng.normal(size=2) / 2, weeks(rng), median=rng.uniform(6, 15))


def current_status(rng: Generator) -> Sample:
    x = arm_and_score(rng, rng.integers(20, 70))
    visits = rng.choice([30.0, 90, 180, 365], (len(x), 1))
    return inspected(rng, x, rng.normal(size=2), visits, median=150)


def large_counts(rng: Generator) -> Sample:
    """Groups of 3 to 3,000 units."""
    sizes = (3 * 1000 ** rng.uniform(size=4)).astype(int)
    x = np.repeat([[0.0, 0], [0, 1], [1, 0], [1, 1]], sizes, axis=0)
    return inspected(rng, x, rng.normal(size=2), 1000 * weeks(rng), median=rng.uniform(2e3, 2e4))


def late_entry(rng: Generator) -> Sample:
    """Cohorts of five ages, inspected once or twice."""
    entry = np.repeat(np.arange(0.0, 10, 2), rng.integers(10, 100))
    x = (np.arange(len(entry)) % 2.0)[:, None]
    visits = np.array([[10.0, 12]])[:, : rng.integers(1, 3)]
    return inspected(rng, x, rng.normal(size=1) / 2, visits, rng.uniform(6, 14), entry=entry)


def stratified_doses(rng: Generator) -> Sample:
    dose = np.repeat(np.append(0, 10.0 ** np.arange(-1, rng.integers(1, 5))), 24)
    effect = np.array([rng.choice([-1, 1]) * rng.uniform(0.5, 2)])
    return inspected(rng, dose[:, None], effect, weeks(rng), 2, strata=np.arange(len(dose)) % 2)


DESIGNS: dict[str, Callable[[Generator], Sample]] = {
    "doses over decades": doses,
    "doses, in strata": stratified_doses,
    "missing-value code": missing_code,
    "heavy ties": heavy_ties,
    "few events": few_events,
    "current status": current_status,
    "large counts": large_counts,
    "late entry": late_entry,
}
