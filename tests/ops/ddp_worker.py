"""One of two processes: the gradient over both halves must be the gradient over the whole."""

import copy
import os
import sys

import torch
import torch.distributed as dist
from torch import nn

import torchic
from torchic.models import Parametric, SemiParametric


class Network(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.body, self.head = nn.Linear(2, 1), head

    def forward(self, z, left, right):
        if isinstance(self.head, torchic.ProfileLoss):
            return self.head(self.body(z), left, right)
        return -self.head(left, right, offset=self.body(z)).mean()


os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
rank = int(sys.argv[2])
dist.init_process_group("gloo", init_method=f"file://{sys.argv[1]}", rank=rank, world_size=2)
torch.manual_seed(0)
z, left = torch.randn(40, 2), torch.rand(40)
halves = [(z[k::2], left[k::2], left[k::2] + 0.2) for k in range(2)]
for head in (Parametric(), SemiParametric().fit(left, left + 0.2), torchic.ProfileLoss()):
    alone = Network(head)
    shared = nn.parallel.DistributedDataParallel(copy.deepcopy(alone))
    for _ in range(2):  # an unused parameter would show on the second step
        shared(*halves[rank]).backward()
        (sum(alone(*half) for half in halves) / 2).backward()
    for ours, whole in zip(shared.parameters(), alone.parameters(), strict=True):
        assert not whole.requires_grad or torch.allclose(ours.grad, whole.grad, atol=1e-6)
dist.destroy_process_group()
