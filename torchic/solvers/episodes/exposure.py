"""A subject's log-likelihood as a function of its exposures. The twin of csrc/episodes/exposure.h.

An exposure is the integral of exp(sign * eta) dLambda over one part of the subject's time: E up to
the entry, A on to ``left``, and B on to ``right``. They come stacked as [..., 3, n]. Under either
link the log-likelihood is -a + log(1 - exp(-b)), where a and b are the subject's own cumulative
hazards over the last two parts. Without an event, the second term is left out.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.links import HAZARDS, Link, log1mexp


class Derivatives(NamedTuple):
    """Of the log-likelihood, in the exposures."""

    slope: Tensor  # [..., 3, n]
    curvature: Tensor  # [..., 3, 3, n]: the negative Hessian
    root: Tensor  # [..., 3, n]: its outer product is the Gauss-Newton part, that of b's gradient


def outer(vectors: Tensor) -> Tensor:
    """[..., 3, 3, n] from [..., 3, n]."""
    return vectors.unsqueeze(-2) * vectors.unsqueeze(-3)


class ExposureLink:
    """How the baseline's cumulative hazard H gives Lambda, and exposures give a likelihood."""

    remembers: bool  # whether the exposure before the entry matters

    def cumulative(self, hazard: Tensor) -> Tensor:
        """Lambda at H."""
        raise NotImplementedError

    def hazard(self, cumulative: Tensor) -> Tensor:
        """H at Lambda."""
        raise NotImplementedError

    def stretch(self, hazard: Tensor) -> Tensor:
        """The derivative of Lambda in H."""
        raise NotImplementedError

    def hazards(self, exposures: Tensor) -> tuple[Tensor, Tensor]:
        """a and b."""
        raise NotImplementedError

    def derivatives(self, exposures: Tensor, has_event: Tensor) -> Derivatives:
        raise NotImplementedError

    def log_likelihood(self, exposures: Tensor, has_event: Tensor) -> Tensor:
        survived, failed = self.hazards(exposures)
        return log1mexp(-failed.where(has_event, 1.0)).where(has_event, 0.0) - survived


class HazardExposure(ExposureLink):
    """Proportional hazards: Lambda = H, and S = exp(-exposure)."""

    remembers = False

    def cumulative(self, hazard: Tensor) -> Tensor:
        return hazard

    def hazard(self, cumulative: Tensor) -> Tensor:
        return cumulative

    def stretch(self, hazard: Tensor) -> Tensor:
        return torch.ones_like(hazard)

    def hazards(self, exposures: Tensor) -> tuple[Tensor, Tensor]:
        _, survived, failed = exposures.unbind(-2)
        return survived, failed

    def derivatives(self, exposures: Tensor, has_event: Tensor) -> Derivatives:
        _, failed = self.hazards(exposures)
        zero = torch.zeros_like(failed)
        odds = torch.expm1(failed).reciprocal().where(has_event, 0.0)
        slope = torch.stack([zero, zero - 1, odds], -2)
        root = torch.stack([zero, zero, (odds * (1 + odds)).sqrt()], -2)
        return Derivatives(slope, outer(root), root)


class OddsExposure(ExposureLink):
    """Proportional odds: Lambda = exp(H) - 1, and S = 1 / (1 + exposure)."""

    remembers = True

    def cumulative(self, hazard: Tensor) -> Tensor:
        return torch.expm1(hazard)

    def hazard(self, cumulative: Tensor) -> Tensor:
        return torch.log1p(cumulative)

    def stretch(self, hazard: Tensor) -> Tensor:
        return hazard.exp()

    def hazards(self, exposures: Tensor) -> tuple[Tensor, Tensor]:
        before, survived, failed = exposures.unbind(-2)
        return torch.log1p(survived / (1 + before)), torch.log1p(failed / (1 + before + survived))

    def derivatives(self, exposures: Tensor, has_event: Tensor) -> Derivatives:
        """The likelihood is S(left) S(right) B / S(entry), or S(left) / S(entry)."""
        before, survived, failed = exposures.unbind(-2)
        zero = torch.zeros_like(failed)
        at_entry = 1 / (1 + before)
        at_left = 1 / (1 + before + survived)
        at_right = (1 / (1 + before + survived + failed)).where(has_event, 0.0)
        inverse = failed.reciprocal().where(has_event, 0.0)

        to_entry = torch.stack([at_entry, zero, zero], -2)
        to_left = torch.stack([at_left, at_left, zero], -2)
        to_right = torch.stack([at_right, at_right, at_right], -2)
        within = torch.stack([zero, zero, inverse], -2)
        slope = to_entry + within - to_left - to_right
        curvature = outer(to_entry) + outer(within) - outer(to_left) - outer(to_right)
        root = (at_right / at_left).sqrt().unsqueeze(-2) * (within - to_left)
        return Derivatives(slope, curvature, root)


def exposure_link(link: Link) -> ExposureLink:
    return HazardExposure() if link.code == HAZARDS.code else OddsExposure()
