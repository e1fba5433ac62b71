"""The information of a stratified model: a block for each baseline, joined by the coefficients."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchic.solvers.linear_algebra import (
    factor_solve,
    floored_inverse,
    ridged_factor,
    ridged_solve,
)


class StratifiedInformation(NamedTuple):
    """The negative Hessian of B fits, in S baselines of k parameters and then p coefficients.

    No row is in two strata, so the blocks between two baselines are 0. Eliminating one baseline
    after another keeps every cost linear in S.
    """

    baselines: Tensor  # [B, S, k, k]
    cross: Tensor  # [B, S, k, p]
    coef: Tensor  # [B, p, p]

    def split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """[B, S k + p] into [B, S, k] and [B, p]."""
        size, n_strata, k, p = self.cross.shape
        baselines, coef = vector.split([n_strata * k, p], -1)
        return baselines.reshape(size, n_strata, k), coef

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

    def profiled(self, floor: float) -> Tensor:
        """[B, p, p]: the information on the coefficients, with the baselines profiled out."""
        return self._schur_complement(floored_inverse(self.baselines, floor) @ self.cross)

    def _schur_complement(self, response: Tensor) -> Tensor:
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
        coef_step = ridged_solve(self._schur_complement(response), profile_gradient)
        following = (response * coef_step.unsqueeze(1).unsqueeze(1)).sum(-1)
        baseline_step = step_alone.squeeze(-1) - following
        return torch.cat([baseline_step.flatten(1), coef_step], 1)

    def inverse(self, profiled: Tensor, floor: float) -> Tensor:
        """[S k + p, S k + p], of a single fit whose ``profiled`` information [p, p] is known."""
        _, n_strata, k, p = self.cross.shape
        own = floored_inverse(self.baselines[0], floor)
        baseline_response = -(own @ self.cross[0]).flatten(0, 1)
        response = torch.cat([baseline_response, torch.eye(p).to(own)])
        covariance = response @ floored_inverse(profiled, floor) @ response.T
        places = torch.arange(n_strata * k, device=own.device).view(n_strata, k)
        covariance[places[:, :, None], places[:, None, :]] += own
        return covariance
