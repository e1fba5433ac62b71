"""A new family in a dozen lines, which then has all three links and everything else."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

import torchic


@torchic.register_distribution("gompertz")
class Gompertz(torchic.distributions.Lifetime):
    """The hazard is rate * exp(growth * t)."""

    arg_constraints: ClassVar = {"rate": constraints.positive, "growth": constraints.positive}

    def log_survival(self, t: Tensor) -> Tensor:
        return -self.rate / self.growth * torch.expm1(self.growth * t)

    def log_prob(self, t: Tensor) -> Tensor:
        return self.rate.log() + self.growth * t + self.log_survival(t)


if __name__ == "__main__":
    df = torchic.simulate.visits(2000, baseline=Gompertz(rate=0.1, growth=1.0), seed=0)
    fit = torchic.ParametricFitter("gompertz", "ph").fit_interval_censoring(df, "left", "right")
    fit.print_summary()
    print(f"\nMedians: {fit.predict_median(df.head(3)).round(2).tolist()}\n")
    print(torchic.plots.baseline_ranking(fit, dists=["gompertz", "weibull", "lognormal"]).round(1))
