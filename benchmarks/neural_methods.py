"""The methods of neural.py. Each has four trials, and all stop early by one rule."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import torch
import xgboost
from neural_samples import FEATURES, Curves, Subjects
from scipy.optimize import minimize_scalar
from torch import Tensor, nn
from torchsurv.loss import cox, weibull

import torchic
from torchic.distributions import (
    Lifetime,
    LogLogistic,
    LogNormal,
    PiecewiseExponential,
    Spline,
    Weibull,
)

BATCH = 512
ROUNDS_PER_CHECK = 10  # of boosting; a network is checked after each epoch
MOST_CHECKS = 80
PATIENCE = 6
LEAST_PROBABILITY = 1e-4  # a step curve can give a new subject's interval none at all

State = TypeVar("State")


class NetworkTrial(NamedTuple):
    learning_rate: float
    weight_decay: float
    width: int
    outputs: int  # the knots of a spline, or the pieces of a hazard


class TreeTrial(NamedTuple):
    distribution: str
    scale: float
    depth: int
    learning_rate: float


NETWORK_TRIALS = (
    NetworkTrial(0.01, 0.1, 64, 6),
    NetworkTrial(0.02, 0.5, 64, 10),
    NetworkTrial(0.03, 0.01, 32, 4),
    NetworkTrial(0.03, 0.3, 32, 8),
)
TREE_TRIALS = (
    TreeTrial("normal", 0.7, 4, 0.05),
    TreeTrial("logistic", 0.4, 4, 0.05),
    TreeTrial("extreme", 0.5, 5, 0.05),
    TreeTrial("extreme", 1.0, 3, 0.1),
)


def interval_loss(curves: Curves, subjects: Subjects) -> float:
    """Minus the mean log probability of the subjects' intervals: what every method is tuned by."""
    at_left, at_right = subjects.survival_at_ends(curves)
    probability = (at_left - at_right).clamp(min=LEAST_PROBABILITY)
    return -probability.log().mean().item()


def stop_early(checks: Iterator[tuple[float, State]]) -> State:
    """The state with the least validation loss, once ``PATIENCE`` checks bring no better one."""
    best_loss, best_state = next(checks)
    best_check = 0
    for check, (loss, state) in zip(range(1, MOST_CHECKS), checks, strict=False):
        if not math.isfinite(loss):
            raise FloatingPointError(f"The validation loss is {loss} at check {check}.")
        if loss < best_loss:
            best_loss, best_state, best_check = loss, state, check
        if check - best_check == PATIENCE:
            break
    return best_state


class Network(ABC):
    """One trial of a perceptron. Subclasses say what its outputs mean."""

    def __init__(self, trial: NetworkTrial, training: Subjects) -> None:
        self.trial = trial
        self.training = training

    @property
    @abstractmethod
    def outputs(self) -> int: ...

    @abstractmethod
    def loss(self, output: Tensor, subjects: Subjects) -> Tensor: ...

    @abstractmethod
    def curves(self, net: nn.Module) -> Curves: ...

    @classmethod
    def candidates(cls, training: Subjects, validation: Subjects) -> Iterator[Curves]:
        for trial in NETWORK_TRIALS:
            method = cls(trial, training)
            net = stop_early(method.epochs(validation))
            yield method.curves(net)

    def epochs(self, validation: Subjects) -> Iterator[tuple[float, nn.Module]]:
        learning_rate, weight_decay, width, _ = self.trial
        net = nn.Sequential(
            nn.Linear(FEATURES, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, self.outputs),
        )
        optimiser = torch.optim.AdamW(
            net.parameters(), lr=learning_rate, weight_decay=weight_decay, fused=True
        )
        while True:
            for rows in torch.randperm(len(self.training.z)).split(BATCH):
                batch = self.training.take(rows)
                optimiser.zero_grad()
                self.loss(net(batch.z), batch).backward()
                nn.utils.clip_grad_norm_(net.parameters(), 1.0, error_if_nonfinite=True)
                optimiser.step()
            frozen = copy.deepcopy(net).requires_grad_(False)
            loss = self.loss(frozen(validation.z), validation)
            yield loss.item(), frozen


class ProportionalNetwork(Network):
    """Emits a log hazard ratio, and gets its baseline from the training subjects afterwards."""

    outputs = 1

    @abstractmethod
    def log_baseline(self, scores: Tensor) -> Callable[[Tensor], Tensor]:
        """The log survival at a score of 0, given the training subjects' ``scores`` [n]."""

    def curves(self, net: nn.Module) -> Curves:
        scores = net(self.training.z).squeeze(1)
        centre = scores.mean()
        log_baseline = self.log_baseline(scores - centre)

        def survival(z: Tensor, times: Tensor) -> Tensor:
            hazard_ratio = torch.exp(net(z) - centre)
            return torch.exp(hazard_ratio * log_baseline(times))

        return survival


class Profile(ProportionalNetwork):
    def loss(self, output: Tensor, subjects: Subjects) -> Tensor:
        return torchic.ProfileLoss()(output, subjects.left, subjects.right)

    def log_baseline(self, scores: Tensor) -> Callable[[Tensor], Tensor]:
        model = torchic.models.SemiParametric()
        model.fit(self.training.left, self.training.right, offset=scores)
        model.requires_grad_(False)

        def at(times: Tensor) -> Tensor:
            flat = model.log_survival(times.flatten(), offset=torch.zeros(1), within="linear")
            return flat.view_as(times)

        return at


class MidpointCox(ProportionalNetwork):
    def loss(self, output: Tensor, subjects: Subjects) -> Tensor:
        return cox.neg_partial_log_likelihood(
            output, subjects.has_event, subjects.midpoints, ties_method="breslow"
        )

    def log_baseline(self, scores: Tensor) -> Callable[[Tensor], Tensor]:
        """Breslow's."""
        midpoints, order = self.training.midpoints.sort()
        at_risk = scores[order].exp().flip(0).cumsum(0).flip(0)
        jumps = self.training.has_event[order] / at_risk
        hazard = nn.functional.pad(jumps.cumsum(0), (1, 0))
        return lambda times: -hazard[torch.searchsorted(midpoints, times.contiguous(), right=True)]


class Head(Network):
    """Emits all the parameters of a distribution."""

    @abstractmethod
    def distribution(self, output: Tensor) -> Lifetime: ...

    def loss(self, output: Tensor, subjects: Subjects) -> Tensor:
        times = self.distribution(output)
        return -times.interval_log_prob(subjects.left, subjects.right).mean()

    def curves(self, net: nn.Module) -> Curves:
        def survival(z: Tensor, times: Tensor) -> Tensor:
            output = net(z).unsqueeze(1)
            return self.distribution(output).log_survival(times).exp()

        return survival


class WeibullHead(Head):
    outputs = 2

    def distribution(self, output: Tensor) -> Lifetime:
        return Weibull.from_unconstrained(output)


class MidpointWeibull(WeibullHead):
    def loss(self, output: Tensor, subjects: Subjects) -> Tensor:
        return weibull.neg_log_likelihood_weibull(output, subjects.has_event, subjects.midpoints)


class KnottedHead(Head):
    """Its ``quantiles`` are of the positive, finite ends, evenly spaced from first to last."""

    def __init__(self, trial: NetworkTrial, training: Subjects) -> None:
        super().__init__(trial, training)
        ends = torch.cat([training.left, training.right])
        self.ends = ends[(ends > 0) & ends.isfinite()]
        self.knots = self.place_knots()

    @abstractmethod
    def place_knots(self) -> list[float]: ...

    @property
    def outputs(self) -> int:
        return self.trial.outputs

    def quantiles(self, count: int) -> list[float]:
        return self.ends.quantile(torch.linspace(0, 1, count)).tolist()


class SplineHead(KnottedHead):
    def place_knots(self) -> list[float]:
        return self.quantiles(self.outputs)

    def distribution(self, output: Tensor) -> Lifetime:
        return Spline.from_unconstrained(output, self.knots)


class PiecewiseHead(KnottedHead):
    def place_knots(self) -> list[float]:
        return self.quantiles(self.outputs + 1)[1:-1]

    def distribution(self, output: Tensor) -> Lifetime:
        return PiecewiseExponential.from_unconstrained(output, self.knots)


def _matrix(subjects: Subjects) -> xgboost.DMatrix:
    return xgboost.DMatrix(
        subjects.z.numpy(),
        label_lower_bound=subjects.left.numpy(),
        label_upper_bound=subjects.right.numpy(),
    )


def _boosting(
    trial: TreeTrial, training: Subjects, validation: Subjects
) -> Iterator[tuple[float, xgboost.Booster]]:
    rows = _matrix(training)
    held_out = _matrix(validation)
    parameters = {
        "objective": "survival:aft",
        "eval_metric": "aft-nloglik",  # if left unnamed, it ignores the distribution and scale
        "aft_loss_distribution": trial.distribution,
        "aft_loss_distribution_scale": trial.scale,
        "max_depth": trial.depth,
        "learning_rate": trial.learning_rate,
        "subsample": 0.8,
        "base_score": training.midpoints.median().item(),
        "nthread": 1,
    }
    booster = xgboost.Booster(parameters, [rows, held_out])
    while True:
        for _ in range(ROUNDS_PER_CHECK):
            booster.update(rows, booster.num_boosted_rounds())
        _, _, loss = booster.eval(held_out).rpartition(":")
        yield float(loss), booster[: booster.num_boosted_rounds()]


def aft_times(distribution: str, location: Tensor, scale: float) -> Lifetime:
    """XGBoost's model: log T = location + scale * noise. Its "extreme" noise is a minimum's."""
    if distribution == "normal":
        return LogNormal(location, scale)
    family = LogLogistic if distribution == "logistic" else Weibull
    return family(location.exp(), 1 / scale)


def _tree_curves(booster: xgboost.Booster, distribution: str, validation: Subjects) -> Curves:
    """XGBoost does not learn its scale, so the curves take the one that suits ``validation``."""

    def location(z: Tensor) -> Tensor:
        margin = booster.inplace_predict(z.numpy(), predict_type="margin")
        return torch.from_numpy(margin).unsqueeze(1)

    def survival(scale: float, z: Tensor, times: Tensor) -> Tensor:
        return aft_times(distribution, location(z), scale).log_survival(times).exp()

    def loss(scale: float) -> float:
        return interval_loss(partial(survival, scale), validation)

    best = minimize_scalar(loss, bounds=(0.1, 2.0), options={"xatol": 0.005})
    return partial(survival, float(best.x))


def tree_candidates(training: Subjects, validation: Subjects) -> Iterator[Curves]:
    for trial in TREE_TRIALS:
        booster = stop_early(_boosting(trial, training, validation))
        yield _tree_curves(booster, trial.distribution, validation)


class Method(NamedTuple):
    name: str
    candidates: Callable[[Subjects, Subjects], Iterator[Curves]]

    def tuned(self, training: Subjects, validation: Subjects) -> Curves:
        candidates = self.candidates(training, validation)
        return min(candidates, key=lambda curves: interval_loss(curves, validation))


METHODS = (
    Method("Profile loss", Profile.candidates),
    Method("Weibull head", WeibullHead.candidates),
    Method("Spline head", SplineHead.candidates),
    Method("Piecewise head", PiecewiseHead.candidates),
    Method("Cox on midpoints", MidpointCox.candidates),
    Method("Weibull on midpoints", MidpointWeibull.candidates),
    Method("XGBoost AFT", tree_candidates),
)
