"""Regressions for one event, under the common schemes of observation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchic.distributions import Lifetime, LogNormal, Weibull
from torchic.distributions.linked import linked
from torchic.errors import check_choice, check_count
from torchic.simulate.observing import bracket, frame_of

COEF = (0.5, -0.5)


def _regression(
    rng: np.random.Generator,
    n: int,
    coef: Sequence[float],
    link: str,
    baseline: Lifetime | None,
    effect: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, dict[str, Any]]:
    check_count("n", n, 1)
    check_choice("link", link, ("ph", "po", "aft"))
    x = [
        rng.uniform(-1, 1, n),
        rng.choice([-1.0, 1.0], n),
        *rng.standard_normal((max(len(coef) - 2, 0), n)),
    ]
    eta = sum((b * column for b, column in zip(coef, x, strict=False)), np.zeros(n) + effect)
    survival = torch.from_numpy(rng.uniform(size=n))
    family = (baseline or Weibull(2.0, 2.0)).to(torch.float64, survival.device)
    with torch.no_grad():
        time = linked(family, link, torch.from_numpy(eta)).icdf(1 - survival).numpy()
    return time, {f"x{j + 1}": x[j] for j in range(len(coef))}


def visits(
    n: int,
    *,
    coef: Sequence[float] = COEF,
    link: str = "ph",
    baseline: Lifetime | None = None,
    n_visits: int = 2,
    max_gap: float = 2.5,
    exact: float = 0.0,
    seed: int | None = None,
    keep_time: bool = False,
) -> pd.DataFrame:
    """Visits whose gaps are uniform up to ``max_gap``; a share ``exact`` of the times is known.

    >>> visits(100, link="po", seed=0).columns.tolist()
    ['left', 'right', 'x1', 'x2']
    """
    rng = np.random.default_rng(seed)
    time, x = _regression(rng, n, coef, link, baseline)
    ends = bracket(time, rng.uniform(0, max_gap, (n_visits, n)).cumsum(0))
    known = rng.uniform(size=n) < exact
    return frame_of([np.where(known, time, end) for end in ends], x, time, keep_time)


def visit_grid(
    n: int,
    *,
    coef: Sequence[float] = COEF,
    link: str = "ph",
    baseline: Lifetime | None = None,
    grid: Sequence[float] = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0),
    attendance: float = 0.7,
    seed: int | None = None,
    keep_time: bool = False,
) -> pd.DataFrame:
    """Visits on a common ``grid``, each kept with the probability ``attendance``."""
    rng = np.random.default_rng(seed)
    time, x = _regression(rng, n, coef, link, baseline)
    attended = rng.uniform(size=(len(grid), n)) < attendance
    seen = np.where(attended, np.asarray(grid)[:, None], np.nan)
    return frame_of(bracket(time, seen), x, time, keep_time)


def current_status(n: int, *, horizon: float = 4.0, **options: Any) -> pd.DataFrame:
    """One inspection, uniform up to ``horizon``. The other options are those of ``visits``."""
    return visits(n, n_visits=1, max_gap=horizon, **options)


def double_censoring(
    n: int,
    *,
    coef: Sequence[float] = COEF,
    link: str = "ph",
    baseline: Lifetime | None = None,
    max_gap: float = 2.5,
    seed: int | None = None,
    keep_time: bool = False,
) -> pd.DataFrame:
    """Times are exact between two visits, and left- or right-censored outside them."""
    df = visits(
        n, coef=coef, link=link, baseline=baseline, max_gap=max_gap, seed=seed, keep_time=True
    )
    watched = (df["left"] > 0) & (df["right"] < np.inf)
    for end in ("left", "right"):
        df[end] = df[end].mask(watched, df["time"])
    return df if keep_time else df.drop(columns="time")


def clustered(
    n_clusters: int,
    size: int = 5,
    *,
    frailty: str = "gamma",
    variance: float = 0.5,
    coef: Sequence[float] = COEF,
    link: str = "ph",
    baseline: Lifetime | None = None,
    seed: int | None = None,
    keep_time: bool = False,
) -> pd.DataFrame:
    """Rows with four visits, in groups of ``size`` that share a frailty and a ``cluster``."""
    check_choice("frailty", frailty, ("gamma", "normal"))
    rng = np.random.default_rng(seed)
    if frailty == "gamma" and variance > 0:
        effect = np.log(rng.gamma(1 / variance, variance, n_clusters).clip(min=1e-300))
    else:
        effect = rng.normal(0, math.sqrt(variance), n_clusters)
    cluster = np.arange(n_clusters).repeat(size)
    time, x = _regression(rng, len(cluster), coef, link, baseline, effect[cluster])
    ends = bracket(time, rng.uniform(0, 2, (4, len(time))).cumsum(0))
    return frame_of(ends, x | {"cluster": cluster}, time, keep_time)


def outbreak(
    n: int,
    *,
    growth: float = 0.0,
    days: float = math.inf,
    max_window: int = 6,
    baseline: Lifetime | None = None,
    seed: int | None = None,
    keep_time: bool = False,
) -> pd.DataFrame:
    """Incubation periods, by default log-normal with the median 5 and sigma 0.5.

    Exposures of up to ``max_window`` whole days start on the days 0 to 29, in numbers that grow at
    the rate ``growth``. The infection is uniform within one, and the onset is known to its day.
    Only onsets by ``days``, the column ``limit``, are seen.
    """
    rng = np.random.default_rng(seed)
    shares = np.exp(growth * np.arange(30))
    parts: list[pd.DataFrame] = []
    while sum(map(len, parts)) < n or not parts:
        opens = rng.choice(30, n, p=shares / shares.sum()).astype(float)
        closes = opens + rng.integers(1, max_window + 1, n)
        time, _ = _regression(rng, n, (), "aft", baseline or LogNormal(math.log(5), 0.5))
        day = np.floor(rng.uniform(opens, closes) + time)
        windows = {"origin_from": opens, "origin_to": closes, "limit": days}
        parts.append(frame_of([day, day + 1], windows, time, keep_time)[day + 1 <= days])
        if len(parts) > 1000:
            raise ValueError(f"Hardly any onset is by days={days!r}; give a later day.")
    return pd.concat(parts, ignore_index=True).head(n)


def cohort(
    n: int,
    *,
    coef: Sequence[float] = COEF,
    link: str = "ph",
    n_visits: int = 6,
    gap: float = 0.6,
    late: float = 0.0,
    exact: float = 0.0,
    seed: int | None = None,
    keep_time: bool = False,
) -> pd.DataFrame:
    """Episodes between visits about ``gap`` apart, with the columns ``id``, ``start`` and ``stop``.

    ``coef`` is of x1, which is standard normal, and of x2, a random walk that is measured at each
    visit. Lambda(t) is (t / 3)^1.5 under ``link`` "ph" or "po". A share ``late`` of the subjects
    enters at a time up to 2, and a share ``exact`` of the events that are seen is known exactly.

    >>> cohort(100, late=0.5, seed=0).columns.tolist()
    ['id', 'left', 'right', 'start', 'stop', 'x1', 'x2']
    """
    check_count("n", n, 1)
    check_count("n_visits", n_visits, 1)
    check_choice("link", link, ("ph", "po"))
    rng = np.random.default_rng(seed)
    entry = np.where(rng.uniform(size=n) < late, rng.uniform(0, 2, n), 0.0)
    gaps = rng.uniform(0.5 * gap, 1.5 * gap, (n_visits, n))
    seen = entry + np.vstack([np.zeros(n), gaps.cumsum(0)])
    x1 = np.broadcast_to(rng.standard_normal(n), seen.shape)
    x2 = rng.normal(0, 0.6, seen.shape).cumsum(0)
    first, second = coef
    risk = np.exp((first * x1 + second * x2) * (1 if link == "ph" else -1))

    cumulative = (seen / 3) ** 1.5
    exposure = np.vstack([risk[0] * cumulative[0], risk[:-1] * np.diff(cumulative, axis=0)]).cumsum(
        0
    )
    hazard = rng.standard_exponential(n)  # from the entry to the event
    at_event = exposure[0] + (hazard if link == "ph" else (1 + exposure[0]) * np.expm1(hazard))
    latest = (exposure < at_event).sum(0) - 1, np.arange(n)
    time = 3 * (cumulative[latest] + (at_event - exposure[latest]) / risk[latest]) ** (1 / 1.5)

    left, right = bracket(time, seen)
    known = (rng.uniform(size=n) < exact) & (right < np.inf)
    left, right = (np.where(known, time, end) for end in (left, right))
    subject, visit = np.nonzero((seen[:-1] < np.minimum(right, seen[-1])).T)
    episodes = {
        "start": seen[visit, subject],
        "stop": np.minimum(seen[visit + 1, subject], right[subject]),
        "x1": x1[visit, subject],
        "x2": x2[visit, subject],
    }
    df = frame_of((left[subject], right[subject]), episodes, time[subject], keep_time)
    df.insert(0, "id", subject)
    return df
