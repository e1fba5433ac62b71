"""Batched solves with a diagonal plus a graph Laplacian: a step baseline's negative Hessian."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.segments import segment_sum, shifted, take
from torchic.solvers.conjugate_gradients import Solved, conjugate_gradients
from torchic.solvers.linear_algebra import factor_solve
from torchic.tensors import has_values

# Up to this many levels, one factorisation of the dense matrix is quicker than iterating.
MOST_DENSE_LEVELS = 128
MOST_DENSE_CELLS = 16_000_000  # in a whole batch
# A pivot under this share of its diagonal has lost too many of its digits to subtraction.
LEAST_PIVOT = 1e-6


class Laplacian(NamedTuple):
    """B matrices A with z'Az = sum_k ground_k z_k^2 + sum_e coupling_e (z_upper - z_lower)^2.

    An edge with a coupling has its lower level below its upper.
    """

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
        """For right sides [B, c, m]: exactly, if that is cheap.

        Else by ``iterations`` of conjugate gradients, preconditioned by the tridiagonal part.
        """
        solution = self._dense_solution(right_side)
        if solution is None:
            return conjugate_gradients(self.times, Tridiagonal(self), right_side, iterations)
        shrinkage = solution.new_zeros(len(solution))
        return Solved(solution, torch.zeros_like(solution), shrinkage, is_definite=shrinkage == 0)

    def _dense_solution(self, right_side: Tensor) -> Tensor | None:
        """By Cholesky's factor, unless the matrices are large or that would be inexact."""
        n_systems, m = self.ground.shape
        if m > MOST_DENSE_LEVELS or n_systems * m * m > MOST_DENSE_CELLS:
            return None
        diagonal = self.ground + self.degree()
        cells = segment_sum(-self.coupling, self.lower * m + self.upper, m * m)
        on_diagonal = (m + 1) * torch.arange(m, device=cells.device)
        cells.index_copy_(1, on_diagonal, diagonal)
        lower_triangle = cells.view(n_systems, m, m).mT  # which is all that is read
        factor, failure = torch.linalg.cholesky_ex(lower_triangle)

        # A matrix that is not finite belongs to a step that will be refused anyway.
        pivots = factor.diagonal(dim1=1, dim2=2).square()
        is_exact = (failure == 0) & (pivots >= LEAST_PIVOT * diagonal).all(1)
        is_wanted = diagonal.sum(1).isfinite()
        if has_values(factor) and (is_wanted & ~is_exact).any():
            return None
        return factor_solve(factor, right_side.mT).mT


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
