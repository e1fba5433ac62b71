"""One network, trained on our losses and on torchsurv's with midpoints as times.

The error is the mean absolute distance from the true survival curves, on held-out subjects.

python benchmarks/neural.py [seeds]  # needs torchsurv
"""

import math
import warnings
from collections.abc import Callable

import numpy as np
import torch
from harness import in_parallel, print_table, samples
from torch import Tensor, nn
from torchsurv.loss import cox, weibull

import torchic
from torchic.distributions import Weibull

SEEDS, SPACINGS, TIMES = samples(5), (0.25, 1.0, 2.0), torch.linspace(0.05, 4, 80)
Loss = Callable[[Tensor, Tensor, Tensor], Tensor]


def truth(z: Tensor) -> Weibull:
    risk = 1.5 * torch.sin(2 * z[:, :1]) + z[:, 1:2] * z[:, 2:3] + 0.5 * z[:, 3:4]
    return Weibull(2 * (-risk / 2).exp(), 2.0)


def midpoints(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Event flags and times."""
    return right < math.inf, ((left + right) / 2).where(right < math.inf, left)


def train(loss: Loss, outputs: int, z: Tensor, left: Tensor, right: Tensor, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    net = nn.Sequential(
        nn.Linear(5, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, outputs)
    )
    optimiser = torch.optim.AdamW(net.parameters(), lr=1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 30)
    for _ in range(30):
        for batch in torch.randperm(len(z)).split(256):
            optimiser.zero_grad()
            loss(net(z[batch]), left[batch], right[batch]).backward()
            nn.utils.clip_grad_norm_(net.parameters(), 1.0)
            optimiser.step()
        schedule.step()
    return net.requires_grad_(False)


def breslow(scores: Tensor, event: Tensor, time: Tensor, new_scores: Tensor) -> Tensor:
    at_risk = (time[None] >= time[:, None]).float() @ scores.exp()
    hazard = (time[None] <= TIMES[:, None]).float() @ (event / at_risk[:, 0])
    return (-new_scores.exp() * hazard).exp()


def errors(setting: tuple[float, int]) -> dict[str, float]:
    spacing, seed = setting
    warnings.simplefilter("ignore")
    torch.manual_seed(1000 + seed)
    z, new_z = torch.randn(4096, 5), torch.randn(2000, 5)
    time = truth(z).sample()
    visits = (spacing * (0.5 + torch.rand(len(z), round(4 / spacing)))).cumsum(1)
    left, right = (
        visits.where(visits < time, 0.0).amax(1),
        visits.where(visits >= time, math.inf).amin(1),
    )
    data, curves = (z, left, right, seed), {}

    net = train(torchic.ProfileLoss(), 1, *data)
    model = torchic.models.SemiParametric().fit(left, right, offset=net(z))
    curves["Profile loss"] = model.log_survival(TIMES, offset=net(new_z), within="linear").exp()
    net = train(lambda out, *ends: cox.neg_partial_log_likelihood(out, *midpoints(*ends)), 1, *data)
    curves["torchsurv Cox"] = breslow(net(z), *midpoints(left, right), net(new_z))
    # Both Weibull networks emit the log scale and the log shape.
    for name, loss in {
        "Weibull interval loss": lambda out, *ends: (
            -Weibull.from_unconstrained(out).interval_log_prob(*ends).mean()
        ),
        "torchsurv Weibull": lambda out, *ends: weibull.neg_log_likelihood_weibull(
            out, *midpoints(*ends)
        ),
    }.items():
        curves[name] = (
            Weibull.from_unconstrained(train(loss, 2, *data)(new_z)[:, None])
            .log_survival(TIMES)
            .exp()
        )
    expected = truth(new_z).log_survival(TIMES).exp()
    return {name: (curve - expected).abs().mean().item() for name, curve in curves.items()}


if __name__ == "__main__":
    found = in_parallel(errors, [(spacing, seed) for spacing in SPACINGS for seed in range(SEEDS)])
    rows = []
    for k, spacing in enumerate(SPACINGS):
        rows.append({"Visit spacing": spacing})
        for name in found[0]:
            values = np.array([one[name] for one in found[k * SEEDS : (k + 1) * SEEDS]])
            rows[-1][name] = f"{values.mean():.4f} ± {values.std(ddof=1) / SEEDS**0.5:.4f}"
    print_table(rows)
