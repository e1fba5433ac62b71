"""Conjugate gradients for a batch of systems, in a fixed number of iterations."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Solved(NamedTuple):
    """An approximate solution of A z = b, for c right sides in each of B systems."""

    solution: Tensor  # [B, c, m]
    residual: Tensor  # [B, c, m]: b - A z
    shrinkage: Tensor  # [B]: the factor by which the squared residual shrank, at the worst
    is_definite: Tensor  # [B]: whether A had curvature in every direction that was tried


def conjugate_gradients(
    times: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    right_side: Tensor,
    iterations: int,
) -> Solved:
    """``times`` is the product with A, and ``precondition`` that with about its inverse."""
    solution = torch.zeros_like(right_side)
    residual = right_side
    direction = precondition(residual)
    first_energy = _dot(residual, direction)
    energy = first_energy
    is_definite = torch.ones_like(energy, dtype=torch.bool)
    for _ in range(iterations):
        product = times(direction)
        curvature = _dot(direction, product)
        is_unsolved = energy > 1e-30 * first_energy
        active = (curvature > 0) & is_unsolved
        is_definite = is_definite & (active == is_unsolved)
        step = (energy / curvature).where(active, 0.0)
        solution = solution.addcmul(step, direction)
        residual = residual.addcmul(-step, product)

        preconditioned = precondition(residual)
        previous_energy = energy
        energy = _dot(residual, preconditioned)
        momentum = (energy / previous_energy).where(active, 0.0)
        direction = preconditioned.addcmul(momentum, direction)
    shrinkage = (energy / first_energy).where(first_energy > 0, 0.0)
    return Solved(solution, residual, shrinkage.amax((1, 2)), is_definite.flatten(1).all(1))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
