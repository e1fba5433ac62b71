"""Covariates centred and decorrelated, so that no solver depends on their units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchic.devices import from_host, on_host
from torchic.errors import DataError, listing
from torchic.kernels.native import matmul, total
from torchic.kernels.segments import segment_sum
from torchic.paths import Paths
from torchic.rows import Names, Rows, Subjects

# Below this share of variance left over, a column is a combination of the others.
COLLINEAR = 1e-12
# Far outliers often carry no information, and a coefficient in their units would be too large to
# reach. So only this share of their variance counts: with less, the information would be too
# ill-conditioned in the fits that they do decide.
OUTLIERS_SHARE = 1e-5


class RedundantColumns(DataError):
    """Covariates whose coefficients the rows cannot tell apart."""

    columns: list[str]


@dataclass(frozen=True)
class Standardised:
    """z = (x - mean) @ transform has unit covariance, outliers aside.

    Coefficients of z are those of x by coef = transform @ z_coef. Where there are
    ``paths``, x and z have a row for each episode, and means are those of the first episodes.
    """

    x: Tensor  # [n, p]
    z: Tensor  # [n, p]
    mean: Tensor  # [p]
    spread: Tensor  # [p]: each column's standard deviation
    transform: Tensor  # [p, p]
    inverse: Tensor  # [p, p]: that of ``transform``
    columns: Sequence[str]  # their names
    has_outliers: bool = False
    paths: Paths | None = None

    def centred_at(self, mean: Tensor) -> "Standardised":
        """The same units about another origin [p]."""
        return replace(self, mean=mean, z=matmul(self.x - mean, self.transform))

    def origin_in(self, other: "Standardised") -> Tensor:
        """Where z = 0 lies in the other's z, [p]."""
        return (self.mean - other.mean) @ other.transform

    def centres(self, weights: Tensor) -> Tensor:
        """[B, p]: the mean of z under each row of ``weights`` [B, n]."""
        z = self.z if self.paths is None else self.z[self.paths.first]
        return matmul(weights, z) / total(weights)[:, None].clamp(min=1e-300)

    def is_too_coarse_for(self, weights: Tensor) -> bool:
        """Whether z has far less than unit covariance under ``weights`` [n]."""
        weights = weights if self.paths is None else weights[self.paths.subject]
        centred = self.z - matmul(weights, self.z) / total(weights).clamp(min=1e-300)
        variances = torch.linalg.eigvalsh((centred.T * weights) @ centred)
        return bool((variances < 0.01 * weights.sum()).any())

    def columns_along(self, directions: Tensor) -> list[str]:
        """The columns whose coefficients move, for their spread, along ``directions`` [p, d] of
        the coefficients of z."""
        sizes = (self.spread[:, None] * self.transform @ directions).norm(dim=1)
        return _chosen(self.columns, sizes > 0.05 * sizes.max())


def standardise(rows: Rows, n_strata: int = 1, columns: range | None = None) -> Standardised:
    """All of the rows' covariates, or the ``columns`` of one linear predictor.

    Refuses columns whose coefficients no data of this design could tell apart.
    """
    paths = rows.subjects.paths
    if paths is None:
        return _standardised(rows.subjects, rows.weights, rows.names, n_strata, columns)
    weights = None if rows.weights is None else rows.weights[paths.subject]
    standard = _standardised(rows.subjects.by_episode, weights, rows.names, n_strata, columns)
    if standard.columns:
        standard = standard.centred_at(_moments(standard.x[paths.first], rows.weights).mean)
    return replace(standard, paths=paths)


def _standardised(
    subjects: Subjects, weights: Tensor | None, labels: Names, n_strata: int, columns: range | None
) -> Standardised:
    x = subjects.x
    if columns is None:
        columns = range(x.shape[1])
    else:
        x = x.narrow(1, columns.start, len(columns))
    names = [labels.column(j) for j in columns]
    if not names:
        nothing = x.new_zeros(0)
        return Standardised(x, x, nothing, nothing, x.new_zeros(0, 0), x.new_zeros(0, 0), names)

    moments = _moments(x, weights)
    standard = _whitened(x, moments, names)
    if subjects.strata is not None and n_strata > 1:
        _check_within_strata(standard, subjects.strata, n_strata, moments.shares)
    tamed = _with_outliers_drawn_in(x, standard.spread)
    if tamed is None:
        return standard
    covariance = _moments(tamed, weights).covariance + OUTLIERS_SHARE * moments.covariance
    standard = _whitened(x, moments._replace(covariance=covariance), names)
    return replace(standard, has_outliers=True)


def side_by_side(parts: Sequence[Standardised]) -> Standardised:
    """Several linear predictors as one design. Each keeps its own units, and so they can share a
    covariate."""
    if len(parts) == 1:
        return parts[0]
    return Standardised(
        x=torch.cat([part.x for part in parts], 1),
        z=torch.cat([part.z for part in parts], 1),
        mean=torch.cat([part.mean for part in parts]),
        spread=torch.cat([part.spread for part in parts]),
        transform=torch.block_diag(*(part.transform for part in parts)),
        inverse=torch.block_diag(*(part.inverse for part in parts)),
        columns=[name for part in parts for name in part.columns],
        has_outliers=any(part.has_outliers for part in parts),
        paths=parts[0].paths,
    )


class _Moments(NamedTuple):
    shares: Tensor  # [n]: the weights, with the sum 1
    mean: Tensor
    centred: Tensor
    covariance: Tensor


def _moments(x: Tensor, weights: Tensor | None) -> _Moments:
    n = len(x)
    shares = x.new_full([1], 1 / n).expand(n) if weights is None else weights / total(weights)
    mean = matmul(shares, x)
    centred = x - mean
    if weights is None:
        return _Moments(shares, mean, centred, matmul(centred.T, centred) / n)
    return _Moments(shares, mean, centred, matmul(centred.T * shares, centred))


def _whitened(x: Tensor, moments: _Moments, names: Sequence[str]) -> Standardised:
    """By the symmetric root of the correlations, which keeps each z close to its own column."""
    covariance = on_host(moments.covariance)
    spread = np.sqrt(covariance.diagonal())
    _refuse(_chosen(names, ~np.isfinite(spread)), "too large to square", "Rescale it.")
    mend = "The baseline takes the place of an intercept, so leave it out."
    _refuse(_chosen(names, spread <= 1e-13 * abs(on_host(moments.mean))), "constant", mend)

    values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
    if values[0] < COLLINEAR * values[-1]:
        null_space = vectors[:, values < COLLINEAR * values[-1]]
        is_involved = np.linalg.norm(null_space, axis=1) > 1e-3
        _refuse(_chosen(names, is_involved), "collinear", "Leave one of them out.")

    roots = np.sqrt(values)
    transform = from_host((vectors / roots) @ vectors.T / spread[:, None], x)
    inverse = from_host((vectors * roots) @ vectors.T * spread, x)
    z = matmul(moments.centred, transform)
    return Standardised(x, z, moments.mean, from_host(spread, x), transform, inverse, names)


def _check_within_strata(
    standard: Standardised, strata: Tensor, n_strata: int, shares: Tensor
) -> None:
    totals = segment_sum(shares, strata, n_strata).clamp(min=1e-300)
    means = segment_sum(standard.z.T * shares, strata, n_strata) / totals
    within = standard.z - means.T[strata]
    values, vectors = torch.linalg.eigh((within.T * shares) @ within)
    mend = "Each stratum's baseline absorbs it, so leave it out of the covariates or the strata."
    _refuse(standard.columns_along(vectors[:, values < COLLINEAR]), "constant within strata", mend)


def _with_outliers_drawn_in(x: Tensor, spread: Tensor) -> Tensor | None:
    """None unless a few rows make nearly all of some column's ``spread``."""
    sample = sorted_sample(x)
    first_decile = sample[len(sample) // 10]
    last_decile = sample[-1 - len(sample) // 10]
    reach = 5 * (last_decile - first_decile)
    has_outliers = (on_host(spread) > reach) & (reach > 0)
    if not has_outliers.any():
        return None
    lowest = np.where(has_outliers, first_decile - reach, -np.inf)
    highest = np.where(has_outliers, last_decile + reach, np.inf)
    return x.clamp(from_host(lowest, x), from_host(highest, x))


def sorted_sample(x: Tensor) -> np.ndarray:
    """Some evenly spaced rows of ``x`` [n, p], with each column sorted."""
    return np.sort(on_host(x[:: len(x) // 128 | 1]), 0)


def _chosen(names: Sequence[str], mask: Tensor | np.ndarray) -> list[str]:
    return list(compress(names, mask.tolist()))


def _refuse(names: list[str], problem: str, mend: str) -> None:
    if names:
        subject = "The covariate {} is" if len(names) == 1 else "The covariates {} are"
        error = RedundantColumns(f"{subject.format(listing(names, 10))} {problem}. {mend}")
        error.columns = names
        raise error
