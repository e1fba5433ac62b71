"""Batched solves with a diagonal plus a graph Laplacian: a step baseline's negative Hessian."""

from typing import NamedTuple

from torch import Tensor

from torchic.kernels.segments import segment_sum, shifted, take
from torchic.solvers.conjugate_gradients import Solved, conjugate_gradients


class Laplacian(NamedTuple):
    """B matrices A with z'Az = sum_k ground_k z_k^2 + sum_e coupling_e (z_upper - z_lower)^2."""

    ground: Tensor  # [B, m]
    lower: Tensor  # [B, edges]
    upper: Tensor  # [B, edges]
    coupling: Tensor  # [B, edges]

    def degree(self, coupling: Tensor | None = None) -> Tensor:
        """[B, m]: the sum of the couplings of each level's edges."""
        coupling = self.coupling if coupling is None else coupling
        m = self.ground.shape[-1]
        return segment_sum(coupling, self.lower, m) + segment_sum(coupling, self.upper, m)

    def times(self, z: Tensor) -> Tensor:
        """The product with vectors [B, c, m]."""
        lower = self.lower.unsqueeze(1)
        upper = self.upper.unsqueeze(1)
        pull = self.coupling.unsqueeze(1) * (take(z, upper) - take(z, lower))
        product = self.ground.unsqueeze(1) * z
        product = product.scatter_add(-1, upper.expand_as(pull), pull)
        return product.scatter_add(-1, lower.expand_as(pull), -pull)

    def solve(self, right_side: Tensor, iterations: int) -> Solved:
        """Conjugate gradients on [B, c, m], preconditioned by the tridiagonal part."""
        return conjugate_gradients(self.times, Tridiagonal(self), right_side, iterations)


class _Elimination(NamedTuple):
    """Adds to each equation multiples of the two that lie ``stride`` before and after it."""

    stride: int
    of_previous: Tensor
    of_next: Tensor

    def apply(self, values: Tensor) -> Tensor:
        result = values.addcmul(self.of_previous, shifted(values, self.stride))
        return result.addcmul(self.of_next, shifted(values, -self.stride))


class Tridiagonal:
    """Solves with a matrix's tridiagonal part, by parallel cyclic reduction in log2(m) rounds.

    Each diagonal is carried as its excess over its couplings, which avoids any subtraction.
    """

    def __init__(self, matrix: Laplacian) -> None:
        m = matrix.ground.shape[-1]
        adjacent = matrix.upper == matrix.lower + 1
        to_next = segment_sum(matrix.coupling * adjacent, matrix.lower, m).unsqueeze(1)
        excess = (matrix.ground + matrix.degree(matrix.coupling * ~adjacent)).unsqueeze(1)
        self.eliminations: list[_Elimination] = []
        for stride in (2**k for k in range(max(m - 1, 0).bit_length())):
            to_previous = shifted(to_next, stride)
            diagonal = excess + to_next + to_previous
            elimination = _Elimination(
                stride,
                of_previous=to_previous / shifted(diagonal, stride, fill=1),
                of_next=to_next / shifted(diagonal, -stride, fill=1),
            )
            self.eliminations.append(elimination)
            excess = elimination.apply(excess)
            to_next = elimination.of_next * shifted(to_next, -stride)
        self.diagonal = excess

    def __call__(self, values: Tensor) -> Tensor:
        """The solutions for right sides [B, c, m]."""
        for elimination in self.eliminations:
            values = elimination.apply(values)
        return values / self.diagonal
