import mpmath
import numpy as np
import pytest
import torch
from pytest import approx
from scipy import stats
from support import INF

import torchic
from torchic.distributions import (
    Exponential,
    Gamma,
    GeneralizedGamma,
    LogLogistic,
    LogNormal,
    Weibull,
)


def prentice(mu, sigma, q):
    return stats.gengamma(q**-2, q / sigma, scale=np.exp(mu) * (q * q) ** (sigma / q))


FAMILIES = [
    (Exponential, (2.0,), stats.expon(scale=2)),
    (Weibull, (2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    (Gamma, (3.0, 0.7), stats.gamma(3, scale=0.7)),
    (Gamma, (0.2, 5.0), stats.gamma(0.2, scale=5)),
    (LogNormal, (0.5, 0.8), stats.lognorm(0.8, scale=np.exp(0.5))),
    (LogLogistic, (2.0, 2.5), stats.fisk(2.5, scale=2)),
    (GeneralizedGamma, (0.5, 0.8, 0.6), prentice(0.5, 0.8, 0.6)),
    (GeneralizedGamma, (0.5, 0.6, -0.9), prentice(0.5, 0.6, -0.9)),
]
every_family = pytest.mark.parametrize(("family", "parameters", "peer"), FAMILIES)


def leaves(values, dtype=torch.float64):
    return [torch.tensor(value, dtype=dtype, requires_grad=True) for value in values]


@every_family
def test_equals_scipy(family, parameters, peer):
    ours, t, q = (
        family(*parameters),
        np.geomspace(0.05, 20, 30),
        np.array([0, 1e-12, 0.1, 0.5, 0.999, 1]),
    )
    assert np.allclose(ours.log_prob(t), peer.logpdf(t), rtol=1e-11)
    assert np.allclose(ours.log_survival(t), peer.logsf(t), rtol=1e-11)
    assert np.allclose(ours.log_cdf(t), peer.logcdf(t), rtol=1e-11)
    assert np.allclose(ours.icdf(q), peer.ppf(q), rtol=1e-9, atol=0)
    assert ours.mean.item() == approx(peer.mean(), rel=1e-9)
    left, right = np.array([0, 1, 2, 1.5, 0, np.nan, 1]), np.array([1, 3, INF, 1.5, INF, 1, np.nan])
    expected = [
        peer.cdf(1),
        peer.cdf(3) - peer.cdf(1),
        peer.sf(2),
        peer.pdf(1.5),
        1,
        peer.cdf(1),
        peer.sf(1),
    ]
    assert np.allclose(ours.interval_log_prob(left, right), np.log(expected), rtol=1e-11)


@every_family
def test_samples(family, parameters, peer):
    draws = family(*parameters).sample((3000,), generator=torch.Generator().manual_seed(0))
    assert stats.kstest(draws, peer.cdf).pvalue > 0.01


@every_family
def test_second_derivatives(family, parameters, peer):
    left, right = [0, 1, 2, 1.5, 0, 1, 9], [1, 3, INF, 1.5, INF, 1 + 1e-7, 12]

    def likelihood(*values):
        return family(*values).interval_log_prob(left, right)

    assert torch.autograd.gradcheck(likelihood, leaves(parameters))
    assert torch.autograd.gradgradcheck(likelihood, leaves(parameters))
    assert torch.autograd.gradgradcheck(
        lambda *values: family(*values).icdf(0.7), leaves(parameters)
    )
    assert torch.autograd.gradcheck(
        lambda *values: family(*values).icdf([0.1, 0.9]), leaves(parameters)
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("family", "parameters", "ends", "expected"),
    [
        (Weibull, (1, 2), (30, 31), -900),
        (Weibull, (1, 2), (1, 1 + 2**-40), -28.03274004),
        (Gamma, (10, 1), (1e-4, 2e-4), -100.27750343),
        (Gamma, (10, 1), (900, 901), -852.03476697),
        (LogNormal, (0, 1), (np.exp(-41), np.exp(-40)), -804.60844201),
    ],
)
def test_tails(family, parameters, ends, expected, dtype):
    if dtype == torch.float32 and ends[0] == 1:
        ends, expected = (1, 1 + 2**-20), np.log(2) - 1 - 20 * np.log(2)
    parameters = leaves(parameters, dtype)
    value = family(*parameters).interval_log_prob(*torch.tensor(ends, dtype=dtype))
    assert value.dtype == dtype
    assert (
        value.item() == approx(expected, abs=1e-8)
        if dtype == torch.float64
        else value.item() == approx(expected, rel=2e-6)
    )
    assert all(gradient.isfinite() for gradient in torch.autograd.grad(value, parameters))


@pytest.mark.parametrize("width", 10.0 ** -np.arange(1, 8))
def test_no_seam_between_wide_and_narrow_intervals(width):
    with mpmath.workdps(50):
        expected = mpmath.log(mpmath.gammainc(3.5, 2, mpmath.mpf(2 + width), regularized=True))
    assert Gamma(3.5, 1.0).interval_log_prob(2.0, 2 + width).item() == approx(
        float(expected), abs=1e-11
    )


@pytest.mark.parametrize("shape", [0.01, 0.3, 1, 2.5, 7.9, 8.1, 30, 2000])
def test_gamma_tails_and_their_derivatives_against_mpmath(shape):
    points = np.r_[1e-8, 0.5, 1.99, 2.01, 7.9, 8.1, 60, shape * np.array([0.5, 0.97, 1.0, 1.03, 3])]
    for x in points:
        for upper in (False, True):

            def exact(k, x=x, upper=upper):
                ends = (x, mpmath.inf) if upper else (0, x)
                return mpmath.log(mpmath.gammainc(k, *ends, regularized=True))

            (k,) = leaves([shape])
            value = Gamma(k, 1.0).log_tails(x)[upper]
            (slope,) = torch.autograd.grad(value, k, create_graph=True)
            (bend,) = torch.autograd.grad(slope, k)
            with mpmath.workdps(30):
                expected = [float(d) for d in mpmath.diffs(exact, mpmath.mpf(shape), 2)]
            assert value.item() == approx(expected[0], rel=1e-10, abs=1e-25)
            assert [slope.item(), bend.item()] == approx(expected[1:], rel=1e-8, abs=1e-13)


def test_generalized_gamma_is_smooth_through_zero():
    t = np.geomspace(1e-3, 1e3, 21)
    (q,) = leaves([0.0])
    assert torch.allclose(
        GeneralizedGamma(0.3, 0.7, q).log_survival(t),
        LogNormal(0.3, 0.7).log_survival(t),
        rtol=1e-12,
    )
    assert torch.autograd.gradcheck(lambda q: GeneralizedGamma(0.3, 0.7, q).log_tails(t), [q])
    assert torch.autograd.gradgradcheck(lambda q: GeneralizedGamma(0.3, 0.7, q).log_tails(t), [q])


def test_heavy_tails_have_no_mean():
    assert LogLogistic(1.0, torch.tensor([0.5, 1.0]).double()).mean.tolist() == [INF, INF]
    assert LogLogistic(1.0, 1.05).mean.item() == approx(stats.fisk(1.05).mean(), rel=1e-8)


def test_parameters_are_checked():
    with pytest.raises(ValueError, match="shape must be positive and finite; got -1"):
        Weibull(1.0, -1.0)
    with pytest.raises(TypeError, match="scale, shape"):
        Weibull(1.0, rate=2.0)
    with pytest.raises(torchic.DataError, match="above"):
        Weibull(1.0, 1.0).interval_log_prob(2.0, 1.0)


def test_a_column_never_broadcasts_against_the_rows():
    column, row = torch.ones(4, 1), torch.ones(4)
    for use in (
        lambda: Weibull(column, row),
        lambda: Weibull(column, 2.0).interval_log_prob(row, 2 * row),
    ):
        with pytest.raises(torchic.DataError, match=r"\[4, 1\]"):
            use()
    assert Weibull(column, 2.0).log_survival(torch.ones(3)).shape == (4, 3)
    assert Weibull(row, 2.0).interval_log_prob(1.0, 2.0).shape == (4,)


@pytest.mark.parametrize("shape", [0.002, 0.02, 1e4])
def test_gamma_mean_and_far_hazard(shape):
    assert Gamma(shape, 2.0).mean.item() == approx(2 * shape, rel=1e-8)
    assert Gamma(shape, 2.0).log_hazard([1e18, INF]).tolist() == approx([-np.log(2)] * 2)


@pytest.mark.parametrize("method", ["log_prob", "log_survival", "log_cdf", "log_hazard", "icdf"])
def test_a_column_of_parameters_does_not_cross_a_row_of_times_unasked(method):
    call, values = getattr(Weibull(torch.ones(5, 1), 1.0), method), torch.full([5], 0.5)
    with pytest.raises(torchic.DataError, match="would broadcast"):
        call(values)
    assert call(values[None]).shape == (5, 5)
