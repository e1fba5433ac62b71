"""Tables 2, 3 and 5 of Odell et al. (1992): the interval fit (MLE) against midpoints (MDE).

python benchmarks/odell.py [samples]
"""

import numpy as np
from harness import in_parallel, print_table, samples

import torchic
from torchic.models import Parametric

# (n, sigma, chance of an event at the extreme ages): the paper's mean and s.d. of MLE, then of MDE.
TABLE_2 = {
    (600, 2.0, (0.1, 0.3)): (-0.07918, 0.02312, -0.05226, 0.01514),
    (600, 1.2, (0.1, 0.3)): (-0.04751, 0.01387, -0.03666, 0.01030),
    (600, 0.8, (0.1, 0.3)): (-0.03167, 0.00925, -0.02888, 0.00796),
    (600, 0.5, (0.1, 0.3)): (-0.01978, 0.00578, -0.02301, 0.00626),
    (400, 2.0, (0.8, 0.9)): (-0.02116, 0.01267, -0.01021, 0.00659),
    (400, 1.2, (0.8, 0.9)): (-0.01270, 0.00760, -0.00737, 0.00451),
    (400, 0.8, (0.8, 0.9)): (-0.00846, 0.00507, -0.00597, 0.00357),
    (400, 0.5, (0.8, 0.9)): (-0.00529, 0.00317, -0.00482, 0.00288),
}
TABLE_3 = {
    (100, 1.2, (0.3, 0.7)): (-0.04756, 0.02122, -0.03459, 0.01487),
    (200, 1.2, (0.3, 0.7)): (-0.05249, 0.01501, -0.03790, 0.00994),
    (400, 1.2, (0.3, 0.7)): (-0.04821, 0.01153, -0.03499, 0.00783),
    (600, 1.2, (0.3, 0.7)): (-0.04836, 0.00987, -0.03497, 0.00677),
    (1200, 1.2, (0.3, 0.7)): (-0.04858, 0.00652, -0.03505, 0.00468),
}
# The percentage of the MDE's 95% intervals that miss, at n = 400 and 1,200.
RATES = (0.8, 0.9), (0.1, 0.3), (0.05, 0.1)
TABLE_5 = {
    2.0: [(29, 83), (29, 66), (6, 20)],
    1.2: [(20, 51), (12, 38), (6, 11)],
    0.8: [(4, 27), (5, 10), (4, 8)],
    0.5: [(5, 14), (5, 11), (4, 4)],
}
PAPER_SAMPLES, SAMPLES = 100, samples(600)


def simulate(setting: tuple[int, float, tuple[float, float]]) -> tuple[float, np.ndarray]:
    """The truth, and [samples, (MLE, MDE), (estimate, standard error)]."""
    n, sigma, occurred = setting
    found = []
    for seed in range(SAMPLES):
        df = torchic.simulate.odell(n, sigma=sigma, occurred=occurred, seed=seed)
        left, right, age = df.to_numpy().T
        middles = np.where(left == 0, 0.5, left), np.where(left == 0, 0.5, right)
        fits = [
            Parametric(1, "weibull", "aft").fit(*ends, age) for ends in ((left, right), middles)
        ]
        if all(fit.convergence.converged for fit in fits):
            found.append([[fit.coef.item(), fit.covariance[0, 0].sqrt().item()] for fit in fits])
    return df.attrs["coef"], np.array(found)


def mean_cell(mean: float, spread: float, count: int) -> str:
    return f"{mean:.4f} ± {spread / count**0.5:.4f} ({spread:.4f})"


def percent_cell(share: float, count: int) -> str:
    return f"{100 * share:.0f} ± {100 * (share * (1 - share) / count) ** 0.5:.0f}"


if __name__ == "__main__":
    misses = [(n, sigma, rates) for sigma in TABLE_5 for rates in RATES for n in (400, 1200)]
    settings = list(dict.fromkeys([*TABLE_2, *TABLE_3, *misses]))
    results = dict(zip(settings, in_parallel(simulate, settings), strict=True))
    print(
        f"{SAMPLES} samples; left out without a maximum:",
        sum(SAMPLES - len(r[1]) for r in results.values()),
    )
    for title, table in (("Table 2", TABLE_2), ("Table 3", TABLE_3)):
        rows = []
        for (n, sigma, rates), paper in table.items():
            truth, found = results[n, sigma, rates]
            row = {
                "n": n,
                "σ": sigma,
                "Events": f"{rates[0]:.0%}–{rates[1]:.0%}",
                "β": f"{truth:.4f}",
            }
            for k, name in enumerate(("MLE", "MDE")):
                row[name] = mean_cell(found[:, k, 0].mean(), found[:, k, 0].std(ddof=1), len(found))
                row[f"{name}, paper"] = mean_cell(*paper[2 * k : 2 * k + 2], PAPER_SAMPLES)
            rows.append(row)
        print(f"{title}: mean ± Monte Carlo error (s.d.)\n")
        print_table(rows)
    rows = []
    for sigma, papers in TABLE_5.items():
        for rates, paper in zip(RATES, papers, strict=True):
            rows.append({"σ": sigma, "Events": f"{rates[0]:.0%}–{rates[1]:.0%}"})
            for n, theirs in zip((400, 1200), paper, strict=True):
                truth, found = results[n, sigma, rates]
                mle, mde = (abs(found[..., 0] - truth) > 1.96 * found[..., 1]).mean(0)
                rows[-1][f"MDE, n = {n}"] = percent_cell(mde, len(found))
                rows[-1][f"Paper, {n}"] = percent_cell(theirs / 100, PAPER_SAMPLES)
                rows[-1][f"MLE, {n}"] = percent_cell(mle, len(found))
    print("Table 5: percentage of 95% intervals that miss ± Monte Carlo error\n")
    print_table(rows)
