"""What a smooth model gives the Newton driver."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from torchic.solvers.smooth.jets import Jet
from torchic.solvers.smooth.parameters import Parameters
from torchic.solvers.smooth.sums import Derivatives, Term, gather, sum_by_unit

# Terms of about this many units keep their arrays in the cache, and memory small at any n.
UNITS_AT_ONCE = 16_384


class Likelihood:
    """A model's log-likelihood on given rows, as a sum over independent units.

    Only ``terms`` and ``n_units`` are needed; the rest has defaults.
    """

    n_units: int
    # Parameters whose maximum can be at an infinite value, as the log of a rate that is 0. One
    # that has run so far as to make no difference stays there, while the others converge.
    may_be_infinite: tuple[str, ...] = ()
    is_constrained = False  # whether there are ``constraints``
    is_by_row = False  # whether it is that of independent rows, each with constant covariates
    cells_per_unit = 30  # the size of the working arrays, in all

    def terms(self, parameters: Parameters) -> Iterator[Term]:
        """The summands [B, m] of the log-likelihood. Each is used up before the next is made."""
        raise NotImplementedError

    def constraints(self, parameters: Parameters) -> Iterator[Jet]:
        """Quantities [..., B, m], of about unit size, that a fit must not make negative."""
        yield from ()

    def refine(self, parameters: Parameters) -> bool:
        """Check the rules of any integrals at these points, and say whether one had to change."""
        return False

    def step_units(self, parameters: Parameters) -> Mapping[str, Tensor | float]:
        """What counts as a large change in a parameter, by name, where that is not 1."""
        return {}

    def unit_weights(self, weights: Tensor) -> Tensor:
        """[B, n_units], from the weights [B, n] of the rows."""
        return weights

    def by_row(self, values: Tensor) -> Tensor:
        """The units' ``values`` [n_units, P], shared out so that their rows' weighted sum is it."""
        return values

    def add_derivatives(self, parameters: Parameters, weights: Tensor, sums: Derivatives) -> Tensor:
        """Adds those of the sum under ``weights`` [B, n_units], and returns its value [B]."""
        total = weights.new_zeros(len(weights))
        for units, jet in self.terms(parameters):
            own_weights = gather(weights, units)
            total += (own_weights * jet.value).sum(1)
            sums.add(jet, own_weights)
        return total

    @property
    def has_kernel(self) -> bool:
        """Whether ``add_by_kernel`` can be used, for tensors on the CPU."""
        return False

    def add_by_kernel(self, parameters: Parameters, weights: Tensor, sums: Derivatives) -> Tensor:
        """``add_derivatives``, in C++."""
        raise NotImplementedError

    def values(self, parameters: Parameters) -> Tensor:
        """[B, n_units]: each unit's log-likelihood."""
        self.refine(parameters)
        terms = list(self.terms(parameters))
        if not terms:
            return parameters.vector.new_zeros(len(parameters.vector), self.n_units)
        return sum_by_unit(terms, self.n_units).value


def in_blocks(index: Tensor, size: int = UNITS_AT_ONCE) -> tuple[Tensor, ...]:
    """``index`` [m] in even parts of at most ``size``; none if it is empty."""
    return torch.tensor_split(index, -(-len(index) // size)) if len(index) else ()
