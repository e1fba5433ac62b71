"""The icenReg paper's proportional odds simulation, and the coverage of our standard errors.

python benchmarks/semiparametric.py [samples]
"""

import numpy as np
from harness import in_parallel, print_table, samples

import torchic

SAMPLES, TRUTH = samples(1000), np.array([0.5, -0.5])
PAPER = {500: "0.535, -0.528 (0.030, 0.009)", 2000: "0.503, -0.501 (0.007, 0.002)"}


def simulate(setting: tuple[str, str, int]) -> dict[str, object]:
    design, link, n = setting
    found = []
    for seed in range(SAMPLES):
        values = getattr(torchic.simulate, design)(n, link=link, seed=seed).to_numpy()
        model = torchic.models.SemiParametric(2, link).fit(
            values[:, 0], values[:, 1], values[:, 2:]
        )
        if model.convergence.converged:
            found.append([model.coef.tolist(), model.covariance.diagonal().sqrt().tolist()])
    coef, error = np.array(found).transpose(1, 0, 2)
    return {
        "Design": design,
        "Link": link,
        "n": n,
        "Mean (variance)": "{:.3f}, {:.3f} ({:.3f}, {:.3f})".format(*coef.mean(0), *coef.var(0)),
        "Paper": PAPER.get(n, "") if (design, link) == ("visits", "po") else "",
        "Coverage": "{:.3f}, {:.3f}".format(*(abs(coef - TRUTH) < 1.96 * error).mean(0)),
        "No maximum": SAMPLES - len(found),
    }


if __name__ == "__main__":
    designs = ("visits", "current_status")
    print_table(
        in_parallel(
            simulate, [(d, k, n) for d in designs for k in ("po", "ph") for n in (100, 500, 2000)]
        )
    )
