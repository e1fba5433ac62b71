"""Solves and inverses for batches of small symmetric matrices that may be singular."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

RUNGS = 8  # of the ladder of ridges


def largest(values: Tensor) -> Tensor:
    """The largest magnitude along the last axis, which may be empty."""
    return pad(values.abs(), (1, 0)).amax(-1)


class Spectrum(NamedTuple):
    """Of symmetric matrices [..., k, k]."""

    values: Tensor  # [..., k], rising
    vectors: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> "Spectrum":
        return cls(*torch.linalg.eigh(matrix.nan_to_num(0, 0, 0)))

    @property
    def least(self) -> Tensor:
        """Each matrix's least eigenvalue, or infinity if k is 0."""
        if self.values.shape[-1] == 0:
            return self.values.new_full(self.values.shape[:-1], math.inf)
        return self.values.select(-1, 0)

    def inverse(self, floor: float | Tensor) -> Tensor:
        """With no eigenvalue taken under ``floor``: vast where the matrix is singular."""
        return (self.vectors / self.values.clamp(min=floor).unsqueeze(-2)) @ self.vectors.mT


def least_eigenvalue(matrix: Tensor) -> Tensor:
    return Spectrum.of(matrix).least


def floored_inverse(matrix: Tensor, floor: float | Tensor) -> Tensor:
    return Spectrum.of(matrix).inverse(floor)


def ridged_factor(matrix: Tensor, gradient: Tensor) -> Tensor:
    """The Cholesky factor of ``matrix`` [..., k, k], plus a ridge if it is not positive definite.

    The ridge is twice the least that works on a ladder, from the size of the gradient [..., k] to a
    bound on the eigenvalues. All rungs are tried at once, so that nothing waits for the host.
    """
    k = matrix.shape[-1]
    if k == 0:
        return matrix
    top = 2 * matrix.abs().sum(-1).amax(-1, keepdim=True)
    bottom = 0.01 * gradient.abs().amax(-1, keepdim=True)
    bottom = bottom.maximum(1e-14 * top).clamp(min=1e-200)
    heights = torch.linspace(0, 1, RUNGS, dtype=matrix.dtype, device=matrix.device)
    ladder = pad(bottom * (top.maximum(bottom) / bottom) ** heights, (1, 0))  # 0 comes first

    identity = torch.eye(k, dtype=matrix.dtype, device=matrix.device)
    trials = matrix.unsqueeze(-3) + ladder.view(*ladder.shape, 1, 1) * identity
    fails = torch.linalg.cholesky_ex(trials).info != 0
    ridge = ladder.masked_fill(fails, math.inf).amin(-1, keepdim=True)
    return torch.linalg.cholesky_ex(matrix + 2 * ridge.unsqueeze(-1) * identity).L


def factor_solve(factor: Tensor, right_side: Tensor) -> Tensor:
    """Solves L L' x = ``right_side`` [..., k, m], for the Cholesky factor L."""
    half = torch.linalg.solve_triangular(factor, right_side, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def ridged_solve(information: Tensor, gradient: Tensor) -> Tensor:
    """Newton's step [..., k]. It goes uphill even where the objective is not concave."""
    factor = ridged_factor(information, gradient)
    return factor_solve(factor, gradient.unsqueeze(-1)).squeeze(-1)
