"""Tells tracers, such as ``torch.compile``, the shapes of the C++ operators' results."""

import torch
from torch import Tensor

OUTCOME_FIELDS = 4
PAIR_TERMS = 7
GAMMA_TERMS = 7


def _matmul(left: Tensor, right: Tensor) -> Tensor:
    return left.new_empty(left.shape[0], right.shape[1])


def _turnbull(
    left: Tensor,
    right: Tensor,
    strata: Tensor | None,
    n_strata: int,
    left_closed: bool,
    right_closed: bool,
) -> tuple[Tensor, ...]:
    m = torch.library.get_ctx().new_dynamic_size()
    first = left.new_empty(left.shape, dtype=torch.int64)
    last = torch.empty_like(first)
    bounds = first.new_empty(n_strata + 1)
    return left.new_empty(m), left.new_empty(m), first, last, bounds


def _pava(y: Tensor, weights: Tensor | None) -> Tensor:
    return y.new_empty(y.shape)


def _step_terms(
    first: Tensor, last: Tensor, bounds: Tensor, baseline: Tensor, eta: Tensor, link: int
) -> Tensor:
    return eta.new_empty(3, eta.shape[0])


def _fit_steps(
    first: Tensor,
    last: Tensor,
    bounds: Tensor,
    m: int,
    x: Tensor,
    centre: Tensor,
    offset: Tensor | None,
    weights: Tensor | None,
    link: int,
    start_baseline: Tensor | None,
    start_coef: Tensor | None,
    with_adjustment: bool,
    enough: float = 0.0,
) -> tuple[Tensor, ...]:
    n_fits, p = centre.shape
    levels = x.new_empty(n_fits, m)
    coef = x.new_empty(n_fits, p)
    information = x.new_empty(n_fits, p, p)
    adjustment = x.new_empty(n_fits, p if with_adjustment else 0, m)
    return levels, coef, information, adjustment, x.new_empty(n_fits, OUTCOME_FIELDS)


def _fit_episodes(
    entry: Tensor,
    left: Tensor,
    right: Tensor,
    first: Tensor,
    start: Tensor,
    upper: Tensor,
    bounds: Tensor,
    x: Tensor,
    centre: Tensor,
    offset: Tensor | None,
    weights: Tensor | None,
    link: int,
    start_levels: Tensor | None,
    start_coef: Tensor | None,
    enough: float = 0.0,
) -> tuple[Tensor, ...]:
    n_fits, p = centre.shape
    levels = x.new_empty(n_fits, upper.shape[0])
    infinite = torch.empty_like(levels, dtype=torch.int64)
    coef = x.new_empty(n_fits, p)
    information = x.new_empty(n_fits, p, p)
    return levels, infinite, coef, information, x.new_empty(n_fits, OUTCOME_FIELDS)


def _solve_episodes(*arguments: Tensor) -> Tensor:
    *_, sides = arguments
    return torch.empty_like(sides)


def _fit_parametric(
    left: Tensor,
    right: Tensor,
    entry: Tensor | None,
    strata: Tensor | None,
    n_strata: int,
    x: Tensor,
    centre: Tensor,
    offset: Tensor | None,
    weights: Tensor | None,
    family: int,
    link: int,
    narrow: float,
    start: Tensor,
    iterate: bool,
) -> tuple[Tensor, ...]:
    n_fits, n_parameters = start.shape
    p = x.shape[1]
    k = (n_parameters - p) // n_strata
    point = x.new_empty(n_fits, n_parameters)
    gradient = x.new_empty(n_fits, n_parameters)
    blocks = x.new_empty(n_fits, n_strata, k, k)
    cross = x.new_empty(n_fits, n_strata, k, p)
    corner = x.new_empty(n_fits, p, p)
    return point, gradient, blocks, cross, corner, x.new_empty(n_fits, OUTCOME_FIELDS)


def _gamma_terms(w: Tensor, q: Tensor) -> Tensor:
    return w.new_empty(GAMMA_TERMS, w.shape[0])


def _pair_sums(
    table: Tensor,
    columns: Tensor,
    loss: int,
    as_later: bool,
    odds_weighted: bool,
    begin: int,
    end: int,
) -> Tensor:
    return table.new_empty(end - begin, PAIR_TERMS, columns.shape[0])


def _dominance_sums(rank: Tensor, weights: Tensor, prefix: Tensor, query: Tensor) -> Tensor:
    return weights.new_empty(weights.shape[0], 2)


def register_shapes() -> None:
    """Once, after the extension has defined its operators."""
    torch.library.register_fake("torchic::matmul", _matmul)
    torch.library.register_fake("torchic::turnbull", _turnbull)
    torch.library.register_fake("torchic::pava", _pava)
    torch.library.register_fake("torchic::step_terms", _step_terms)
    torch.library.register_fake("torchic::fit_steps", _fit_steps)
    torch.library.register_fake("torchic::fit_episodes", _fit_episodes)
    torch.library.register_fake("torchic::solve_episodes", _solve_episodes)
    torch.library.register_fake("torchic::fit_parametric", _fit_parametric)
    torch.library.register_fake("torchic::gamma_terms", _gamma_terms)
    torch.library.register_fake("torchic::pair_sums", _pair_sums)
    torch.library.register_fake("torchic::dominance_sums", _dominance_sums)
