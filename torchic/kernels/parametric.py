"""The kernels of the built-in families: csrc/parametric/fit.h and gamma_terms.h."""

from typing import NamedTuple

from torch import Tensor

from torchic.kernels.native import dense, kernels
from torchic.rows import Rows

LINK_CODES = {"ph": 1, "po": 2, "aft": 3}  # as in csrc/base/links.h


class NativeParametricFits(NamedTuple):
    """B fits of S baselines with k parameters each, and of p coefficients."""

    point: Tensor  # [B, S k + p]
    gradient: Tensor  # [B, S k + p]
    blocks: Tensor  # [B, S, k, k]: the negative Hessian in each baseline
    cross: Tensor  # [B, S, k, p]: in a baseline and the coefficients
    corner: Tensor  # [B, p, p]: in the coefficients
    outcomes: Tensor  # [B, 4], as `Outcome.from_table` reads it


def fit_parametric(
    rows: Rows,
    *,
    n_strata: int,
    family_code: int,
    link: str,
    centre: Tensor,
    offset: Tensor | None,
    weights: Tensor | None,
    narrow: float,
    start: Tensor,
    iterate: bool,
) -> NativeParametricFits:
    """B fits in C++, with the linear predictor (x - ``centre`` [B, p]) coef + ``offset`` [n].

    ``offset`` and ``weights`` [B, n] stand in for the rows' own. A row whose ends are closer than
    ``narrow`` in log time is scored by its density. Unless it is to ``iterate``, a fit stays at its
    ``start`` [B, S k + p]. The twin is a solver, and so lies above this layer.
    """
    results = kernels.fit_parametric(
        dense(rows.left),
        dense(rows.right),
        dense(rows.entry),
        dense(rows.subjects.strata),
        n_strata,
        dense(rows.subjects.x),
        dense(centre),
        dense(offset),
        dense(weights),
        family_code,
        LINK_CODES[link],
        narrow,
        dense(start),
        iterate,
    )
    return NativeParametricFits(*results)


class GammaTerms(NamedTuple):
    """The generalized gamma's W at n points. Each of the first two is a value, then its derivatives
    in w and in q."""

    log_density: Tensor  # [3, n]
    log_ratio: Tensor  # [3, n]: of one tail to the density
    is_upper: Tensor  # [n]: whether that is the upper tail


def gamma_terms(w: Tensor, q: Tensor) -> GammaTerms:
    """For ``w`` and ``q`` [n] in float64. The twin is in ``distributions.log_gamma_family``."""
    log_density, log_ratio, side = kernels.gamma_terms(dense(w), dense(q)).split([3, 3, 1])
    return GammaTerms(log_density, log_ratio, side[0] > 0)
