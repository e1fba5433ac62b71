"""Seeded data sets with the columns ``left``, ``right`` and the covariates.

The first four share the icenReg paper's regression: x1 uniform on (-1, 1), x2 = -1 or 1, any more
standard normal, and a ``baseline`` (Weibull with scale 2 and shape 2) under a ``link``. With
``keep_time``, a column ``time`` holds the true times. No global generator is touched.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchic.distributions import Lifetime, LogNormal, Weibull
from torchic.distributions.linked import linked
from torchic.errors import check_choice, check_count

__all__ = [
    "clustered",
    "cohort",
    "competing_risks",
    "current_status",
    "double_censoring",
    "gu",
    "heller",
    "illness_death",
    "odell",
    "outbreak",
    "visit_grid",
    "visits",
]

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


def _bracket(time: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The visits [k, n] on either side of each time; NaN is a missed visit."""
    return np.where(seen < time, seen, 0).max(0), np.where(seen >= time, seen, np.inf).min(0)


def _frame(
    ends: Sequence[np.ndarray], covariates: dict[str, Any], time: np.ndarray, keep_time: bool
) -> pd.DataFrame:
    columns = {"left": ends[0], "right": ends[1], **covariates}
    if keep_time:
        columns["time"] = time
    return pd.DataFrame(columns)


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
    ends = _bracket(time, rng.uniform(0, max_gap, (n_visits, n)).cumsum(0))
    known = rng.uniform(size=n) < exact
    return _frame([np.where(known, time, end) for end in ends], x, time, keep_time)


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
    return _frame(_bracket(time, seen), x, time, keep_time)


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
    ends = _bracket(time, rng.uniform(0, 2, (4, len(time))).cumsum(0))
    return _frame(ends, x | {"cluster": cluster}, time, keep_time)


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
        parts.append(_frame([day, day + 1], windows, time, keep_time)[day + 1 <= days])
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

    left, right = _bracket(time, seen)
    known = (rng.uniform(size=n) < exact) & (right < np.inf)
    left, right = (np.where(known, time, end) for end in (left, right))
    subject, visit = np.nonzero((seen[:-1] < np.minimum(right, seen[-1])).T)
    episodes = {
        "start": seen[visit, subject],
        "stop": np.minimum(seen[visit + 1, subject], right[subject]),
        "x1": x1[visit, subject],
        "x2": x2[visit, subject],
    }
    df = _frame((left[subject], right[subject]), episodes, time[subject], keep_time)
    df.insert(0, "id", subject)
    return df


def odell(
    n: int,
    *,
    sigma: float = 2.0,
    occurred: tuple[float, float] = (0.1, 0.3),
    censored: float = 0.5,
    seed: int | None = None,
    keep_time: bool = False,
) -> pd.DataFrame:
    """Odell et al. (1992): a Weibull AFT model in ``age``, uniform on (-15, 15), followed to t = 1.

    ``occurred`` is the chance of an event by then at the two extreme ages; a share ``censored`` of
    the events is known only as (0, 1]. The true coefficient is in ``attrs["coef"]``.
    """
    rng = np.random.default_rng(seed)
    young, old = (-sigma * math.log(-math.log1p(-p)) for p in occurred)
    age = rng.uniform(-15, 15, n)
    slope = (old - young) / 30
    time = np.exp((old + young) / 2 + slope * age) * rng.standard_exponential(n) ** sigma
    known = (time <= 1) & (rng.uniform(size=n) >= censored)
    ends = [np.where(known, time, end) for end in _bracket(time, np.ones((1, n)))]
    df = _frame(ends, {"age": age}, time, keep_time)
    df.attrs["coef"] = slope
    return df


def gu(
    n_per_stratum: int = 100,
    *,
    spacing: float = 1.0,
    seed: int | None = None,
    keep_time: bool = False,
) -> pd.DataFrame:
    """Gu et al. (2014): three Weibull strata under PH, with the coefficients 0.5 and 1.

    Each of 20 tests is missed with probability 0.7. The paper does not give their ``spacing``.
    """
    rng = np.random.default_rng(seed)
    stratum = np.arange(3).repeat(n_per_stratum)
    shape = np.array([1.5, 2.0, 1.0])[stratum]
    rate = np.array([0.01, 0.015, 0.02])[stratum]
    x1, x2 = rng.standard_normal((2, len(stratum)))
    time = (rng.standard_exponential(len(stratum)) / (rate * np.exp(0.5 * x1 + x2))) ** (1 / shape)
    missed = rng.uniform(size=(20, len(stratum))) < 0.7
    seen = np.where(missed, np.nan, spacing * np.arange(1, 21)[:, None])
    return _frame(_bracket(time, seen), {"x1": x1, "x2": x2, "stratum": stratum}, time, keep_time)


def heller(
    n: int = 100,
    *,
    shape: float = 1.1,
    scan: float = 12.0,
    n_scans: int = 10,
    seed: int | None = None,
    keep_time: bool = False,
) -> pd.DataFrame:
    """Heller (2011): T = exp(4 + x) times a Weibull variable, so the Cox coefficient is -``shape``.

    Scans are due every ``scan`` months, give or take 2, until a uniform loss to follow-up.
    """
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n)
    time = np.exp(4 + x) * rng.weibull(shape, n)
    scans = scan * np.arange(1, n_scans + 1)[:, None] + rng.uniform(-2, 2, (n_scans, n))
    seen = np.where(scans <= rng.uniform(0, scan * n_scans, n), scans, np.nan)
    return _frame(_bracket(time, seen), {"x": x}, time, keep_time)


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
    left, right = _bracket(time, _spaced_visits(rng, n, n_visits, gap))
    is_known = (right < np.inf) & (rng.uniform(size=n) >= unknown)
    cause = pd.Series(np.where(a < b, "a", "b")).where(is_known)
    return _frame([left, right], {"cause": cause, "x": x}, time, keep_time)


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
    ends = _bracket(time, np.where(due < end, due, np.nan))
    return _frame(ends, {"exit": end, "died": (death < close).astype(int), "x": x}, time, keep_time)
