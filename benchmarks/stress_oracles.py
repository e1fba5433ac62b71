"""Likelihoods, maxima and separation by NumPy and SciPy, with none of torchic's code."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from stress_samples import Sample

Likelihood = Callable[[np.ndarray], np.ndarray]  # from points [m, P] to values [m]
Tails = tuple[np.ndarray, np.ndarray]  # log F and log S

# Each family's parameters are the first of (mu, log sigma, q).
SIZES = {"exponential": 1, "generalized_gamma": 3}
PRESERVED = {("exponential", "ph"), ("weibull", "ph"), ("loglogistic", "po")}


def log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def link_tails(link: str, level: np.ndarray) -> Tails:
    if link == "po":
        return special.log_expit(level), special.log_expit(-level)
    return np.where(level < -35, level, log1mexp(-np.exp(level))), -np.exp(level)


def link_level(link: str, log_cdf: np.ndarray, log_survival: np.ndarray) -> np.ndarray:
    if link == "po":
        return log_cdf - log_survival
    return np.where(log_cdf < -35, log_cdf, np.log(-log_survival))


def log_gamma_tails(w: np.ndarray, q: np.ndarray) -> Tails:
    shape = q**-2.0
    log_u = q * w + np.log(shape)
    lower = np.log(special.gammainc(shape, np.exp(log_u)))
    lower = np.where(log_u < -35, shape * log_u - special.gammaln(shape + 1), lower)
    upper = np.log(special.gammaincc(shape, np.exp(log_u)))
    upper = np.where((lower < -1) | (log_u < -35), log1mexp(lower), upper)
    lower = np.where(upper < -1, log1mexp(upper), lower)
    trusted = (abs(q) > 0.01) & (shape > 1e-4)  # SciPy's tails lose digits beyond
    lower, upper = np.where(trusted, [lower, upper], np.nan)
    return np.where(q > 0, lower, upper), np.where(q > 0, upper, lower)


def family_tails(dist: str, log_time: np.ndarray, theta: np.ndarray) -> Tails:
    sigma = np.exp(theta[..., 1]) if theta.shape[-1] > 1 else 1.0
    w = (log_time - theta[..., 0]) / sigma
    if dist == "lognormal":
        return special.log_ndtr(w), special.log_ndtr(-w)
    if "gamma" in dist:
        return log_gamma_tails(w, sigma if dist == "gamma" else theta[..., 2])
    return link_tails("po" if dist == "loglogistic" else "ph", w)


def total(sample: Sample, tails: Callable[[np.ndarray], Tails]) -> np.ndarray:
    """The log-likelihoods [m], from the tails [m, n] at given times [n]."""
    left_cdf, left_survival = tails(sample.left)
    right_cdf, right_survival = tails(sample.right)
    early = right_cdf + log1mexp(left_cdf - right_cdf)
    late = left_survival + log1mexp(right_survival - left_survival)
    terms = np.where(right_cdf < -1, early, late)
    terms = np.where(sample.left == 0, right_cdf, terms)
    terms = np.where(sample.right == np.inf, left_survival, terms)
    if sample.entry is not None:
        at_entry = tails(sample.entry)[1]
        # Under a vast cumulative hazard the difference is only rounding.
        at_entry = np.where(at_entry > -1e5, at_entry, np.nan)
        terms = terms - np.where(sample.entry > 0, at_entry, 0)
    return np.nan_to_num(terms @ sample.counts, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


def parametric(sample: Sample, dist: str, link: str, centre: np.ndarray) -> Likelihood:
    """Points are the coefficients, then each stratum's parameters."""
    p = sample.x.shape[1]

    def likelihood(points: np.ndarray) -> np.ndarray:
        eta = points[:, :p] @ (sample.x - centre).T
        theta = points[:, p:].reshape(len(points), sample.n_strata, -1)[:, sample.strata]

        def tails(times: np.ndarray) -> Tails:
            if link == "aft":
                return family_tails(dist, np.log(times) - eta, theta)
            level = link_level(link, *family_tails(dist, np.log(times), theta))
            return link_tails(link, level + (eta if link == "ph" else -eta))

        return total(sample, tails)

    return likelihood


def visit_times(sample: Sample) -> np.ndarray:
    ends = np.unique([sample.left, sample.right])
    return ends[(ends > 0) & (ends < np.inf)]


def semiparametric(sample: Sample, link: str) -> Likelihood:
    """Points are the coefficients, then each stratum's first level and its jumps' square roots."""
    p = sample.x.shape[1]
    grid = visit_times(sample)

    def likelihood(points: np.ndarray) -> np.ndarray:
        eta = points[:, :p] @ sample.x.T * (1 if link == "ph" else -1)
        roots = points[:, p:].reshape(len(points), sample.n_strata, -1)
        levels = np.concatenate([roots[..., :1], roots[..., 1:] ** 2], -1).cumsum(-1)

        def tails(times: np.ndarray) -> Tails:
            at = np.searchsorted(grid, times).clip(max=len(grid) - 1)
            return link_tails(link, levels[:, sample.strata, at] + eta)

        return total(sample, tails)

    return likelihood


class Peak(NamedTuple):
    value: float
    is_regular: bool  # a stationary point at which no standard error is above 10
    point: np.ndarray


def climb(likelihood: Likelihood, start: np.ndarray) -> Peak:
    """By BFGS, on central differences."""
    steps = 1e-5 * np.eye(len(start))

    def descent(point: np.ndarray) -> tuple[float, np.ndarray]:
        values = likelihood(np.vstack([point, point + steps, point - steps]))
        if not np.isfinite(values).all():
            return 1e100, np.zeros_like(point)
        ahead, behind = values[1:].reshape(2, -1)
        return -values[0], (behind - ahead) / 2e-5

    with np.errstate(all="ignore"):
        found = optimize.minimize(descent, start, jac=True, method="BFGS", options={"maxiter": 80})
        bends = [descent(found.x + 10 * h)[1] - descent(found.x - 10 * h)[1] for h in steps]
    hessian = np.array(bends) / 2e-4
    least = np.linalg.eigvalsh(hessian + hessian.T)[0] / 2
    return Peak(-found.fun, bool(least > 0.01 and abs(found.jac).max() < 1e-4), found.x)


def pairwise(sample: Sample) -> Likelihood:
    """Heller's objective in the coefficients, scaled to the size of a log-likelihood."""
    left, right = sample.left[:, None], sample.right[:, None]
    not_earlier = np.where(right == np.inf, sample.left < left, sample.left <= left)
    later, earlier = np.nonzero((sample.right < right) & not_earlier)
    ordered = sample.right[earlier] < sample.left[later]
    differences = sample.x[earlier] - sample.x[later]
    counts = sample.counts[later] * sample.counts[earlier]
    counts *= sample.counts.sum() / counts.sum()

    def log_chance(points: np.ndarray) -> np.ndarray:
        return special.log_expit(points[:, :1] + points[:, 1:] @ differences.T)

    def selection(points: np.ndarray) -> np.ndarray:
        return (ordered * log_chance(points) - np.exp(log_chance(points))) @ counts

    gamma = climb(selection, np.zeros(1 + sample.x.shape[1])).point
    weights = counts[ordered] * np.exp(-log_chance(gamma[None])[0, ordered])
    return lambda points: -(special.expit(-points @ differences[ordered].T) ** 2) @ weights


def free_columns(constraints: np.ndarray, p: int, bounds: list[tuple]) -> set[int]:
    """Which of the first p entries can be other than 0 in a d with ``constraints`` @ d <= 0."""
    bounds = [(-1, 1)] * p + bounds
    zeros = np.zeros(len(constraints))
    reach = np.zeros(p)
    for aim in np.vstack([np.eye(p, len(bounds)), -np.eye(p, len(bounds))]):
        direction = optimize.linprog(aim, constraints, zeros, bounds=bounds).x
        if direction is not None and abs(direction[:p]).max() > 0.5:
            reach = np.maximum(reach, abs(direction[:p]))
    return set(np.flatnonzero(reach > 1e-9).tolist())


def separating_columns(sample: Sample, baseline: str) -> set[int]:
    """The covariates whose coefficients can move for ever with no row losing probability.

    With them, the level on the link's scale may move by a "constant", by a rising "line" in log
    time, or by rising "steps". A row asks that its lower end not rise, and its upper end not fall.
    """
    grid = visit_times(sample)

    def design(times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        t = times[rows, None]
        rising = {"constant": t[:, :0], "line": np.log(t), "steps": t >= grid}[baseline]
        own = np.eye(sample.n_strata)[sample.strata[rows]]
        slopes = (own[:, :, None] * rising[:, None]).reshape(len(t), own.shape[1] * rising.shape[1])
        return np.hstack([sample.x[rows], own, slopes])

    lower = design(sample.left, sample.left > (0 if sample.entry is None else sample.entry))
    upper = design(sample.right, sample.right < np.inf)
    p = sample.x.shape[1]
    n_slopes = lower.shape[1] - p - sample.n_strata
    bounds = [(None, None)] * sample.n_strata + [(0, None)] * n_slopes
    return free_columns(np.vstack([lower, -upper]), p, bounds)


def columns_separating_pairs(sample: Sample) -> set[int]:
    """The covariates of a score that no ordered pair contradicts."""
    later, earlier = np.nonzero(sample.left[:, None] > sample.right)
    differences = np.unique(sample.x[later] - sample.x[earlier], axis=0)
    return free_columns(differences, sample.x.shape[1], [])
