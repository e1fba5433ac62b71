"""The rules of integration against closed forms."""

import pytest
import torch
from scipy import stats
from torch.autograd.functional import hessian, jacobian

from torchic import ConvergenceWarning
from torchic.rows import Subjects
from torchic.solvers.smooth.jets import Jet
from torchic.solvers.smooth.parameters import Layout, Parameters
from torchic.solvers.smooth.quadrature import Panels
from torchic.solvers.smooth.sums import Derivatives

LOWER = torch.tensor([0.0, 0.0, 0.5, 1e-9, 3.0, 2.0], dtype=torch.float64)
UPPER = torch.tensor([1.0, 50.0, 0.5001, 7.0, 4.0, 2.0], dtype=torch.float64)


@pytest.mark.parametrize("shape", [0.1, 0.5, 1.0, 3.7, 25.0])
def test_a_weibull_density_integrates_to_its_probability(shape):
    def log_density(panels):
        t = panels.times
        return Jet(torch.log(shape * t ** (shape - 1)) - t**shape)

    found = Panels.between(LOWER, UPPER).accurate(log_density)[0]
    expected = torch.log(-torch.expm1(LOWER**shape - UPPER**shape)) - LOWER**shape
    assert found[:-1] == pytest.approx(expected[:-1], abs=1e-9, rel=1e-9)
    assert found[-1].exp() == 0


def test_a_step_is_exact_once_the_span_is_cut_there():
    kinks = torch.tensor([0.7, 3.5], dtype=torch.float64)
    panels = Panels.between(LOWER, UPPER, kinks)
    found = panels.accurate(lambda part: Jet((1.0 + (part.times > 0.7).double()).log()))[0]
    expected = UPPER - LOWER + UPPER.clamp(min=0.7) - LOWER.clamp(min=0.7)
    assert found.exp() == pytest.approx(expected, rel=1e-9)


def test_derivatives_are_those_of_the_closed_form():
    layout = Layout({"eta": 0}, ("log_rate",))
    point = torch.tensor([[0.3]], dtype=torch.float64)

    def log_density(panels, derivatives=False):
        subjects = Subjects(torch.empty(len(panels), 0))
        log_rate = Parameters(layout, point, None, derivatives).linear(subjects, "log_rate")
        return log_rate - log_rate.exp() * panels.times

    def closed(log_rate):
        rate = log_rate.exp()
        return (torch.exp(-rate * LOWER[:-1]) - torch.exp(-rate * UPPER[:-1])).log().sum()

    panels = Panels.between(LOWER[:-1], UPPER[:-1]).refined(log_density)
    assert panels.refined(log_density) is panels
    sums = Derivatives(point)
    jet = panels.log_integral(log_density(panels, True))
    sums.add(jet, torch.ones_like(jet.value))
    assert sums.gradient.item() == pytest.approx(jacobian(closed, point).item(), abs=1e-7)
    assert sums.hessian.item() == pytest.approx(hessian(closed, point).item(), abs=1e-6)


def test_a_narrow_peak_is_found():
    peak = stats.norm(20, 0.01)
    panels = Panels.between(LOWER[1:2], UPPER[1:2])
    found = panels.accurate(lambda part: Jet(torch.from_numpy(peak.logpdf(part.times))))
    assert found.item() == pytest.approx(0, abs=1e-9)


def test_an_integral_that_diverges_is_warned_of():
    with pytest.warns(ConvergenceWarning, match="did not reach its accuracy"):
        Panels.between(LOWER, UPPER).accurate(lambda panels: Jet(-panels.times.log()))
