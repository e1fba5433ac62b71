"""Bias and coverage of the flexible parametric fits, one option at a time.

python benchmarks/flexible_coverage.py [samples]
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from harness import print_table, samples
from torch import Tensor

from torchic import ParametricFitter
from torchic import distributions as families
from torchic.distributions import Cured, Lifetime, Weibull
from torchic.distributions.linked import linked

KNOTS = [0.3, 1.0, 2.0, 5.0]
SPLINE = families.Spline(KNOTS, [-2.5, -0.6, 0.0, 1.2])
ODDS_SPLINE = families.Spline(KNOTS, [-2.5, -0.4, 0.5, 2.8], "odds")
PIECES = families.PiecewiseExponential([1.0, 2.5], [0.3, 0.8, 0.4])
WEIBULL = Weibull(2.0, 1.5)


class Design(NamedTuple):
    """The coefficient of x is 0.5. ``further`` holds the truth of another parameter."""

    truth: Callable[[Tensor], Lifetime]
    fitter: dict[str, Any]
    options: dict[str, Any]
    further: tuple[str, float] | None = None
    visits: int = 10


def under(baseline: Lifetime, link: str) -> Callable[[Tensor], Lifetime]:
    return lambda x: linked(baseline.to(x.dtype, x.device), link, 0.5 * x)


def with_shape(x: Tensor) -> Lifetime:
    return Weibull(2 * (0.5 * x).exp(), 1.5 * (0.3 * x).exp())


def with_cure(x: Tensor) -> Lifetime:
    return Cured(under(Weibull(1.5, 2.0), "ph")(x), (0.7 * x - 0.8).sigmoid())


CURE = {"cure": "x"}
DESIGNS = {
    "spline PH": Design(under(SPLINE, "ph"), {"dist": "spline"}, {}),
    "spline PO": Design(under(ODDS_SPLINE, "po"), {"dist": "spline", "link": "po"}, {}),
    "spline AFT": Design(under(SPLINE, "aft"), {"dist": "spline", "link": "aft"}, {}),
    "pieces": Design(
        under(PIECES, "ph"),
        {"dist": "piecewise_exponential", "knots": [1.0, 2.5]},
        {},
        ("log_rate_1", math.log(0.8)),
    ),
    "normal": Design(
        under(families.Normal(2.0, 1.0), "aft"),
        {"dist": "normal", "link": "aft"},
        {},
        ("log_sigma", 0.0),
    ),
    "logistic": Design(
        under(families.Logistic(2.0, 1.0), "aft"),
        {"dist": "logistic", "link": "aft"},
        {},
        ("log_sigma", 0.0),
    ),
    "fixed": Design(under(WEIBULL, "ph"), {"fixed": {"log_shape": math.log(1.5)}}, {}),
    "ancillary": Design(with_shape, {"link": "aft"}, {"ancillary": "x"}, ("ancillary: x", 0.3)),
    "cure": Design(with_cure, {}, CURE, ("cure: x", 0.7)),
    "cure, short follow-up": Design(with_cure, {}, CURE, ("cure: x", 0.7), visits=3),
    "truncation": Design(
        under(WEIBULL, "aft"),
        {"link": "aft"},
        {"truncation_col": "by"},
        ("log_shape", math.log(1.5)),
    ),
}


def sample(design: Design, n: int, seed: int) -> pd.DataFrame:
    """Visits come 0.3 to 0.9 apart. Under truncation, only events by a random visit are seen."""
    rng = np.random.default_rng(seed)
    is_truncated = "truncation_col" in design.options
    size = 3 * n if is_truncated else n
    x = rng.uniform(-1.5, 1.5, size)
    truth = design.truth(torch.from_numpy(x))
    times = truth.icdf(torch.from_numpy(rng.uniform(size=size))).numpy()[:, None]
    visits = rng.uniform(0.3, 0.9, (size, design.visits)).cumsum(1)
    left = np.where(visits < times, visits, truth.earliest).max(1)
    right = np.where(visits < times, np.inf, visits).min(1)
    by = visits[np.arange(size), rng.integers(2, design.visits, size)]
    df = pd.DataFrame({"left": left, "right": right, "x": x, "by": by})
    return df[df["right"] <= df["by"]][:n] if is_truncated else df


def one_fit(design: Design, n: int, seed: int) -> dict[str, float]:
    fitter = ParametricFitter(**design.fitter)
    df = sample(design, n, seed)
    fitter.fit_interval_censoring(df, "left", "right", formula="x", **design.options)
    found = {"warned": bool(fitter.cautions_) or not fitter.convergence_.converged}
    if not fitter.convergence_.converged:
        return found
    truths = {"x": ("x", 0.5)} | ({"further": design.further} if design.further else {})
    for key, (name, truth) in truths.items():
        error = fitter.params_[name] - truth
        found[f"{key} bias"] = error
        found[f"{key} covers"] = abs(error) < 1.96 * fitter.standard_errors_[name]
    lower, upper = fitter.predict_survival_interval({"x": [0.5]}, [1.5])
    survival = design.truth(torch.tensor(0.5, dtype=torch.float64)).log_survival(1.5).exp().item()
    found["curve covers"] = lower.iat[0, 0] < survival < upper.iat[0, 0]
    return found


def summarise(title: str, n: int, n_samples: int) -> dict[str, str]:
    design = DESIGNS[title]
    means = (
        pd.DataFrame([one_fit(design, n, seed) for seed in range(n_samples)]).astype(float).mean()
    )

    def cell(key: str) -> str:
        return f"{means[f'{key} bias']:+.3f}, {means[f'{key} covers']:.2f}"

    return {
        "Option": title,
        "n": f"{n:,}",
        "β: bias, coverage": cell("x"),
        "Another parameter": f"`{design.further[0]}`: {cell('further')}" if design.further else "",
        "S(1.5): coverage": f"{means['curve covers']:.2f}",
        "Warned": f"{means['warned']:.2f}",
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # they are counted
    print_table([summarise(title, n, samples(150)) for title in DESIGNS for n in (200, 1000)])
