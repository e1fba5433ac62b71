"""The Gauss-Legendre rules that torchic's integrals use."""

import numpy as np
import torch
from torch import Tensor

from torchic.devices import CPU

# Plain numbers, made at import, so that a traced call meets neither NumPy nor a cache.
_RULES = {
    size: [part.tolist() for part in np.polynomial.legendre.leggauss(size)] for size in (8, 16, 24)
}


def gauss_legendre(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """[2, size]: the nodes in (0, 1) and their weights."""
    rule = torch.tensor(_RULES[size], dtype=dtype, device=CPU).to(device)
    nodes, weights = rule.unbind()
    return torch.stack([nodes + 1, weights]) / 2
