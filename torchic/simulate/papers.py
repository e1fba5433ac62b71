"""The designs of published simulation studies."""

import math

import numpy as np
import pandas as pd

from torchic.simulate.observing import bracket, frame_of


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
    ends = [np.where(known, time, end) for end in bracket(time, np.ones((1, n)))]
    df = frame_of(ends, {"age": age}, time, keep_time)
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
    return frame_of(bracket(time, seen), {"x1": x1, "x2": x2, "stratum": stratum}, time, keep_time)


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
    return frame_of(bracket(time, seen), {"x": x}, time, keep_time)
