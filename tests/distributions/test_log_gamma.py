"""The gamma families far in their upper tail."""

import mpmath
import pytest
import torch

from torchic.distributions import GeneralizedGamma
from torchic.distributions.linked import linked


@pytest.mark.parametrize("z", [100.0, 212.0, 214.0, 900.0])
@pytest.mark.parametrize("q", [0.5, 2.0])
def test_a_hazard_ratio_can_undo_a_baseline_hazard_that_overflows(q, z):
    """With mu = 0 and sigma = 0.01, the time below has q w = z."""
    sigma = torch.tensor(0.01, dtype=torch.float64, requires_grad=True)
    eta = torch.tensor(-z, dtype=torch.float64)
    time = torch.exp(0.01 * -eta / q)
    log_survival = linked(GeneralizedGamma(0.0, sigma, q), "ph", eta).log_survival(time)

    tail = mpmath.gammainc(q**-2, q**-2 * mpmath.exp(z), regularized=True)
    expected = float(mpmath.log(tail) * mpmath.exp(-z))
    assert log_survival.item() == pytest.approx(expected, rel=1e-10)
    (slope,) = torch.autograd.grad(log_survival, sigma)
    assert slope.item() == pytest.approx(-expected * z / 0.01, rel=1e-9)
