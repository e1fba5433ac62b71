"""The semi-parametric estimate of a coefficient of -0.5, before and after its correction.

python benchmarks/bias.py [samples]
"""

import contextlib
import io

import numpy as np
from harness import in_parallel, print_table, samples

import torchic
from torchic import simulate

SAMPLES, TRUTH = samples(1000), simulate.COEF[1]
DESIGNS = {"two visits": simulate.visits, "current status": simulate.current_status}


def points_to_the_correction(fit: torchic.SemiParametricFitter) -> bool:
    with contextlib.redirect_stdout(io.StringIO()) as summary:
        fit.print_summary()
    return "bias_corrected_summary" in summary.getvalue()


def summarise(setting: tuple[str, str, int]) -> dict[str, object]:
    design, link, n = setting
    found, pointed = [], []
    for seed in range(SAMPLES):
        df = DESIGNS[design](n, link=link, seed=seed)
        fit = torchic.SemiParametricFitter(link).fit_interval_censoring(df, "left", "right")
        if fit.convergence_.converged:
            found.append(fit.bias_corrected_summary(seed).loc["x2"])
            pointed.append(points_to_the_correction(fit))
    coef, _, corrected, lower, upper = np.array(found).T

    def errors(estimates: np.ndarray) -> str:
        return f"{estimates.mean() - TRUTH:.3f}, {np.sqrt(((estimates - TRUTH) ** 2).mean()):.3f}"

    return {
        "Design": design,
        "Link": link,
        "n": n,
        "Estimate": errors(coef),
        "Corrected": errors(corrected),
        "Coverage": f"{((lower <= TRUTH) & (upper >= TRUTH)).mean():.3f}",
        "Summary points to it": f"{np.mean(pointed):.0%}",
        "No maximum": SAMPLES - len(found),
    }


if __name__ == "__main__":
    sizes = ("ph", 50), ("ph", 100), ("ph", 300), ("po", 100)
    print_table(in_parallel(summarise, [(design, *size) for design in DESIGNS for size in sizes]))
