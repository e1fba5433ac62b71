"""A network with a Weibull head in Lightning: mixed precision, our metrics, and a resumed run.

Needs ``pip install pytorch-lightning``.
"""

from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchic
from torchic.metrics import concordance_index, integrated_brier_score
from torchic.models import Parametric, SemiParametric

TIMES = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0]
Batch = tuple[Tensor, Tensor, Tensor]  # covariates, left ends and right ends


class SurvivalNetwork(pl.LightningModule):
    def __init__(self, n_features: int, width: int = 16) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.net = nn.Sequential(nn.Linear(n_features, width), nn.SiLU(), nn.Linear(width, 1))
        self.head = Parametric(dist="weibull", link="ph")
        self.held_out: list[Batch] = []

    def training_step(self, batch: Batch) -> Tensor:
        x, left, right = batch
        return -self.head(left, right, offset=self.net(x)).mean()

    def validation_step(self, batch: Batch) -> None:
        x, left, right = batch
        self.held_out.append((self.net(x), left, right))

    def on_validation_epoch_end(self) -> None:
        """The metrics compare rows with one another, so they take all batches at once."""
        score, left, right = (torch.cat(parts) for parts in zip(*self.held_out, strict=True))
        self.held_out.clear()
        survival = self.head.log_survival(TIMES, offset=score).exp()
        self.log("brier", integrated_brier_score(left, right, survival, TIMES))
        self.log("concordance", concordance_index(left, right, -score))
        # Fits work here too. A step baseline that gains much says that the Weibull is wrong.
        steps = SemiParametric().fit(left, right, offset=score)
        weibull = self.head(left, right, offset=score).sum().item()
        self.log("gain_of_steps", (steps.log_likelihood - weibull) / len(score))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.02)


def loader(n: int, seed: int) -> DataLoader[Any]:
    df = torchic.simulate.visits(n, coef=(1.0, -1.0), n_visits=4, max_gap=1.5, seed=seed)
    rows = torch.tensor(df.to_numpy(), dtype=torch.float32)
    return DataLoader(TensorDataset(rows[:, 2:], rows[:, 0], rows[:, 1]), batch_size=128)


def trainer(epochs: int) -> pl.Trainer:
    return pl.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        precision="bf16-mixed",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


training = loader(1024, seed=0)
validation = loader(512, seed=1)

torch.manual_seed(0)
first = trainer(epochs=2)
first.fit(SurvivalNetwork(n_features=2), training, validation)
first.save_checkpoint("survival.ckpt")

resumed = trainer(epochs=4)
network = SurvivalNetwork(n_features=2)
resumed.fit(network, training, validation, ckpt_path="survival.ckpt")
results = {name: value.item() for name, value in resumed.callback_metrics.items()}
print("After 4 epochs:", {name: round(value, 3) for name, value in results.items()})
