"""The piecewise, spline, cured and real-line distributions, and the calibration of any curves."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import stats
from scipy.interpolate import CubicSpline

import torchic
from torchic.distributions import Cured, Logistic, Normal, PiecewiseExponential, Spline, Weibull
from torchic.distributions.linked import linked

KNOTS = [0.5, 1.0, 2.0, 6.0]
LEVELS = [-2.0, -0.7, 0.1, 1.0]
HEADS = {
    "piecewise": (5, partial(PiecewiseExponential.from_unconstrained, knots=KNOTS)),
    "spline": (4, partial(Spline.from_unconstrained, knots=KNOTS)),
    "odds": (4, partial(Spline.from_unconstrained, knots=KNOTS, scale="odds")),
    "cured": (3, Cured.from_unconstrained),
}


def piecewise_survival(t):
    return math.exp(-0.5 * min(t, 1) - 2 * min(max(t - 1, 0), 1) - max(t - 2, 0))


def spline_survival(t):
    spline = CubicSpline(np.log(KNOTS), LEVELS, bc_type="natural")
    inner = np.clip(math.log(t), *np.log(KNOTS)[[0, -1]])
    return math.exp(-math.exp(spline(inner) + spline(inner, 1) * (math.log(t) - inner)))


@pytest.mark.parametrize(
    ("distribution", "survival"),
    [
        (PiecewiseExponential([1, 2], [0.5, 2, 1]), piecewise_survival),
        (Spline(KNOTS, LEVELS), spline_survival),
        (Cured(Weibull(2.0, 1.5), 0.2), lambda t: 0.2 + 0.8 * math.exp(-((t / 2) ** 1.5))),
        (Normal(1.0, 2.0), stats.norm(1, 2).sf),
        (Logistic(1.0, 2.0), stats.logistic(1, 2).sf),
    ],
)
def test_against_closed_forms(distribution, survival):
    t = np.array([0.1, 0.7, 1.5, 3.0, 9.0]) - 2 * distribution.on_real_line
    expected = np.array([survival(one) for one in t])
    slopes = [(survival(one - 1e-6) - survival(one + 1e-6)) / 2e-6 for one in t]
    assert distribution.log_survival(t).exp().numpy() == approx(expected, rel=1e-12)
    assert distribution.log_prob(t).exp().numpy() == approx(slopes, rel=1e-5)
    assert distribution.log_hazard(t).exp().numpy() == approx(slopes / expected, rel=1e-5)
    assert distribution.icdf(1 - expected).numpy() == approx(t, rel=1e-9)
    between = distribution.interval_log_prob(t, [*t[1:], math.inf]).exp().numpy()
    assert between == approx(-np.diff(expected, append=0), rel=1e-10)


@pytest.mark.parametrize("link", ["ph", "po"])
@pytest.mark.parametrize(
    "baseline", [PiecewiseExponential([1, 2], [0.5, 2, 1]), Spline(KNOTS, LEVELS), Normal(9.0, 1.0)]
)
def test_means_under_a_link(baseline, link):
    subject = linked(baseline, link, torch.tensor(0.6, dtype=torch.float64))
    cuts = [0, 1e-4, 0.01, 0.5, 1, 2, 6, 12, 40, 200, 1000]
    nodes, weights = np.polynomial.legendre.leggauss(40)
    times = np.array(cuts[:-1])[:, None] + np.diff(cuts)[:, None] * (nodes + 1) / 2
    area = np.diff(cuts) @ subject.log_survival(times).exp().numpy() @ weights / 2
    assert subject.mean.item() == approx(area, rel=1e-9)


@pytest.mark.parametrize("slope", [0.1, 0.7, 1.0, 1.02, 1.5, 30.0])
def test_a_straight_spline_has_the_mean_of_its_family(slope):
    levels = slope * torch.tensor(KNOTS, dtype=torch.float64).log()
    log_logistic = math.pi / slope / math.sin(math.pi / slope) if slope > 1 else math.inf
    assert Spline(KNOTS, levels).mean.item() == approx(math.gamma(1 + 1 / slope), rel=1e-10)
    assert Spline(KNOTS, levels, "odds").mean.item() == approx(log_logistic, rel=1e-10)


@pytest.mark.parametrize("name", HEADS)
def test_any_output_of_a_network_is_a_curve_that_is_exact_in_float32(name):
    size, head = HEADS[name]
    values = 3 * torch.randn(200, 1, size, generator=torch.Generator().manual_seed(0))
    values = (values.clamp(-1, 1) if name == "cured" else values).requires_grad_()
    left = torch.tensor([0, 1e-20, 0.6, 0.7, 1.5, 3, 40, 40])
    right = torch.tensor([1e-20, 1e-19, 0.6, 0.70001, 3, math.inf, 50, math.inf])
    single = head(values).interval_log_prob(left, right)
    double = head(values.double()).interval_log_prob(left.double(), right.double())
    is_held = double > -1e30
    (gradient,) = torch.autograd.grad(single[is_held].sum(), values)
    assert (
        single.dtype == torch.float32
        and gradient.isfinite().all()
        and is_held.double().mean() > 0.9
    )
    assert torch.allclose(single[is_held].double(), double[is_held], rtol=1e-3, atol=1e-3)
    curves = head(values.double()).log_survival(np.geomspace(0.01, 50, 300))
    assert (curves[:, 1:] <= curves[:, :-1]).all()


def test_wrong_parameters_are_refused():
    with pytest.raises(ValueError, match="never decreases"):
        Spline(KNOTS, [0, 1, 1.01, 5])  # rising at every knot, and falling between two
    with pytest.raises(ValueError, match=r"shape \[..., 3\]"):
        PiecewiseExponential([1, 2], [1, 1])
    with pytest.raises(ValueError, match="below 1"):
        Cured(Weibull(1, 1), 1.0)


def test_calibration_by_hand():
    rows = [0, 1, 2], [1, 1, math.inf], [1, 0.3, 0.5], [0.6, 0.3, math.nan]
    shares = torchic.metrics.calibration(*rows, bins=4)
    assert (3 * shares).tolist() == approx([0.5, 1.5, 0.15 / 0.4, 0.25 / 0.4])
    bars = torchic.plots.calibration_plot(*rows, bins=4).patches
    assert [bar.get_height() for bar in bars] == approx(shares.tolist())
    with pytest.raises(torchic.DataError, match="above 'survival_left' in row 0"):
        torchic.metrics.calibration([1], [2], [0.2], [0.4])
