"""Bootstrap replicates as rows of weights."""

import numpy as np
import torch
from torch import Tensor

from torchic.errors import DataError, warn
from torchic.rows import Rows


class Resampler:
    """Resamples units within strata, keeping each stratum's total.

    A unit is a cluster where there are clusters, a row with its weight under ``sampling_weights``,
    and otherwise one of the copies that a row's frequency stands for. Clusters are resampled over
    all the strata at once if one spans two, or if the strata hold too few of them.
    """

    def __init__(self, rows: Rows, sampling_weights: bool) -> None:
        weights = rows.frequencies.numpy()
        carries_weight = rows.cluster is not None or sampling_weights
        stratum = _strata_of_units(rows, carries_weight)
        order = np.argsort(stratum, kind="stable")

        # Units are drawn in that order, so that each stratum's lie together.
        self.copies = np.ones(len(order)) if carries_weight else weights[order]
        self.sizes = np.unique(stratum, return_counts=True)[1]
        self.starts = self.sizes.cumsum() - self.sizes
        self.totals = np.add.reduceat(self.copies, self.starts)
        in_row_order = rows.cluster is None and not stratum.any()
        self.unit_of_row = None if in_row_order else np.argsort(order)[rows.units.numpy()]
        self.carried = weights if carries_weight and rows.weights is not None else None
        if self.totals.sum() < 1.5:
            raise DataError(
                "There is only one unit to resample. Weights count as frequencies, so they must "
                "add up to the number of subjects."
            )

    def draw(self, method: str, size: int, rng: np.random.Generator) -> Tensor:
        """Weights [size, n]."""
        counts_of = self._dirichlet if method == "bayesian" else self._multinomial
        weights = counts_of(size, rng)
        if self.unit_of_row is not None:
            weights = weights[:, self.unit_of_row]
        if self.carried is not None:
            weights = weights * self.carried
        return torch.from_numpy(np.ascontiguousarray(weights))

    def _dirichlet(self, size: int, rng: np.random.Generator) -> np.ndarray:
        draws = rng.standard_gamma(self.copies, (size, len(self.copies)))
        scale = self.totals / np.add.reduceat(draws, self.starts, axis=1).clip(min=1e-300)
        counts = draws * scale.repeat(self.sizes, axis=1)
        # Small fractions draw weights so slight that their masses would be lost to rounding.
        return np.where(counts > 1e-13 * self.totals.sum(), counts, 0.0)

    def _multinomial(self, size: int, rng: np.random.Generator) -> np.ndarray:
        n = len(self.copies)
        if (self.copies == 1).all():  # drawing indices is much faster than drawing binomials
            picks = (rng.random((size, n)) * self.sizes.repeat(self.sizes)).astype(np.int64)
            picks += self.starts.repeat(self.sizes)
            picks += n * np.arange(size)[:, None]
            return np.bincount(picks.ravel(), minlength=size * n).reshape(size, n).astype(float)
        parts = []
        for copies, total in zip(np.split(self.copies, self.starts[1:]), self.totals, strict=True):
            count = max(1, round(total))
            parts.append(rng.multinomial(count, copies / total, size) * (total / count))
        return np.hstack(parts)


def _strata_of_units(rows: Rows, carries_weight: bool) -> np.ndarray:
    """The stratum within which each unit is drawn."""
    unit = rows.units.numpy()
    of_rows = rows.subjects.stratum_codes.numpy()
    of_units = np.zeros(unit.max() + 1, int)
    of_units[unit] = of_rows
    n_units = len(of_units) if carries_weight else float(rows.frequencies.sum())
    # Resampling m units keeps (m - 1) / m of their variance.
    are_small = len(np.unique(of_units)) > max(1, n_units / 5)
    if rows.cluster is not None and (are_small or (of_units[unit] != of_rows).any()):
        return np.zeros_like(of_units)
    if are_small:
        warn(
            "The strata average under five rows, so resampling within them understates the "
            "spread. Give the strata as cluster_col too, to resample them whole.",
            RuntimeWarning,
        )
    return of_units
