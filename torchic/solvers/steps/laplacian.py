"""Batched solves with a diagonal plus a graph Laplacian: a step baseline's negative Hessian."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.segments import segment_sum, shifted, take


class Laplacian(NamedTuple):
    """``ground`` [B, m] is the diagonal; the other three [B, e] are the edges."""

    ground: Tensor
    lower: Tensor
    upper: Tensor
    coupling: Tensor

    def degree(self, coupling: Tensor | None = None) -> Tensor:
        coupling, m = self.coupling if coupling is None else coupling, self.ground.shape[-1]
        return segment_sum(coupling, self.lower, m) + segment_sum(coupling, self.upper, m)

    def times(self, z: Tensor) -> Tensor:
        """The product with vectors [B, c, m]."""
        lower, upper = self.lower.unsqueeze(1), self.upper.unsqueeze(1)
        pull = self.coupling.unsqueeze(1) * (take(z, upper) - take(z, lower))
        product = (self.ground.unsqueeze(1) * z).scatter_add(-1, upper.expand_as(pull), pull)
        return product.scatter_add(-1, lower.expand_as(pull), -pull)

    def solve(self, right_side: Tensor, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
        """Conjugate gradients on [B, c, m]: the solution, the residual, and [B] the factor by which
        the squared residual shrank."""
        precondition = _Tridiagonal(self)
        z, residual = torch.zeros_like(right_side), right_side
        direction = precondition(residual)
        energy = first = (residual * direction).sum(-1, keepdim=True)
        for _ in range(iterations):
            product = self.times(direction)
            curvature = (direction * product).sum(-1, keepdim=True)
            active = (curvature > 0) & (energy > 1e-30 * first)
            step = (energy / curvature).where(active, 0.0)
            z, residual = z.addcmul(step, direction), residual.addcmul(-step, product)
            solved = precondition(residual)
            energy, previous = (residual * solved).sum(-1, keepdim=True), energy
            direction = solved.addcmul((energy / previous).where(active, 0.0), direction)
        return z, residual, (energy / first).where(first > 0, 0.0).amax((1, 2))


class _Tridiagonal:
    """Solves with the matrix's tridiagonal part by parallel cyclic reduction.

    Each diagonal is carried as its excess over its couplings, which avoids any subtraction.
    """

    def __init__(self, matrix: Laplacian) -> None:
        m, adjacent = matrix.ground.shape[-1], matrix.upper == matrix.lower + 1
        ahead = segment_sum(matrix.coupling * adjacent, matrix.lower, m).unsqueeze(1)
        excess = (matrix.ground + matrix.degree(matrix.coupling * ~adjacent)).unsqueeze(1)
        self.rounds = []
        for stride in (2**k for k in range(max(m - 1, 0).bit_length())):
            behind = shifted(ahead, stride)
            diagonal = excess + ahead + behind
            back, forth = (
                behind / shifted(diagonal, stride, 1),
                ahead / shifted(diagonal, -stride, 1),
            )
            self.rounds.append((stride, back, forth))
            excess = self._eliminate(excess, stride, back, forth)
            ahead = forth * shifted(ahead, -stride)
        self.diagonal = excess

    @staticmethod
    def _eliminate(values: Tensor, stride: int, back: Tensor, forth: Tensor) -> Tensor:
        return values.addcmul(back, shifted(values, stride)).addcmul(
            forth, shifted(values, -stride)
        )

    def __call__(self, values: Tensor) -> Tensor:
        for step in self.rounds:
            values = self._eliminate(values, *step)
        return values / self.diagonal
