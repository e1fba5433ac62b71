"""The likelihood of clusters whose rows share a frailty u.

A cluster has log E prod_j P_j(u)^w_j, for its rows' probabilities P_j and frequencies w_j. With
entry or truncation, the same of the rows' windows is taken away: the cluster was seen as a whole.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchic import limits
from torchic.errors import DataError
from torchic.rows import Rows
from torchic.solvers.flexible.form import Form
from torchic.solvers.flexible.frailties import VARIANCE, Prior
from torchic.solvers.flexible.likelihood import FormLikelihood, Group, RowsLikelihood
from torchic.solvers.smooth.jets import Jet, where
from torchic.solvers.smooth.parameters import Parameters
from torchic.solvers.smooth.quadrature import Trapezoids, warn_inaccurate
from torchic.solvers.smooth.sums import Term, gather, sum_by_unit

ROWS_AT_ONCE = 1024  # and the rest of the last one's cluster; each has all the nodes
EPISODES_PER_ROW = 4  # so many count as a row there
# A variance counts as 0 if, times the weight of the largest cluster, it is under this.
NEGLIGIBLE = 1e-6
ACCURACY = 1e-6  # of a log-likelihood, where the finest rule has failed its check
POSTERIOR_NODES = 300  # for its quantiles


@dataclass(frozen=True)
class Block:
    """Some whole ``clusters`` [c], with either what was seen of their rows, or the windows."""

    clusters: Tensor
    groups: list[Group]
    owner: Tensor  # [m]: each row's place among ``clusters``
    frequencies: Tensor | None  # [m]
    sign: float


@dataclass(frozen=True)
class Integrand:
    """The joint density of the rows and the frailty, at B points."""

    form: Form
    parameters: Parameters
    prior: Prior
    varies: Tensor  # [B, 1]: false where the variance is 0, and the rows ignore u

    def log_at(self, block: Block, u: Tensor) -> Jet:
        """[Q, B, c], as ``u`` is."""
        shifts = u * self.varies
        log_prior = self.prior.log_density(u)
        terms = []
        for intervals, subjects, _ in block.groups:
            owner = block.owner[intervals.index]
            curve = self.form.curve(self.parameters, subjects, Jet(gather(shifts, owner)))
            log_probability = intervals.log_probability(curve)
            if block.frequencies is not None:
                log_probability = log_probability * block.frequencies[intervals.index]
            terms.append(Term(owner, log_probability))
        return sum_by_unit(terms, len(block.clusters)) + log_prior if terms else log_prior

    def rule_for(self, block: Block) -> Trapezoids:
        parameters = replace(self.parameters, derivatives=False)
        plain = Integrand(self.form, parameters, self.prior.without_derivatives(), self.varies)
        scale = self.prior.scale.expand(len(parameters.vector), len(block.clusters))
        return Trapezoids.fitted_to(lambda u: plain.log_at(block, u).value, scale)


class FrailtyLikelihood(FormLikelihood):
    """Its units are the clusters, in the order of their codes."""

    cells_per_unit = 150

    def __init__(self, form: Form, rows: Rows) -> None:
        if rows.cluster is None:
            raise DataError(
                "A frailty is shared within clusters, so it needs cluster_col (on tensors, "
                "'cluster'): the column that says which rows belong together."
            )
        assert form.frailty is not None
        super().__init__(form, rows.subjects)
        self.law = form.frailty
        _, self.cluster, sizes = rows.cluster.unique(return_inverse=True, return_counts=True)
        self.n_units = len(sizes)
        self.totals = self._by_cluster(rows.frequencies)
        paths = rows.subjects.paths
        episodes = sizes if paths is None else self.cluster[paths.subject].bincount()
        _check_largest(int(episodes.max()), form)
        loads = sizes.maximum(episodes // EPISODES_PER_ROW)
        block_of = ((loads.cumsum(0) - loads) // ROWS_AT_ONCE)[self.cluster]
        members = block_of.argsort(stable=True).split(block_of.bincount().tolist())
        self.blocks = [b for index in members if len(index) for b in self._blocks(rows, index)]

    def _blocks(self, rows: Rows, index: Tensor) -> Iterator[Block]:
        own = rows.select(index)
        clusters, owner = self.cluster[index].unique(return_inverse=True)
        groups = RowsLikelihood(self.form, own).groups
        for sign in (1.0, -1.0):
            of_sign = [group for group in groups if group.sign == sign]
            if of_sign or sign > 0:
                yield Block(clusters, of_sign, owner, own.weights, sign)

    def _by_cluster(self, values: Tensor) -> Tensor:
        return sum_by_unit([Term(self.cluster, Jet(values))], self.n_units).value

    def unit_weights(self, weights: Tensor) -> Tensor:
        """The frequencies are inside the integrals. A resample multiplies them, by cluster."""
        return self._by_cluster(weights) / self.totals

    def by_row(self, values: Tensor) -> Tensor:
        return (values / self.totals.unsqueeze(1))[self.cluster]

    def terms(self, parameters: Parameters) -> Iterator[Term]:
        """Where the finest rule is too rough, as on the way to an infinite variance, nothing has
        derivatives. A fit that gets there ends at once, without a maximum."""
        integrand = self._integrand(parameters)
        rules = [integrand.rule_for(block) for block in self.blocks]
        is_lost = _errors(rules, parameters).amax(1, keepdim=True) > ACCURACY
        if is_lost.any() and not parameters.derivatives:
            warn_inaccurate()
        for block, rule in zip(self.blocks, rules, strict=True):
            jet = rule.log_integral(integrand.log_at(block, rule.nodes)) * block.sign
            if is_lost.any():
                jet = where(is_lost, Jet(jet.value), jet)
            yield Term(block.clusters, jet)

    def shortfall(self, parameters: Parameters) -> Tensor:
        """[B]: by how much a finer rule would change the log-likelihood, where the finest fails."""
        integrand = self._integrand(parameters)
        return _errors([integrand.rule_for(block) for block in self.blocks], parameters).sum(1)

    def posterior(self, parameters: Parameters, shares: Sequence[float]) -> Tensor:
        """[1 + len(shares), B, n_units]: the mean of each cluster's effect given its rows, then
        those quantiles of it."""
        integrand = self._integrand(parameters)
        found = parameters.vector.new_empty(1 + len(shares), len(parameters.vector), self.n_units)
        for block in self.blocks:
            if block.sign > 0:
                rule = integrand.rule_for(block)
                rule = replace(rule, size=max(rule.size, POSTERIOR_NODES))
                log_joint = integrand.log_at(block, rule.nodes).value
                mean = rule.mean(self.law.effect(rule.nodes), log_joint)
                quantiles = self.law.effect(rule.quantiles(shares, log_joint))
                found[..., block.clusters] = torch.cat([mean.unsqueeze(0), quantiles])
        return found.where(integrand.varies, self.law.neutral)

    def _integrand(self, parameters: Parameters) -> Integrand:
        log_variance = parameters.linear(self.subjects, VARIANCE)
        floor = self._log_unit_variance(parameters) + (NEGLIGIBLE / self.totals.max()).log()
        varies = log_variance.value > floor
        prior = self.law.at(where(varies, log_variance, Jet(floor)))
        return Integrand(self.form, parameters, prior, varies)

    def _log_unit_variance(self, parameters: Parameters) -> Tensor:
        """[B, 1]: the log of the square of a large change in eta."""
        unit = self.step_units(parameters).get("eta")
        if unit is None:
            return parameters.vector.new_zeros(len(parameters.vector), 1)
        return 2 * unit.detach().log()


def _check_largest(size: int, form: Form) -> None:
    """A cluster's rows are held at once, each with its derivatives at every node."""
    mend = "See that cluster_col names the clusters; model a few large groups by strata instead."
    limits.check("rows of one cluster", size, limits.CLUSTER_ROWS, mend)
    width = len(form.family.names) ** 2 + form.layout.size
    what = f"cells of one cluster ({size:,} rows times {width:,} derivatives)"
    limits.check(what, size * width, limits.CLUSTER_CELLS, "Use fewer knots or covariates.")


def _errors(rules: Sequence[Trapezoids], parameters: Parameters) -> Tensor:
    """[B, any]: of the integrals that have failed their check."""
    none = parameters.vector.new_zeros(len(parameters.vector), 1)
    return torch.cat([none, *(rule.error for rule in rules if rule.error is not None)], 1)
