"""Negative Hessians in the shape of an arrow: a block per stratum, joined by the coefficients."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchic.solvers.newton import Proposal

MAX_STEP = 3.0  # in standardised units


def ridged_factor(matrix: Tensor, gradient: Tensor) -> Tensor:
    """The Cholesky factor of ``matrix`` [..., k, k], with a ridge where it is not positive
    definite.

    The ridge is the least that works on a ladder from the size of the gradient to a bound on the
    eigenvalues. All rungs are tried at once, so that nothing waits for the host.
    """
    k, rungs = matrix.shape[-1], 8
    if k == 0:
        return matrix
    high = 2 * matrix.abs().sum(-1).amax(-1)
    low = (0.01 * gradient.abs().amax(-1)).maximum(1e-14 * high).clamp(min=1e-200)
    power = torch.linspace(0, 1, rungs, dtype=matrix.dtype, device=matrix.device)
    ladder = low.unsqueeze(-1) * (high.maximum(low) / low).unsqueeze(-1) ** power
    ladder = torch.nn.functional.pad(ladder, (1, 0))
    eye = torch.eye(k, dtype=matrix.dtype, device=matrix.device)
    failed = torch.linalg.cholesky_ex(matrix.unsqueeze(-3) + ladder.view(*ladder.shape, 1, 1) * eye)
    ridge = ladder.masked_fill(failed.info != 0, torch.inf).amin(-1, keepdim=True)
    return torch.linalg.cholesky_ex(matrix + 2 * ridge.unsqueeze(-1) * eye).L


def factor_solve(factor: Tensor, right_side: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, right_side, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def ridged_solve(matrix: Tensor, gradient: Tensor) -> Tensor:
    return factor_solve(ridged_factor(matrix, gradient), gradient.unsqueeze(-1)).squeeze(-1)


def largest(values: Tensor) -> Tensor:
    """The largest magnitude along the last axis, which may be empty."""
    return torch.nn.functional.pad(values.abs(), (1, 0)).amax(-1)


def newton_proposal(
    value: Tensor, point: Tensor, gradient: Tensor, step: Tensor, units: Tensor | float = 1.0
) -> Proposal:
    """``gradient`` and ``step`` [B, P] are in ``units``."""
    gain, size = 0.5 * (gradient * step).sum(-1), largest(step)
    room = (MAX_STEP / size).clamp(max=1)
    return Proposal(value, point + step * units, gain, gain.abs(), size, room, size < 0)


def floored_inverse(matrix: Tensor, floor: float | Tensor) -> Tensor:
    """The inverse of symmetric matrices, with vast entries where they are singular."""
    values, vectors = torch.linalg.eigh(matrix.nan_to_num(0, 0, 0))
    return (vectors / values.clamp(min=floor).unsqueeze(-2)) @ vectors.mT


class BlockHessian(NamedTuple):
    blocks: Tensor  # [B, S, k, k]
    cross: Tensor  # [B, S, k, p]
    corner: Tensor  # [B, p, p]

    def split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """[B, S k + p] into [B, S, k] and [B, p]."""
        size, strata, k, p = self.cross.shape
        baseline, coef = vector.split([strata * k, p], -1)
        return baseline.reshape(size, strata, k), coef

    def in_units(self, units: Tensor) -> "BlockHessian":
        own, coef = self.split(units)
        rows = own.unsqueeze(-1)
        return BlockHessian(
            self.blocks * rows * rows.mT,
            self.cross * rows * coef.unsqueeze(1).unsqueeze(1),
            self.corner * coef.unsqueeze(1) * coef.unsqueeze(2),
        )

    def schur(self, response: Tensor) -> Tensor:
        """The coefficients' information, given ``response`` = blocks^-1 cross."""
        return self.corner - self.cross.flatten(1, 2).mT @ response.flatten(1, 2)

    def newton_step(self, gradient: Tensor) -> Tensor:
        own, coef = self.split(gradient)
        factor = ridged_factor(self.blocks, own)
        response, alone = factor_solve(factor, self.cross), factor_solve(factor, own.unsqueeze(-1))
        coef_step = ridged_solve(self.schur(response), coef - (self.cross * alone).sum((1, 2)))
        own_step = alone.squeeze(-1) - (response * coef_step.unsqueeze(1).unsqueeze(1)).sum(-1)
        return torch.cat([own_step.flatten(1), coef_step], 1)
