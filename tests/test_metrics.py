import lifelines
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import INF, tied

import torchic
from torchic.metrics import brier_score, concordance_index, integrated_brier_score


def test_concordance_equals_lifelines():
    rng = np.random.default_rng(0)
    times, events, scores = rng.integers(1, 20, 400), rng.random(400) < 0.6, rng.integers(0, 9, 400)
    expected = lifelines.utils.concordance_index(times, scores, events)
    assert concordance_index(times, np.where(events, times, INF), scores) == approx(expected)


@pytest.mark.parametrize("seed", range(5))
def test_concordance_equals_explicit_pairs(seed):
    left, right, x, weights = tied(seed, 60)
    scores = x[:, 0].round()
    certain = np.where(left == right, right[:, None] < left, right[:, None] <= left) * np.outer(
        weights, weights
    )
    expected = (certain * (1 + np.sign(scores - scores[:, None])) / 2).sum() / certain.sum()
    assert concordance_index(left, right, scores, weights=weights) == approx(expected)


def test_brier_score_by_hand():
    # The NPMLE has a third on each of (0, 1], (1, 2] and (2, inf).
    survival = pd.DataFrame([[0.2, 0.6, 0.9], [0.1, 0.4, 0.8]], [1.0, 1.5])
    expected = [(0.04 + 0.16 + 0.01) / 3, (0.01 + (0.36 + 0.16) / 2 + 0.04) / 3]
    assert brier_score([0, 1, 2], [1, 2, INF], survival).tolist() == approx(expected)
    assert integrated_brier_score(
        [0, 1, 2], [1, 2, INF], survival.to_numpy().T, [1, 1.5]
    ) == approx(np.mean(expected))


def test_brier_score_estimates_the_uncensored_one():
    df, times = torchic.simulate.visits(5000, seed=0, keep_time=True), np.linspace(0.05, 5, 100)
    truth = pd.DataFrame(
        np.exp(-np.outer((times / 2) ** 2, np.exp(0.5 * (df["x1"] - df["x2"])))), times
    )
    plain = (((df["time"].to_numpy() > times[:, None]) - truth) ** 2).mean(axis=1)
    assert np.allclose(brier_score(df["time"], df["time"], truth), plain)
    assert np.allclose(
        brier_score(df["left"], df["right"], truth, reference=truth), plain, atol=0.01
    )
    scores = [
        integrated_brier_score(df["left"], df["right"], truth**power) for power in (0.5, 1, 2)
    ]
    assert scores[1] == min(scores)


def test_refusals():
    with pytest.raises(torchic.DataError, match="certain order"):
        concordance_index([0, 0], [1, 2], [1, 2])
    with pytest.raises(torchic.DataError, match="2 subjects"):
        brier_score([0, 1], [1, 2], np.zeros((3, 2)), [1, 2])
