"""Tables 1 and 2 of Heller (2011): the pairwise estimator and its two rivals, at n = 100.

python benchmarks/heller.py [samples]
"""

import warnings

import numpy as np
from harness import in_parallel, print_table, samples
from lifelines import CoxPHFitter
from lifelines.exceptions import ConvergenceError

import torchic

SAMPLES = samples(500)
SETTINGS = [
    (scan, shape, count)
    for scan, counts in ((12, (25, 10, 5)), (24, (15, 6, 3)))
    for shape in (0.693, 1.1, 1.386, 1.609)
    for count in counts
]
# In the order of SETTINGS: bias, s.d. and coverage of the pairwise estimate, then of Cox's on the
# right ends, then bias and s.d. of the full likelihood by Pan's algorithm.
PAPER = """
-0.004 0.161 0.949  0.006 0.135 0.953  -0.013 0.136
-0.007 0.193 0.943  0.012 0.158 0.948   0.005 0.150
-0.009 0.230 0.947  0.046 0.182 0.947   0.034 0.178
-0.001 0.191 0.952  0.034 0.155 0.935   0.063 0.139
-0.013 0.232 0.949  0.044 0.179 0.931   0.084 0.151
-0.054 0.318 0.939  0.056 0.224 0.917   0.118 0.192
 0.000 0.218 0.950  0.060 0.178 0.908   0.157 0.145
-0.021 0.271 0.943  0.076 0.200 0.906   0.176 0.156
-0.079 0.398 0.943  0.102 0.257 0.885   0.229 0.194
 0.005 0.237 0.949  0.093 0.196 0.868   0.259 0.147
-0.023 0.301 0.946  0.113 0.224 0.861   0.273 0.157
-0.126 0.475 0.938  0.147 0.283 0.848   0.334 0.191
 0.030 0.165 0.939  0.048 0.131 0.932  -0.011 0.141
 0.028 0.203 0.929  0.062 0.152 0.924   0.004 0.164
 0.015 0.273 0.932  0.106 0.190 0.890   0.006 0.209
 0.051 0.197 0.921  0.125 0.153 0.815   0.039 0.152
 0.021 0.263 0.930  0.155 0.173 0.797   0.045 0.179
-0.049 0.398 0.934  0.224 0.224 0.676   0.046 0.231
 0.084 0.226 0.908  0.215 0.177 0.645   0.114 0.158
 0.021 0.318 0.920  0.259 0.196 0.623   0.110 0.188
-0.086 0.513 0.927  0.346 0.252 0.564   0.131 0.234
 0.111 0.258 0.885  0.305 0.197 0.496   0.191 0.161
 0.015 0.372 0.920  0.349 0.221 0.499   0.177 0.193
-0.156 0.686 0.929  0.457 0.274 0.456   0.217 0.234
"""


def estimates(scan: int, shape: float, count: int, seed: int) -> list[tuple[float, float]]:
    """Each estimator's coefficient and standard error; NaN where it has none."""
    df, found = torchic.simulate.heller(shape=shape, scan=scan, n_scans=count, seed=seed), []
    for model in (torchic.models.PairwiseCox(1), torchic.models.SemiParametric(1)):
        try:
            converged = model.fit(df["left"], df["right"], df["x"]).convergence.converged
        except torchic.DataError:
            converged = False
        found.append(
            (model.coef.item(), model.covariance.sqrt().item()) if converged else (np.nan, np.nan)
        )
    event = df["right"] < np.inf
    ends = df[["x"]].assign(time=df["right"].where(event, df["left"]), event=event)
    try:
        with warnings.catch_warnings(action="ignore"):
            cox = CoxPHFitter().fit(ends, "time", "event")
        return [*found, (cox.params_.item(), cox.standard_errors_.item())]
    except ConvergenceError:
        return [*found, (np.nan, np.nan)]


def simulate(setting: tuple[int, float, int]) -> tuple[list[str], np.ndarray]:
    found = np.array([estimates(*setting, seed) for seed in range(SAMPLES)])
    cells = []
    for coef, error in found.transpose(1, 2, 0):
        miss, error = coef[~np.isnan(coef)] + setting[1], error[~np.isnan(coef)]
        cells.append(
            f"{miss.mean():.3f}, {miss.std(ddof=1):.3f}, {(abs(miss) < 1.96 * error).mean():.3f}"
        )
    return cells, np.isnan(found[..., 0]).sum(0)


if __name__ == "__main__":
    rows, results = [], in_parallel(simulate, SETTINGS)
    for setting, line, (ours, _) in zip(SETTINGS, PAPER.strip().splitlines(), results, strict=True):
        theirs = [", ".join(line.split()[k : k + 3]) for k in (0, 3, 6)]
        rows.append(
            {
                "Scan, shape, scans": ", ".join(map(str, setting)),
                "Pairwise": ours[0],
                "Paper's Table 1": theirs[0],
                "Cox on right ends": ours[2],
                "Paper's Cox": theirs[1],
                "Semi-parametric": ours[1],
                "Paper's Pan": theirs[2],
            }
        )
    print(f"Bias, s.d. and coverage over {SAMPLES} samples. The Monte Carlo error of a bias is the")
    print(f"s.d. / {SAMPLES**0.5:.0f}, and of a coverage {(0.0475 / SAMPLES) ** 0.5:.3f}.\n")
    print_table(rows)
    print(
        "Left out without an estimate (pairwise, semi-parametric, Cox):", sum(r[1] for r in results)
    )
