"""The gamma families' jets, against autograd of their distributions."""

import pytest
import torch

from torchic.distributions import Gamma, GeneralizedGamma
from torchic.solvers.flexible.baselines import AnyFamily
from torchic.solvers.flexible.gamma import LogGamma
from torchic.solvers.flexible.scales import EXTREME_VALUE, LOGISTIC
from torchic.solvers.smooth.jets import Jet, Variable


@pytest.mark.parametrize("scale", [EXTREME_VALUE, LOGISTIC], ids=["hazards", "odds"])
@pytest.mark.parametrize("family", [Gamma, GeneralizedGamma])
def test_the_chain_rule_agrees_with_autograd(family, scale):
    by_fit = torch.tensor([[0.4, -0.8, 1.5], [0.2, -0.3, 0.5], [0.9, -0.4, 0.0]]).double()
    values = [Jet.of(Variable(), row[:, None]) for row in by_fit[: len(family.arg_constraints)]]
    x = Jet.of(Variable(), torch.tensor([-9, -2, 0, 0.7, 2, 3]).double().view(2, 1, 3))
    for method in ("level", "log_slope"):
        found = getattr(LogGamma.of(scale, family, values), method)(x)
        expected = getattr(AnyFamily(scale, family, values), method)(x)
        torch.testing.assert_close(found.value, expected.value)
        for own, others in ((found.first, expected.first), (found.second, expected.second)):
            for key, partial in others.items():
                torch.testing.assert_close(own[key], partial, rtol=1e-6, atol=1e-6)
