"""Networks on our losses, against torchsurv's on midpoints and XGBoost's AFT loss on intervals.

Each method is tuned on validation subjects, and scored on test subjects: by its distance from the
true survival curves, and by its calibration.

python benchmarks/neural.py [seeds]  # needs torchsurv and xgboost (or xgboost-cpu)
"""

import math
import statistics
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import torch
from harness import in_parallel, print_table, samples
from neural_methods import METHODS
from neural_samples import FOLLOW_UP, Bimodal, Curves, Proportional, Subjects, Truth, draw

from torchic.metrics import calibration

TRUTHS = (Proportional(), Bimodal())
SPACINGS = (0.5, 2.0)
TRAINING, VALIDATION, TEST = 2048, 512, 4000
TIMES = torch.linspace(0.05, FOLLOW_UP, 80)
BINS = 10


class Setting(NamedTuple):
    truth: Truth
    spacing: float
    seed: int


class Score(NamedTuple):
    method: str
    design: str
    error: float
    miscalibration: float


def curve_error(curves: Curves, truth: Truth, test: Subjects) -> float:
    """The mean absolute distance from the true survival, over subjects and times."""
    times = TIMES.expand(len(test.z), -1)
    distance = curves(test.z, times) - truth.survival(test.z, times)
    return distance.abs().mean().item()


def miscalibration(curves: Curves, test: Subjects) -> float:
    """The share of the subjects that would have to change bins for all bins to be equal."""
    at_left, at_right = test.survival_at_ends(curves)
    shares = calibration(test.left, test.right, at_left, at_right, BINS)
    return float((shares - 1 / BINS).abs().sum() / 2)


def scores(setting: Setting) -> list[Score]:
    truth, spacing, seed = setting
    torch.manual_seed(1000 + seed)
    training = draw(truth, spacing, TRAINING)
    validation = draw(truth, spacing, VALIDATION)
    test = draw(truth, spacing, TEST)

    def score(name: str, curves: Curves) -> Score:
        design = f"{truth.name}, {spacing}"
        return Score(name, design, curve_error(curves, truth, test), miscalibration(curves, test))

    found = []
    for method in METHODS:
        torch.manual_seed(seed)
        found.append(score(method.name, method.tuned(training, validation)))
    return [*found, score("True curves", truth.survival)]


def mean_and_error(values: list[float]) -> str:
    """In percentage points."""
    error = statistics.stdev(values) / math.sqrt(len(values))
    return f"{100 * statistics.mean(values):.2f} ± {100 * error:.2f}"


def print_measure(title: str, found: list[Score], measure: Callable[[Score], float]) -> None:
    designs = dict.fromkeys(score.design for score in found)
    rows = []
    for method in dict.fromkeys(score.method for score in found):
        own = [score for score in found if score.method == method]
        row = {title: method}
        for design in designs:
            values = [measure(score) for score in own if score.design == design]
            row[design] = mean_and_error(values)
        rows.append(row)
    print_table(rows)


def report(by_setting: list[list[Score]]) -> None:
    found = [score for one in by_setting for score in one]
    fitted = [score for score in found if score.method != "True curves"]
    print_measure("Error", fitted, lambda score: score.error)
    print_measure("Miscalibration", found, lambda score: score.miscalibration)


if __name__ == "__main__":
    settings = [Setting(*one) for one in product(TRUTHS, SPACINGS, range(samples(5)))]
    report(in_parallel(scores, settings))
