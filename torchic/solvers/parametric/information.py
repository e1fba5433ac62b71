"""The information of a stratified model: a block for each baseline, joined by the coefficients."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchic.solvers.linear_algebra import (
    Spectrum,
    factor_solve,
    ridged_factor,
    ridged_solve,
)


def split_parameters(vector: Tensor, n_strata: int, k: int) -> tuple[Tensor, Tensor]:
    """[B, S k + p] into [B, S, k] and [B, p]."""
    size, width = vector.shape
    baselines, coef = vector.split_with_sizes([n_strata * k, width - n_strata * k], 1)
    return baselines.reshape(size, n_strata, k), coef


class StratifiedInformation(NamedTuple):
    """The negative Hessian of B fits, in S baselines of k parameters and then p coefficients.

    No row is in two strata, so the blocks between two baselines are 0. Eliminating one baseline
    after another keeps every cost linear in S.
    """

    baselines: Tensor  # [B, S, k, k]
    cross: Tensor  # [B, S, k, p]
    coef: Tensor  # [B, p, p]

    def split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        return split_parameters(vector, *self.cross.shape[1:3])

    def select(self, fits: slice) -> "StratifiedInformation":
        return StratifiedInformation(*(part[fits] for part in self))

    def in_units(self, units: Tensor) -> "StratifiedInformation":
        """On the parameters over ``units`` [B, S k + p]."""
        baseline_units, coef_units = self.split(units)
        down = baseline_units.unsqueeze(-1)
        across = coef_units.unsqueeze(1)
        return StratifiedInformation(
            baselines=self.baselines * down * down.mT,
            cross=self.cross * down * across.unsqueeze(1),
            coef=self.coef * across * across.mT,
        )

    def eliminated(self, scale: Tensor, floor: float) -> "Eliminated":
        """On the parameters over ``scale`` [B, S k + p], with the baselines profiled out."""
        scaled = self.in_units(scale)
        blocks = Spectrum.of(scaled.baselines)
        own = blocks.inverse(floor)
        response = own @ scaled.cross
        return Eliminated(scale, blocks.least, own, response, scaled.schur_complement(response))

    def schur_complement(self, response: Tensor) -> Tensor:
        """coef - cross' response, for ``response`` = baselines^-1 cross."""
        return self.coef - self.cross.flatten(1, 2).mT @ response.flatten(1, 2)

    def newton_step(self, gradient: Tensor) -> Tensor:
        """[B, S k + p]. Each baseline takes the step that it would take alone, less its response
        to the step of the coefficients."""
        baseline_gradient, coef_gradient = self.split(gradient)
        factor = ridged_factor(self.baselines, baseline_gradient)
        response = factor_solve(factor, self.cross)
        step_alone = factor_solve(factor, baseline_gradient.unsqueeze(-1))

        profile_gradient = coef_gradient - (self.cross * step_alone).sum((1, 2))
        coef_step = ridged_solve(self.schur_complement(response), profile_gradient)
        following = (response * coef_step.unsqueeze(1).unsqueeze(1)).sum(-1)
        baseline_step = step_alone.squeeze(-1) - following
        return torch.cat([baseline_step.flatten(1), coef_step], 1)


class Eliminated(NamedTuple):
    """A ``StratifiedInformation`` on the parameters over ``scale``, solved for its baselines."""

    scale: Tensor  # [B, S k + p]
    least: Tensor  # [B, S]: the least eigenvalue of each baseline's block
    own: Tensor  # [B, S, k, k]: that block's inverse
    response: Tensor  # [B, S, k, p]: minus the best baseline's derivative in the coefficients
    profiled: Tensor  # [B, p, p]: the information that is left on the coefficients

    def covariance(self, of_coef: Tensor) -> Tensor:
        """[S k + p, S k + p], of a single fit's parameters themselves, from the inverse of its
        profiled information."""
        _, n_strata, k, p = self.response.shape
        identity = torch.eye(p, dtype=of_coef.dtype, device=of_coef.device)
        moves = torch.cat([-self.response.view(n_strata * k, p), identity])
        covariance = moves @ of_coef @ moves.T
        size = len(covariance)
        blocks = covariance.as_strided(self.own.shape[1:], (k * (size + 1), size, 1))
        blocks += self.own[0]
        return covariance * self.scale * self.scale.T
