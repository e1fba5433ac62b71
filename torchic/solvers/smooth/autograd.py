"""Formulas that are written in torch, not in jets. They are several times slower to fit."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchic.rows import Rows
from torchic.solvers.smooth.jets import VAST, Jet, Partial, chain
from torchic.solvers.smooth.likelihood import Likelihood, in_blocks
from torchic.solvers.smooth.parameters import Parameters
from torchic.solvers.smooth.sums import Term


def by_autograd(function: Callable[..., Tensor], *arguments: Jet) -> Jet:
    """Any elementwise function of tensors, applied to jets.

    It takes a backward pass for each argument, and one more. An infinite value becomes a vast one
    without derivatives, so that a weight of 0 still cancels it.
    """
    moving = [i for i, argument in enumerate(arguments) if not argument.is_constant]
    if not moving:
        return Jet(function(*(argument.value for argument in arguments)))
    with torch.inference_mode(False), torch.enable_grad():
        values = torch.broadcast_tensors(*(argument.value for argument in arguments))
        copies = [value.detach().clone() for value in values]
        leaves = [copies[i].requires_grad_() for i in moving]
        value = function(*copies)
        is_finite = value.isfinite()
        slopes = _partials(value, leaves, create_graph=True)
        bends: dict[tuple[int, int], Partial] = {}
        for i, slope in enumerate(slopes):
            for j, bend in enumerate(_partials(slope, leaves[i:], create_graph=False), i):
                bends[i, j] = bend.where(is_finite, 0.0)
    slopes = [slope.detach().where(is_finite, 0.0) for slope in slopes]
    return chain(value.detach().clamp(-VAST, VAST), [arguments[i] for i in moving], slopes, bends)


def _partials(value: Tensor, leaves: Sequence[Tensor], create_graph: bool) -> Sequence[Tensor]:
    if not value.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    return torch.autograd.grad(
        value.sum(), leaves, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )


class AutogradLikelihood(Likelihood):
    """Independent rows, each with the log-likelihood ``formula(rows, *variables)``.

    Each of ``variables`` is the sum of the predictors and parameters that it names. The one with
    "eta" has the offset too.
    """

    cells_per_unit = 100

    def __init__(
        self, formula: Callable[..., Tensor], variables: Sequence[tuple[str, ...]], rows: Rows
    ) -> None:
        self.formula = formula
        self.variables = variables
        self.n_units = len(rows)
        everyone = torch.arange(len(rows), device=rows.left.device)
        self.blocks = [(index, rows.select(index)) for index in in_blocks(everyone)]

    def terms(self, parameters: Parameters) -> Iterator[Term]:
        for index, rows in self.blocks:
            yield Term(index, self._log_likelihood(parameters, rows))

    def _log_likelihood(self, parameters: Parameters, rows: Rows) -> Jet:
        offset = rows.subjects.offset
        if offset is None:  # zeros still give every row its own copy of the variables
            offset = torch.zeros_like(rows.left)
        variables = []
        for names in self.variables:
            variable = parameters.linear(rows.subjects, *names)
            variables.append(variable + offset if "eta" in names else variable)
        return by_autograd(lambda *values: self.formula(rows, *values), *variables)
