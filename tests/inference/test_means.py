import math

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import stats
from support import mixed

from torchic import ParametricFitter
from torchic.distributions import (
    Exponential,
    Gamma,
    GeneralizedGamma,
    Lifetime,
    LogLogistic,
    LogNormal,
    Weibull,
)
from torchic.distributions.linked import linked
from torchic.distributions.tabulation import tabulated


def counted(function):
    def call(x):
        call.points += len(x)
        return function(x)

    call.points = 0
    return call


@pytest.mark.parametrize(
    ("function", "most_points"),
    [
        (torch.sin, 150),
        (lambda x: (x - 0.3).abs(), 1000),
        (lambda x: (1 / (x - 1)).where(x > 1, math.inf), 2000),
    ],
)
def test_a_table_is_used_only_where_it_is_accurate(function, most_points):
    x = torch.linspace(-3, 3, 5000, dtype=torch.float64)
    x[:2] = torch.tensor([math.inf, math.nan])
    costly = counted(function)
    torch.testing.assert_close(
        tabulated(costly, x, 1e-13), function(x), rtol=1e-12, atol=1e-12, equal_nan=True
    )
    assert costly.points < most_points


def test_many_quantiles_of_one_curve_are_scipys():
    q = np.linspace(1e-6, 1 - 1e-6, 6000)
    with torch.no_grad():
        times = Gamma(2.5, 3.0).icdf(q)
    assert times.numpy() == approx(stats.gamma(2.5, scale=3.0).ppf(q), rel=1e-10)


@pytest.mark.parametrize(
    ("dist", "link", "options"),
    [
        ("weibull", "po", {"strata": "site"}),
        ("weibull", "aft", {"ancillary": "x1"}),
        ("lognormal", "ph", {}),
        ("spline", "ph", {"ancillary": "site"}),
        ("normal", "aft", {}),
    ],
)
def test_a_subjects_mean_does_not_depend_on_its_company(dist, link, options):
    df = mixed(450).assign(site=np.arange(450) // 200)
    fit = ParametricFitter(dist, link)
    fit.fit_interval_censoring(df, "left", "right", formula="x1 + x2", **options)
    together = fit.predict_expectation(df)
    assert together[::15].to_numpy() == approx(fit.predict_expectation(df[::15]), rel=1e-9)


@pytest.mark.parametrize("link", ["ph", "po", "aft"])
@pytest.mark.parametrize(
    "baseline",
    [
        Exponential(2.0),
        Weibull(2.0, 0.7),
        LogLogistic(2.0, 9.0),
        LogNormal(0.3, 0.8),
        Gamma(2.5, 3.0),
        *(GeneralizedGamma(0.3, 0.5, q) for q in (-0.6, 0.0, 1e-7, 0.2, 3.0)),
    ],
    ids=str,
)
def test_means_are_the_areas_under_their_curves(baseline, link):
    eta = torch.tensor([-0.7, 0.0, 1e-5, 2.0, 15.0], dtype=torch.float64)
    subjects = linked(baseline, link, eta)
    step = 0.01  # the trapezoid rule converges geometrically on the whole line
    log_t = torch.arange(-60, 60, step, dtype=torch.float64)[:, None]
    areas = (subjects.log_survival(log_t.exp()) + log_t).exp().sum(0) * step
    assert subjects.mean.numpy() == approx(areas.numpy(), rel=1e-9)


def test_heavy_tails_have_no_mean():
    shift = torch.tensor([0.49, 0.51], dtype=torch.float64).log()
    assert linked(LogLogistic(1.0, 2.0), "ph", shift).mean.isinf().tolist() == [True, False]
    assert LogLogistic(1.0, [1.0, 1.01]).mean.isinf().tolist() == [True, False]
    assert GeneralizedGamma(0.0, 0.5, [-2.0, -1.99]).mean.isinf().tolist() == [True, False]


def test_a_small_far_mode_is_not_missed_by_the_short_rule():
    class TwoModes(Lifetime):
        arg_constraints = {"share": torch.distributions.constraints.positive}

        def mixed(self, method, t):
            near, far = (getattr(LogNormal(*own), method)(t) for own in ((0.0, 0.1), (6.0, 0.5)))
            return torch.logaddexp(torch.log1p(-self.share) + near, self.share.log() + far)

        def log_prob(self, t):
            return self.mixed("log_prob", t)

        def log_survival(self, t):
            return self.mixed("log_survival", t)

    expected = (1 - 1e-4) * math.exp(0.005) + 1e-4 * math.exp(6.125)
    assert TwoModes(1e-4).mean.item() == approx(expected, rel=1e-6)
