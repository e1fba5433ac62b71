"""Data with competing causes, or with an illness and a death."""

from typing import Any

import numpy as np
import pandas as pd

from torchic.errors import check_count
from torchic.simulate.observing import bracket, frame_of


def _weibull_time(
    rng: np.random.Generator, scale: float, shape: float, eta: np.ndarray, since: Any = 0.0
) -> np.ndarray:
    """Under the hazard ratios exp(eta), given no event by ``since``."""
    spent = (since / scale) ** shape
    return scale * (spent + rng.standard_exponential(len(eta)) / np.exp(eta)) ** (1 / shape)


def _spaced_visits(rng: np.random.Generator, n: int, n_visits: int, gap: float) -> np.ndarray:
    """[n_visits, n], with gaps between half of ``gap`` and one and a half times it."""
    return rng.uniform(0.5 * gap, 1.5 * gap, (n, n_visits)).T.cumsum(0)


def competing_risks(
    n: int,
    *,
    coef: tuple[float, float] = (0.5, -0.3),
    n_visits: int = 4,
    gap: float = 0.9,
    unknown: float = 0.0,
    seed: int | None = None,
    keep_time: bool = False,
) -> pd.DataFrame:
    """The causes "a" and "b", seen at visits about ``gap`` apart, with a standard normal ``x``.

    Their Weibull hazards have the scales 3 and 4 and the shapes 1.5 and 0.8 at x = 0. The column
    ``cause`` is missing where no event was seen, and for a share ``unknown`` of the events.
    """
    check_count("n", n, 1)
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n)
    a = _weibull_time(rng, 3, 1.5, coef[0] * x)
    b = _weibull_time(rng, 4, 0.8, coef[1] * x)
    time = np.minimum(a, b)
    left, right = bracket(time, _spaced_visits(rng, n, n_visits, gap))
    is_known = (right < np.inf) & (rng.uniform(size=n) >= unknown)
    cause = pd.Series(np.where(a < b, "a", "b")).where(is_known)
    return frame_of([left, right], {"cause": cause, "x": x}, time, keep_time)


def illness_death(
    n: int,
    *,
    coef: tuple[float, float, float] = (0.0, 0.5, 0.8),
    n_visits: int = 5,
    gap: float = 1.5,
    seed: int | None = None,
    keep_time: bool = False,
) -> pd.DataFrame:
    """Illness is seen at visits about ``gap`` apart, and death exactly, until a close between 6
    and 9. The columns ``exit`` and ``died`` say how follow-up ended, and ``x`` is standard normal.

    Illness, death and death after illness have Markov Weibull hazards, with the scales 5, 9 and 2.5
    and the shapes 1.5, 1.3 and 1.2 at x = 0. ``time`` is the onset, infinite for the never ill.
    """
    check_count("n", n, 1)
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n)
    onset = _weibull_time(rng, 5, 1.5, coef[0] * x)
    healthy_death = _weibull_time(rng, 9, 1.3, coef[1] * x)
    ill_death = _weibull_time(rng, 2.5, 1.2, coef[2] * x, since=onset)
    falls_ill = onset < healthy_death
    death = np.where(falls_ill, ill_death, healthy_death)
    close = rng.uniform(6, 9, n)
    end = np.minimum(death, close)
    due = _spaced_visits(rng, n, n_visits, gap)
    time = np.where(falls_ill, onset, np.inf)
    ends = bracket(time, np.where(due < end, due, np.nan))
    columns = {"exit": end, "died": (death < close).astype(int), "x": x}
    return frame_of(ends, columns, time, keep_time)
