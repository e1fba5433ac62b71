"""Gu et al. (2014): how often the stratified PH model has the higher likelihood on its own data.

The paper reports 93.1% of 1,000 samples, and does not give the spacing of its 20 tests.

python benchmarks/gu.py [samples]
"""

import numpy as np
from harness import in_parallel, print_table, samples

import torchic
from torchic.models import Parametric

SAMPLES, SPACINGS = samples(1000), (0.5, 1.0, 1.5, 2.0)


def simulate(spacing: float) -> dict[str, object]:
    wins = []
    for seed in range(SAMPLES):
        df = torchic.simulate.gu(spacing=spacing, seed=seed)
        data = df["left"], df["right"], df[["x1", "x2"]]
        ph, aft = (
            Parametric(2, "weibull", link, 3).fit(*data, strata=df["stratum"])
            for link in ("ph", "aft")
        )
        if ph.convergence.converged and aft.convergence.converged:
            wins.append(ph.log_likelihood > aft.log_likelihood)
    share = f"{100 * np.mean(wins):.1f} ± {100 * np.std(wins) / len(wins) ** 0.5:.1f}"
    return {"Spacing": spacing, "Samples": len(wins), "PH higher, %": share, "Paper": "93.1 ± 0.8"}


if __name__ == "__main__":
    print_table(in_parallel(simulate, SPACINGS))
