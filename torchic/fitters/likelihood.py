"""What the regressions that maximise a likelihood have beyond the others."""

import pandas as pd

from torchic.errors import DataError
from torchic.fitters.regression import Regression
from torchic.inference.profile import profile_limits


class LikelihoodRegression(Regression):
    def profile_intervals(self) -> pd.DataFrame:
        """Likelihood-ratio limits, ``lower`` and ``upper``, for each coefficient.

        They follow a skewed likelihood, as with few events. Under separation one is infinite.
        """
        state = self._fitted
        if state.robust:
            raise DataError(
                "Likelihood-ratio limits do not hold with clusters or sampling weights; use "
                "confidence_intervals_, or bootstrap()."
            )
        limits = profile_limits(state.model, state.rows, self._z)
        names = self.params_.index[: len(limits)]
        return pd.DataFrame(limits.numpy(), names, ["lower", "upper"])
