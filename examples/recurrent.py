"""A recurrent network that scores each visit, beside the same network given only the first."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchic

torch.manual_seed(0)
N_VISITS = 6


class Cohort(NamedTuple):
    visits: Tensor  # [n, N_VISITS + 1]: the times, from the entry on
    markers: Tensor  # [n, N_VISITS, 2]: measured at each visit but the last
    left: Tensor
    right: Tensor

    def episodes(self) -> torchic.Episodes:
        """One from each visit to the next. Those after a subject's event are ignored."""
        subject = torch.arange(len(self.left)).repeat_interleave(N_VISITS)
        return torchic.Episodes(
            subject, self.visits[:, :-1].flatten(), self.visits[:, 1:].flatten()
        )


def true_risk(markers: Tensor) -> Tensor:
    """The first marker's latest rise counts, and the second one's size."""
    rise = markers[..., 0].diff(dim=1, prepend=torch.zeros(len(markers), 1))
    return 1.2 * rise + 0.6 * markers[..., 1].abs()


def draw(n: int) -> Cohort:
    gaps = 0.5 + torch.rand(n, N_VISITS)
    visits = torch.cat([torch.zeros(n, 1), gaps.cumsum(1)], 1)
    markers = (0.7 * torch.randn(n, N_VISITS, 2)).cumsum(1)
    hazard = (0.08 * true_risk(markers).exp() * gaps).cumsum(1)
    is_ill = nn.functional.pad(hazard > torch.empty(n, 1).exponential_(), (1, 0))
    left = visits.where(~is_ill, 0.0).amax(1)
    right = visits.where(is_ill, math.inf).amin(1)
    return Cohort(visits, markers, left, right)


class Scorer(nn.Module):
    """A score for each visit, from that visit and those before it."""

    def __init__(self, first_only: bool) -> None:
        super().__init__()
        self.first_only = first_only
        self.memory = nn.GRU(2, 16, batch_first=True)
        self.head = nn.Linear(16, 1)

    def forward(self, markers: Tensor) -> Tensor:
        seen = markers[:, :1] if self.first_only else markers
        return self.head(self.memory(seen)[0]).expand(-1, N_VISITS, -1)


def loss_of(scores: Tensor, cohort: Cohort) -> Tensor:
    loss = torchic.ProfileLoss()
    return loss(scores.flatten(), cohort.left, cohort.right, episodes=cohort.episodes())


def trained(net: Scorer, cohort: Cohort) -> Scorer:
    optimiser = torch.optim.AdamW(net.parameters(), lr=0.03)
    for _ in range(5):
        for chosen in torch.randperm(len(cohort.left)).split(400):
            batch = Cohort(*(part[chosen] for part in cohort))
            optimiser.zero_grad()
            loss_of(net(batch.markers), batch).backward()
            optimiser.step()
    return net.requires_grad_(False)


train, test = draw(3200), draw(2000)
scores = {
    "no covariates": torch.zeros(len(test.left), N_VISITS),
    "first visit only": trained(Scorer(first_only=True), train)(test.markers),
    "every visit": trained(Scorer(first_only=False), train)(test.markers),
    "truth": true_risk(test.markers),
}
results = {name: loss_of(score, test).item() for name, score in scores.items()}
print("Profile loss per held-out subject:")
for name, value in results.items():
    print(f"{name:>18}  {value:.3f}")
