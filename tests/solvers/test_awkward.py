"""Small awkward data: each fit ends at a verified maximum, a warning or a DataError."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import INF, covers

import torchic
from torchic.distributions.registry import BUILT_IN

ROW = st.tuples(
    st.integers(0, 6),
    st.sampled_from([0, 1, 1, 2, 4, INF]),
    st.sampled_from([0, 1, 0.5, -2]),
    st.sampled_from([1, 1, 1, 0, 3, 0.01, 1000]),
)
NAMES = ["npmle", "semiparametric_ph", "semiparametric_po", "pairwise_cox"]
NAMES += [f"{dist}_{link}" for dist in BUILT_IN for link in ("ph", "po", "aft")]


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=60)
@given(rows=st.lists(ROW, min_size=1, max_size=14), unit=st.sampled_from([1, 2.0**-30, 2.0**30]))
def test_no_silent_wrong_answer(name, rows, unit):
    left, width, x, weights = np.array(rows, dtype=float).T
    model = torchic.create_model(name, **({} if name == "npmle" else {"n_features": 1}))
    data = [left * unit, (left + width) * unit, x][: 2 + model.n_features]
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit(*data, weights=weights)
    except torchic.DataError:
        return
    assert [w.category for w in caught] == [torchic.ConvergenceWarning] * (
        not model.convergence.converged
    )
    assert (
        all(p.isfinite().all() for p in model.parameters()) and not model.covariance.isnan().any()
    )
    assert not np.isnan(model.log_likelihood)
    if not model.convergence.converged:
        return

    kept, weights = weights > 0, torch.tensor(weights[weights > 0])
    terms = model(*(part[kept] for part in data))
    assert (weights @ terms).item() == approx(model.log_likelihood, rel=1e-8, abs=1e-8)
    if name == "npmle":  # no point anywhere would gain from more mass
        inside = torch.tensor(covers(left[kept] - 0.0, (left + width)[kept], "right")).double()
        assert ((weights / terms.exp()) @ inside).max() <= weights.sum() * (1 + 1e-7)
        return
    parameters = [model.baseline.jumps] if name == "pairwise_cox" else list(model.parameters())
    parts = torch.autograd.grad(weights @ terms, parameters)
    gradient = torch.cat([part.flatten() for part in parts])
    is_flat = gradient.abs().max() < 1e-6 * weights.sum()
    if not is_flat and isinstance(model, torchic.models.Parametric):
        # At a shape in the thousands, the last bits of the scale alone give a larger gradient.
        errors_from_the_maximum = (gradient @ model.covariance @ gradient).sqrt()
        is_flat = errors_from_the_maximum < 1e-7
    assert is_flat
