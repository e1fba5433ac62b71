"""Covariates centred and decorrelated, so that no solver depends on their units."""

import copy

import torch
from torch import Tensor

from torchic.errors import DataError, listing
from torchic.kernels.native import matmul, total
from torchic.kernels.segments import segment_sum
from torchic.rows import Rows

# Below this share of variance left over, a column is a combination of the others.
COLLINEAR = 1e-12
# Far outliers often carry no information, and a coefficient in their units would be too large to
# reach. So only this share of their variance counts: with less, the information would be too
# ill-conditioned in the fits that they do decide.
OUTLIERS_SHARE = 1e-5


class RedundantColumns(DataError):
    """Covariates whose coefficients the rows cannot tell apart."""

    columns: list[str]


def _with_outliers_drawn_in(x: Tensor, spread: Tensor) -> Tensor | None:
    """None unless a few rows make nearly all of some column's ``spread``."""
    sample = x[:: len(x) // 128 | 1].sort(0).values
    low, high = sample[len(sample) // 10], sample[-1 - len(sample) // 10]
    reach = 5 * (high - low)
    heavy = (spread > reach) & (reach > 0)
    return x.clamp(low - reach, high + reach).where(heavy, x) if heavy.any() else None


class Standardised:
    """``z`` = (x - mean) @ transform has unit covariance, outliers aside; beta = transform @ gamma.

    Refuses columns whose coefficients no data of this design could tell apart.
    """

    def __init__(self, rows: Rows, n_strata: int = 1) -> None:
        self.x = x = rows.subjects.x
        self.names = rows.names
        self.has_outliers = False
        weights = rows.weights
        if x.shape[1] == 0:
            self.z, self.mean = x, x.new_zeros(0)
            self.spread, self.transform, self.inverse = self.mean, x[:0], x[:0]
            return
        shares = (
            x.new_full([1], 1 / len(x)).expand(len(x))
            if weights is None
            else weights / total(weights)
        )

        def moments(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            mean = matmul(shares, values)
            centred = values - mean
            if weights is None:
                return mean, centred, matmul(centred.T, centred) / len(x)
            return mean, centred, matmul(centred.T * shares, centred)

        self.mean, centred, gram = moments(x)
        self._whiten(centred, gram)
        if rows.subjects.strata is not None:
            self._check_within(rows.subjects.strata, n_strata, shares)
        if (tamed := _with_outliers_drawn_in(x, self.spread)) is not None:
            self.has_outliers = True
            self._whiten(centred, moments(tamed)[2] + OUTLIERS_SHARE * gram)

    def _whiten(self, centred: Tensor, gram: Tensor) -> None:
        self.spread = gram.diagonal().sqrt()
        self._refuse(~self.spread.isfinite(), "too large to square", "Rescale it.")
        mend = "The baseline takes the place of an intercept, so leave it out."
        self._refuse(self.spread <= 1e-13 * self.mean.abs(), "constant", mend)
        values, vectors = torch.linalg.eigh(gram / self.spread / self.spread[:, None])
        null = vectors[:, values < COLLINEAR * values[-1]]
        self._refuse(null.norm(dim=1) > 1e-3, "collinear", "Leave one of them out.")
        self.transform = (vectors / values.sqrt()) @ vectors.T / self.spread[:, None]
        self.inverse = (vectors * values.sqrt()) @ vectors.T * self.spread
        self.z = matmul(centred, self.transform)

    def _check_within(self, strata: Tensor, n_strata: int, shares: Tensor) -> None:
        totals = segment_sum(shares, strata, n_strata).clamp(min=1e-300)
        within = self.z - (segment_sum(self.z.T * shares, strata, n_strata) / totals).T[strata]
        values, vectors = torch.linalg.eigh((within.T * shares) @ within)
        mend = (
            "Each stratum's baseline absorbs it, so leave it out of the covariates or the strata."
        )
        self._refuse(self._involved(vectors[:, values < COLLINEAR]), "constant within strata", mend)

    def _refuse(self, bad: Tensor, problem: str, mend: str) -> None:
        if bad.any():
            names = [self.names.column(j) for j in bad.nonzero()[:, 0].tolist()]
            subject = "The covariate {} is" if len(names) == 1 else "The covariates {} are"
            error = RedundantColumns(f"{subject.format(listing(names, 10))} {problem}. {mend}")
            error.columns = names
            raise error

    def _involved(self, directions: Tensor) -> Tensor:
        """Which columns move, in units of their spread, along ``directions`` [p, d] of gamma."""
        sizes = (self.spread[:, None] * self.transform @ directions).norm(dim=1)
        return sizes > 0.05 * sizes.max()

    def culprits(self, directions: Tensor) -> list[str]:
        return [self.names.column(j) for j in self._involved(directions).nonzero()[:, 0].tolist()]

    def centred_at(self, mean: Tensor) -> "Standardised":
        """The same units about another origin [p]."""
        moved = copy.copy(self)
        moved.mean = mean
        moved.z = matmul(self.x - mean, self.transform)
        return moved

    def origin_in(self, other: "Standardised") -> Tensor:
        """Where z = 0 lies in the other's z, [p]."""
        return (self.mean - other.mean) @ other.transform

    def misfits(self, weights: Tensor) -> bool:
        """Whether z has far less than unit covariance under ``weights`` [n]."""
        centred = self.z - self.centres(weights[None])
        values = torch.linalg.eigvalsh((centred.T * weights) @ centred)
        return bool((values < 0.01 * weights.sum()).any())

    def centres(self, weights: Tensor) -> Tensor:
        """Each fit's weighted mean of z, [B, p]."""
        return matmul(weights, self.z) / total(weights)[:, None].clamp(min=1e-300)
