"""A network trained on the profile loss, against a linear model and the truth."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchic
from torchic.metrics import concordance_index, integrated_brier_score
from torchic.models import SemiParametric

torch.manual_seed(0)
times = np.linspace(0, 4, 81)


def true_risk(z: Tensor) -> Tensor:
    return 1.5 * torch.sin(2 * z[:, 0]) + z[:, 1] * z[:, 2] + 0.5 * z[:, 3]


def draw(n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Weibull times under proportional hazards, seen at six irregular visits."""
    z = torch.randn(n, 5)
    time = torchic.distributions.Weibull(2 * (-true_risk(z) / 2).exp(), 2.0).sample()[:, None]
    visits = (1.4 * torch.rand(n, 6)).cumsum(1)
    return (
        z,
        visits.where(visits < time, 0.0).amax(1),
        visits.where(visits >= time, math.inf).amin(1),
    )


(z, left, right), (new_z, new_left, new_right) = draw(6000), draw(3000)

net = nn.Sequential(nn.Linear(5, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 1))
optimiser, loss = torch.optim.AdamW(net.parameters(), lr=5e-3), torchic.ProfileLoss("ph")
loader = DataLoader(TensorDataset(z, left, right), batch_size=256, shuffle=True)
for _ in range(25):
    for batch_z, batch_left, batch_right in loader:
        optimiser.zero_grad()
        loss(net(batch_z), batch_left, batch_right).backward()
        optimiser.step()

# The loss has no baseline of its own: fit one to the trained scores.
with torch.no_grad():
    scores, new_scores = net(z), net(new_z)
neural, linear = (
    SemiParametric().fit(left, right, offset=scores),
    SemiParametric(5).fit(left, right, z),
)
risks = {
    "linear": new_z.double() @ linear.coef.detach(),
    "network": new_scores,
    "truth": true_risk(new_z),
}
curves = {
    "linear": torchic.survival_frame(linear, times, new_z, within="linear"),
    "network": torchic.survival_frame(neural, times, offset=new_scores, within="linear"),
    "truth": pd.DataFrame(np.exp(-np.outer((times / 2) ** 2, risks["truth"].exp().numpy())), times),
}
results = {
    name: {
        "concordance": concordance_index(new_left, new_right, -risks[name]),
        "integrated Brier score": integrated_brier_score(new_left, new_right, curves[name]),
    }
    for name in curves
}
print("On held-out rows:", pd.DataFrame(results).T.round(3), sep="\n")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
for subject, ax in enumerate(axes):
    for name, style in {"truth": "k:", "network": "#0072B2", "linear": "#D55E00"}.items():
        ax.plot(curves[name][subject], style, label=name)
    ax.set(title=f"Held-out subject {subject}", xlabel="time")
axes[0].set_ylabel("survival")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
figure.savefig("neural.png", dpi=130)
print("Saved neural.png")
