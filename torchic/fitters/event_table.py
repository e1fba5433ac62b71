"""Expected counts of events and of subjects at risk under the NPMLE."""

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
    cuts = model._curves(rows.subjects).cuts(rows.left[:, None], rows.right[:, None])
    low, high = (cut[:, 0].numpy()[~censored] for cut in cuts)
    share = weights[~censored] / model._log_likelihood(rows).exp().numpy()[~censored]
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

    table = pd.DataFrame(index=pd.Index(times, name="event_at"))
    observed, left_alive = (
        count(upper, events),
        count(rows.left.numpy()[censored], weights[censored]),
    )
    table["removed"], table["observed"], table["censored"] = (
        observed + left_alive,
        observed,
        left_alive,
    )
    table["entrance"] = weights.sum() * (np.arange(len(times)) == 0)
    table["at_risk"] = table["removed"].to_numpy()[::-1].cumsum()[::-1]
    # lifelines truncates counts to integers, so 29.999999999 must read as 30.
    return table.mask((table - table.round()).abs() < 1e-7, table.round())
