"""Expected counts of events and of subjects at risk under the NPMLE."""

import math

import numpy as np
import pandas as pd
import torch

from torchic.models import NPMLE
from torchic.rows import Rows


@torch.no_grad()
def expected_event_table(model: NPMLE, rows: Rows, times: np.ndarray) -> pd.DataFrame:
    """lifelines' event table at ``times``, which hold every finite end of the rows.

    A right-censored row leaves at its lower end. Any other row's event is shared among the Turnbull
    intervals that it covers, in proportion to their masses, and counted at their upper ends. On
    right-censored data these are the observed counts.
    """
    masses, upper = model.masses.numpy(), model.baseline.upper.numpy()
    weights, censored = rows.frequencies.numpy(), (rows.right == np.inf).numpy()
    cuts = model.curves(rows.subjects).cuts(rows.left[:, None], rows.right[:, None])
    low, high = (cut[:, 0].numpy()[~censored] for cut in cuts)
    share = weights[~censored] / model.row_log_likelihood(rows).exp().numpy()[~censored]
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
    return _event_table(times, observed, _with_exact_sums(left_alive, weights.sum()))


def rounded_event_table(table: pd.DataFrame) -> pd.DataFrame:
    """Whole numbers, whose running totals are the nearest to the table's and account for all."""
    observed = np.diff(table["observed"].cumsum().round(), prepend=0)
    removed = np.diff(table["removed"].cumsum().round(), prepend=0)
    return _event_table(table.index.to_numpy(), observed, removed - observed)


def _event_table(times: np.ndarray, observed: np.ndarray, censored: np.ndarray) -> pd.DataFrame:
    removed = observed + censored
    columns = {
        "removed": removed,
        "observed": observed,
        "censored": censored,
        "entrance": removed.sum() * (np.arange(len(times)) == 0),
        "at_risk": removed[::-1].cumsum()[::-1],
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
