"""Every model on small, awkward samples: ``python benchmarks/stress.py [samples per design]``.

A fit must converge or name its true cause, end no lower than a model nested in it or than SciPy's
optimiser, and emit no other library's warning. Prints the faults, and fails if there is any.
"""

import re
import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import stress_oracles as oracles
from harness import in_parallel, print_table, samples
from stress_samples import DESIGNS, Sample

import torchic

DISTS = ("exponential", "weibull", "gamma", "lognormal", "loglogistic", "generalized_gamma")
LINKS = ("ph", "po", "aft")
NESTED = {
    "weibull": ["exponential"],
    "gamma": ["exponential"],
    "generalized_gamma": ["weibull", "lognormal", "gamma"],
    "semiparametric": DISTS,
}
# Fits with no maximum stop at slightly different places on the way to their limit.
SLACK = {True: 1e-6, False: 1e-3}


@dataclass(frozen=True)
class Result:
    dist: str
    link: str
    model: torchic.models.SurvivalModel | None  # None if the sample was refused
    message: str
    foreign_warnings: list[str]

    @property
    def converged(self) -> bool:
        return not self.message

    @property
    def is_preserved(self) -> bool:
        return self.link == "aft" or (self.dist, self.link) in oracles.PRESERVED


def fit(sample: Sample, dist: str, link: str) -> Result:
    options = {} if dist == "pairwise" else {"n_strata": sample.n_strata}
    model = torchic.create_model(f"{dist}_{link}", n_features=sample.x.shape[1], **options)
    strata = sample.strata if sample.n_strata > 1 else None
    given = {"weights": sample.counts, "strata": strata, "entry": sample.entry}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model.fit(sample.left, sample.right, sample.x, **given)
        except torchic.DataError as error:
            return Result(dist, link, None, str(error), [])
    ours = torchic.ConvergenceWarning, torchic.StatisticalWarning
    foreign = [str(one.message) for one in caught if not issubclass(one.category, ours)]
    return Result(dist, link, model, model.convergence.message, foreign)


def fit_all(sample: Sample) -> list[Result]:
    names = [(dist, link) for dist in DISTS for link in LINKS]
    if sample.entry is None:
        names += [("semiparametric", "ph"), ("semiparametric", "po")]
    if sample.entry is None and sample.n_strata == 1:
        names += [("pairwise", "cox")]
    return [fit(sample, dist, link) for dist, link in names]


def independent_peak(sample: Sample, result: Result) -> oracles.Peak:
    """The best of SciPy's climbs from the true coefficients and from none."""
    if result.dist == "semiparametric":
        likelihood = oracles.semiparametric(sample, result.link)
        baseline = [-1.0] + [0.7] * (len(oracles.visit_times(sample)) - 1)
    else:
        mean = np.average(sample.x, 0, sample.counts)
        centre = 0 * mean if result.is_preserved else mean
        likelihood = oracles.parametric(sample, result.dist, result.link, centre)
        typical = np.log(oracles.visit_times(sample)).mean()
        baseline = [typical, 0.0, 0.5][: oracles.SIZES.get(result.dist, 2)]
    effect = sample.effect * (1 if result.link == "ph" else -1)
    starts = [np.append(coef, baseline * sample.n_strata) for coef in (effect, 0 * effect)]
    return max((oracles.climb(likelihood, start) for start in starts), key=lambda peak: peak.value)


class Judge:
    """Finds the faults in the fits to one sample."""

    def __init__(self, sample: Sample, results: list[Result]) -> None:
        self.sample = sample
        self.results = results
        self.separating = cache(partial(oracles.separating_columns, sample))

    def faults(self, result: Result) -> list[str]:
        found = [f"warns: {message}" for message in result.foreign_warnings]
        found += self.faults_of_cause(result)
        if result.dist != "pairwise":
            found += self.faults_of_height(result)
        return found

    def free_columns(self, result: Result) -> set[int]:
        """By a linear program."""
        if result.dist == "pairwise":
            return oracles.columns_separating_pairs(self.sample)
        if result.dist == "semiparametric":
            return self.separating("steps")
        return self.separating("constant" if result.dist == "exponential" else "line")

    def faults_of_cause(self, result: Result) -> list[str]:
        free = self.free_columns(result)
        is_parametric = result.dist in DISTS
        if result.converged:
            # Only a move of the coefficients alone is open to every family.
            certain = self.separating("constant") if is_parametric else free
            return ["converged under separation"] if certain else []
        if "solver stopped" in result.message:
            return ["names no cause"]
        blamed = re.search(r"coefficient of (.*?) runs off", result.message)
        if blamed and not {int(j) for j in re.findall(r"\d+", blamed[1])} <= free:
            return ["blames a covariate that does not separate"]
        return [] if is_parametric or free else ["fails though a maximum exists"]

    def faults_of_height(self, result: Result) -> list[str]:
        peak = independent_peak(self.sample, result)
        if result.model is None:
            return ["refused though a maximum exists"] if peak.is_regular else []
        if not result.converged and self.separating("constant"):
            return []
        reached = result.model.log_likelihood
        ceiling = reached + SLACK[result.converged]
        found = [
            f"{other.model.log_likelihood - reached:.2g} below the {other.dist}"
            for other in self.results
            if other.link == result.link and other.dist in NESTED.get(result.dist, ())
            if other.model is not None and other.model.log_likelihood > ceiling
        ]
        if peak.value > ceiling and (result.converged or peak.is_regular):
            found.append(f"{peak.value - reached:.2g} below SciPy")
        elif not result.converged and peak.is_regular and peak.value > reached - SLACK[True]:
            found.append("fails though a maximum exists")
        return found


def trial(setting: tuple[str, int]) -> tuple[Counter[str], list[str]]:
    """How the fits to one seeded sample of a design ended, and their faults."""
    design, seed = setting
    sample = DESIGNS[design](np.random.default_rng(seed))
    judge = Judge(sample, fit_all(sample))
    endings = Counter(
        "refused" if result.model is None else "converged" if result.converged else "warned"
        for result in judge.results
    )
    faults = [
        f"{design}, seed {seed}, {result.dist} {result.link}: {fault}. {result.message}"
        for result in judge.results
        for fault in judge.faults(result)
    ]
    return endings, faults


def main() -> None:
    seeds = range(samples(25))
    table, all_faults = [], []
    for design in DESIGNS:
        trials = in_parallel(trial, [(design, seed) for seed in seeds])
        endings = sum((ending for ending, _ in trials), Counter())
        faults = [fault for _, found in trials for fault in found]
        counts = {name: endings[name] for name in ("converged", "warned", "refused")}
        table.append({"design": design, "fits": endings.total(), **counts, "faults": len(faults)})
        all_faults += faults
    print_table(table)
    sys.exit("\n".join(all_faults) or 0)


if __name__ == "__main__":
    main()
