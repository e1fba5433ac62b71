"""Expected counts of events and of subjects at risk under the NPMLE."""

import math

import numpy as np
import pandas as pd
import torch
from torch.nn.functional import pad

from torchic.kernels.links import LINKS, Ends
from torchic.models import NPMLE
from torchic.rows import Rows


@torch.no_grad()
def expected_event_table(model: NPMLE, rows: Rows, times: np.ndarray) -> pd.DataFrame:
    """lifelines' event table at ``times``, which hold every finite end of the rows.

    A right-censored row leaves at its lower end. Any other row's event is shared among the Turnbull
    intervals that it covers, in proportion to their masses, and counted at their upper ends. On
    right-censored data these are the observed counts.
    """
    upper = model.baseline.upper.numpy()
    weights, censored = rows.frequencies.numpy(), (rows.right == np.inf).numpy()
    masses, low, high, probability = _masses_and_ranges(model, rows.select(rows.right < math.inf))
    share = weights[~censored] / probability
    # Rows on one interval are added apart, since their large shares would swamp the running sum.
    size, single = len(masses) + 1, high == low + 1
    cover = (
        np.bincount(low, share * ~single, size) - np.bincount(high, share * ~single, size)
    ).cumsum()
    events = (
        masses * cover[:-1].clip(min=0) + np.bincount(low, weights[~censored] * single, size)[:-1]
    )

    def count(at: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(times, at).clip(max=len(times) - 1), amounts, len(times))

    observed = _with_exact_sums(count(upper, events), weights.sum())
    left_alive = count(rows.left.numpy()[censored], weights[censored])
    entrance = None
    if rows.entry is not None:
        entrance = _with_exact_sums(count(rows.entry.numpy(), weights), weights.sum())
    return _event_table(times, observed, _with_exact_sums(left_alive, weights.sum()), entrance)


def _masses_and_ranges(model: NPMLE, rows: Rows) -> tuple[np.ndarray, ...]:
    """The masses [m]; and [n] each event's first interval, the one after its last, and their mass.

    Past an infinite jump the curve resumes where it was, and no event reaches beyond that jump.
    """
    steps = model.baseline()
    link = LINKS[model.link]
    low, high = model.curves(rows.subjects).cuts(rows.left[:, None], rows.right[:, None])
    low = low[:, 0]
    infinite = steps.infinite_jumps()
    finals = infinite.nonzero()[:, 0]
    high = high[:, 0].minimum(finals[torch.searchsorted(finals, low)] + 1)
    below = pad(steps.finite_levels(), (1, 0), value=-math.inf)
    above = steps.finite_levels().masked_fill(infinite, math.inf)
    masses = link.log_interval(Ends.between(below[:-1], above)).exp()
    probability = link.log_interval(Ends.between(below[low], above[high - 1])).exp()
    return masses.numpy(), low.numpy(), high.numpy(), probability.numpy()


def rounded_event_table(table: pd.DataFrame) -> pd.DataFrame:
    """Whole numbers, whose running totals are the nearest to the table's and account for all."""
    observed = np.diff(table["observed"].cumsum().round(), prepend=0)
    removed = np.diff(table["removed"].cumsum().round(), prepend=0)
    entrance = np.diff(table["entrance"].cumsum().round(), prepend=0)
    return _event_table(table.index.to_numpy(), observed, removed - observed, entrance)


def _event_table(
    times: np.ndarray, observed: np.ndarray, censored: np.ndarray, entrance: np.ndarray | None
) -> pd.DataFrame:
    """Without ``entrance``, all enter at the first time. As in lifelines, those who enter at a time
    are at risk in its row."""
    removed = observed + censored
    if entrance is None:
        entrance = removed.sum() * (np.arange(len(times)) == 0)
    to_come = entrance[::-1].cumsum()[::-1] - entrance
    columns = {
        "removed": removed,
        "observed": observed,
        "censored": censored,
        "entrance": entrance,
        "at_risk": removed[::-1].cumsum()[::-1] - to_come,
    }
    return pd.DataFrame(columns, pd.Index(times, name="event_at"))


def _with_exact_sums(counts: np.ndarray, total: float) -> np.ndarray:
    """``counts``, moved by rounding error so that a whole running total is whole in floats too.

    lifelines truncates its sums, and would read 73.999999999 as 73. Multiples of one power of two
    add without error, in any order.
    """
    running = counts.cumsum()
    whole = np.abs(running - running.round()) < min(1e-9 * total, 1e-5)
    running = np.where(whole, running.round(), running)
    unit = 2 * math.ulp(total)
    return np.diff((running / unit).round() * unit, prepend=0)
