"""The small-sample bias of semi-parametric coefficients, by a repeated grouped jackknife.

A bias that falls as n^-RATE grows by the factor (K / (K - 1))^RATE when one of K folds is left out.
So the mean change in the estimate, divided by that factor less 1, estimates it. Within a partition
the changes of first order cancel, which leaves far less noise than a bootstrap has.

Near separation a jackknife is wild. Two bounds tame it; benchmarks/bias.py measures the result.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchic.errors import DataError
from torchic.models import SemiParametric
from torchic.progress import track
from torchic.rows import Rows

FOLDS = 10
PARTITIONS = 20
RATE = 0.8  # between the 1 of exact times and the 2/3 of visits at continuous times
LONGEST_CHANGE = 1.0  # of one refit, in standard errors: three times the usual change
LARGEST_SHARE = 0.5  # of the estimate, that the correction can approach
CELLS_AT_ONCE = 4_000_000

# What one more free parameter adds to the relative bias, per unit of a coefficient's information.
_BIAS_PER_PARAMETER = {"ph": 0.5, "po": 0.18}


class Bias(NamedTuple):
    bias: Tensor  # [p]
    failed_share: float  # of the refits, which had no maximum


@torch.no_grad()
def jackknife_bias(
    model: SemiParametric,
    rows: Rows,
    sampling_weights: bool,
    covariance: Tensor,
    rng: np.random.Generator,
) -> Bias:
    """For ``model`` as fitted to ``rows``, whose coefficients have the ``covariance`` [p, p]."""
    problem = model.problem(rows)
    start = problem.solve(None, None, "auto")
    estimate = problem.coefficients(start)[0][0]
    longest = LONGEST_CHANGE * covariance.diagonal().sqrt()
    folds = _Folds(rows, sampling_weights)
    at_once = max(1, CELLS_AT_ONCE // (folds.count * len(rows)))

    changes, converged = [], []
    for done in track(range(0, PARTITIONS, at_once), "Jackknife"):
        partitions = [folds.draw(rng) for _ in range(min(at_once, PARTITIONS - done))]
        refits = problem.solve(torch.cat(partitions), start, "auto")
        # A refit that runs off to infinity counts too: leaving it out would hide the bias.
        change = (problem.coefficients(refits)[0] - estimate).nan_to_num(0.0)
        changes.append(change.clamp(-longest, longest))
        converged.append(refits.converged)
    growth = (folds.count / (folds.count - 1)) ** RATE - 1
    bias = torch.cat(changes).mean(0) / growth

    information = torch.linalg.pinv(covariance, hermitian=True)
    size = bias @ information @ bias / (estimate @ information @ estimate + len(estimate))
    failed_share = 1 - float(torch.cat(converged).double().mean())
    return Bias(bias / (1 + size / LARGEST_SHARE**2).sqrt(), failed_share)


class _Folds:
    """Deals the units into folds of equal size, stratum by stratum.

    A unit is a cluster, a row with its sampling weight, or a copy that a frequency stands for.
    """

    def __init__(self, rows: Rows, sampling_weights: bool) -> None:
        self.weights = rows.frequencies.numpy()
        self.unit = rows.units.numpy()
        self.stratum = np.zeros(self.unit.max() + 1)
        self.stratum[self.unit] = rows.subjects.stratum_codes.numpy()
        whole = rows.cluster is not None or sampling_weights
        self.copies = (
            np.ones(len(self.stratum), int) if whole else np.ceil(self.weights).astype(int)
        )
        self.count = min(FOLDS, int(self.copies.sum()))
        if self.count < 3:
            raise DataError("A jackknife needs at least three independent units.")

    def draw(self, rng: np.random.Generator) -> Tensor:
        """Weights [folds, n], each without one fold."""
        order = np.lexsort([rng.random(len(self.copies)), self.stratum])
        fold = np.empty_like(order)
        fold[order] = np.arange(len(order)) % self.count
        left_out = (fold == np.arange(self.count)[:, None]).astype(float)
        several = self.copies > 1
        left_out[:, several] = rng.multinomial(
            self.copies[several], np.full(self.count, 1 / self.count)
        ).T
        return torch.from_numpy(self.weights * (1 - left_out / self.copies)[:, self.unit])


def likely_relative_bias(model: SemiParametric, rows: Rows) -> float:
    """A rule of thumb, from the number of parameters and the information on a typical coefficient.

    A mass at an exact time is no parameter here, since Cox's estimator has next to no bias.
    """
    if model.n_features == 0 or model.covariance is None:
        return 0.0
    free_masses = int((model.baseline.lower < model.baseline.upper).sum())
    shares = rows.frequencies / rows.frequencies.sum()
    centred = rows.x_at_last_bound - model.x_mean
    variances = model.covariance.diagonal() * (shares[:, None] * centred.square()).sum(0)
    parameters = free_masses + model.n_features
    return _BIAS_PER_PARAMETER[model.link] * parameters * float(variances.min())
