"""How well a sandwich estimates each variance, judged from the design alone.

The sandwich of a linear regression on the same rows stands in for the model's. Its coefficient j is
the sum of a_ij y_i, so a cluster's share of that variance follows from the a_ij of its rows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.native import matmul, total
from torchic.kernels.segments import segment_sum
from torchic.rows import Rows


class Accuracy(NamedTuple):
    """For each coefficient, and then each baseline."""

    kept: Tensor  # the sandwich's mean over the true variance; residuals are smaller than errors
    freedom: Tensor  # the effective number of clusters, 1 / sum(share^2), less 1


def _sums(values: Tensor, codes: Tensor) -> Tensor:
    """[..., n] to [..., groups]."""
    return segment_sum(values, codes, int(codes.max()) + 1)


def _coefficients(rows: Rows, clusters: Tensor) -> Accuracy:
    """Rows and clusters lie along the last axis."""
    weights = rows.frequencies
    x = rows.x_at_last_bound.T
    strata = rows.subjects.stratum_codes
    means = _sums(weights * x, strata) / _sums(weights, strata)
    x = x - (means if rows.subjects.strata is None else means[:, strata])
    weighted = weights * x
    gram = matmul(weighted, x.T)
    scale = gram.diagonal().sqrt().clamp(min=1e-150)
    scales = scale * scale[:, None]
    inverse = torch.linalg.pinv(gram / scales, hermitian=True) / scales

    # The sum of squares of the a_ij splits into a part between clusters and a part within them.
    sizes = _sums(weights, clusters)
    cluster_x = _sums(weighted, clusters)
    cluster_loadings = inverse @ cluster_x
    squares = _sums((inverse @ x).square_().mul_(weights), clusters)
    between = cluster_loadings.square() / sizes
    within = (squares - between).clamp(min=0)
    # A row's part grows with the square of its weight. So would a cluster's with its size if its
    # rows were all alike, and with the size itself if they were independent; take the middle.
    power = 1.0 if len(sizes) == len(rows) else 0.5
    between = between * (sizes / sizes.mean()) ** power
    variance = total(between + within).clamp(min=1e-300)[:, None]
    shares = (between + within) / variance

    # The fit absorbs a cluster's mean residual by the leverage of its mean row.
    leverage = (cluster_x * cluster_loadings).sum(0) / sizes + sizes / total(sizes)
    absorbed = (between / variance * leverage).maximum(shares.square())
    return _accuracy(total(absorbed), total(shares.square()))


def _baselines(weights: Tensor, clusters: Tensor, strata: Tensor) -> Accuracy:
    """A baseline is like a mean over the clusters in its stratum."""
    n_strata = int(strata.max()) + 1
    if n_strata == 1:
        sizes = _sums(weights, clusters)
        owners = torch.zeros_like(sizes, dtype=torch.int64)
    else:
        cells, cell_of_row = (clusters * n_strata + strata).unique(return_inverse=True)
        sizes = _sums(weights, cell_of_row)
        owners = cells % n_strata
    concentration = _sums(sizes.square(), owners) / _sums(sizes, owners).square()
    return _accuracy(concentration, concentration)


def _accuracy(absorbed: Tensor, concentration: Tensor) -> Accuracy:
    return Accuracy((1 - absorbed).clamp(min=0.01), (1 / concentration - 1).clamp(min=0.5))


def sandwich_accuracy(rows: Rows, own_baselines: bool) -> Accuracy:
    """Without clusters, each row is one. ``own_baselines`` judges each stratum's baseline, as
    for a model that reports their errors; otherwise all rows count as one stratum."""
    units = rows.units
    strata = rows.subjects.stratum_codes if own_baselines else torch.zeros_like(units)
    baselines = _baselines(rows.frequencies, units, strata)
    if rows.subjects.x.shape[1] == 0:
        return baselines
    return Accuracy(*map(torch.cat, zip(_coefficients(rows, units), baselines, strict=True)))
