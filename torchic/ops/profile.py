"""The log-likelihood of scores, maximised over a step baseline."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchic.devices import CPU, cast, cast_like
from torchic.errors import DataError, check_choice, warn
from torchic.follow_up import episode_vectors
from torchic.inputs import Inputs, check_finite, make_rows
from torchic.kernels.links import LINKS
from torchic.kernels.steps import step_terms
from torchic.kernels.turnbull import CLOSED, Ranges, stratified_intervals
from torchic.ops.first_order import first_order
from torchic.ops.looped import Looped
from torchic.ops.profile_episodes import NOT_CONVERGED, episode_profile_terms
from torchic.paths import Episodes
from torchic.rows import Names
from torchic.solvers.outcome import CONVERGED
from torchic.solvers.steps.data import StepData
from torchic.tensors import as_tensor, as_vector, has_values, working_type

# One opaque operator, so that torch.compile need not trace the checks or the solver.
torch.library.define(
    "torchic::profile_terms",
    "(Tensor score, Tensor left, Tensor right, Tensor? weights, Tensor? strata, str link, "
    "str closed, Tensor? entry=None, Tensor? subject=None, Tensor? start=None, Tensor? stop=None) "
    "-> (Tensor, Tensor)",
)


def _profile_terms(
    score: Tensor,
    left: Tensor,
    right: Tensor,
    weights: Tensor | None,
    strata: Tensor | None,
    link: str,
    closed: str,
    entry: Tensor | None = None,
    subject: Tensor | None = None,
    start: Tensor | None = None,
    stop: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Each row's log-likelihood at the best baseline, and its derivative in each of its scores."""
    if len(score) == 0:
        raise DataError("There are no rows to score.")
    names = Names(offset="score")
    n_strata = 1
    if strata is not None:
        check_finite(strata, "strata", names)
        labels, strata = strata.unique(return_inverse=True)
        n_strata = len(labels)
    given = Inputs(left, right, weights=weights, offset=score, strata=strata, names=names)
    if entry is not None or subject is not None:
        episodes = None if subject is None else Episodes(subject, start, stop)
        given = replace(given, entry=entry, episodes=episodes)
        return episode_profile_terms(given, n_strata, LINKS[link], closed)
    rows = make_rows(given, n_strata=n_strata, dtype=torch.float64)
    rows = rows if rows.left.is_cpu else rows.map(Tensor.cpu)
    intervals, bounds = stratified_intervals(rows, n_strata, closed)
    ranges = Ranges.of(intervals, bounds)

    form = LINKS[link]
    eta = cast(score.detach(), torch.float64, CPU)
    eta = form.sign * (eta - eta.median())
    data = StepData(ranges, form, rows.subjects.x, offset=eta)
    fits = data.fit(None if rows.weights is None else rows.weights[None])
    if fits.outcome.status.item() != CONVERGED:
        warn(NOT_CONVERGED)

    terms = step_terms(ranges, form, fits.levels[0], eta)
    slope = form.sign * (terms.lower_slope + terms.upper_slope)
    return cast_like(terms.value.clone(), score), cast_like(slope, score)


torch.library.impl("torchic::profile_terms", "default", _profile_terms)


@torch.library.register_fake("torchic::profile_terms")
def _(score: Tensor, left: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return score.new_empty(left.shape), score.new_empty(score.shape)


def _by_episode(values: Tensor, subject: Tensor | None) -> Tensor:
    return values if subject is None else values[subject.to(values.device, torch.int64)]


def _keep_slope(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    score, *_, subject, _, _ = inputs
    _, slope = output
    ctx.save_for_backward(score, slope, subject)


def _chain_slope(ctx: Any, grad: Tensor, unused: Tensor) -> tuple[Tensor | None, ...]:
    score, slope, subject = ctx.saved_tensors
    in_score = first_order(_by_episode(grad, subject) * slope, "The profile likelihood", score)
    return in_score, *[None] * (len(ctx.needs_input_grad) - 1)


# An exported program holds the operator without `_Profile` around it. This gradient is right for
# the weighted sum of the rows, which is all that is made of them.
torch.library.register_autograd("torchic::profile_terms", _chain_slope, setup_context=_keep_slope)


class _Profile(Looped):
    """By the envelope theorem, the gradient is the partial derivative at the fitted baseline."""

    @staticmethod
    def forward(
        score: Tensor,
        left: Tensor,
        right: Tensor,
        weights: Tensor | None,
        strata: Tensor | None,
        link: str,
        closed: str,
        entry: Tensor | None,
        subject: Tensor | None,
        start: Tensor | None,
        stop: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The total, and for ``backward`` each row's value and slope."""
        terms = _profile_terms if has_values(score) else torch.ops.torchic.profile_terms
        value, slope = terms(
            score, left, right, weights, strata, link, closed, entry, subject, start, stop
        )
        total = (value if weights is None else weights * value).sum()
        return total, value, slope

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        score, _, _, weights, *_, subject, _, _ = inputs
        _, value, slope = output
        ctx.mark_non_differentiable(value, slope)
        ctx.save_for_backward(score, weights, value, slope, subject)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *unused: Tensor) -> tuple[Tensor | None, ...]:
        score, weights, value, slope, subject = ctx.saved_tensors

        def chained(derivative: Tensor) -> Tensor:
            return first_order(grad * derivative, "The profile likelihood", score, weights)

        in_score = chained(slope if weights is None else _by_episode(weights, subject) * slope)
        in_weights = None if weights is None else chained(value)
        return in_score, None, None, in_weights, *[None] * 7


def profile_log_likelihood(
    score: Any,
    left: Any,
    right: Any,
    *,
    link: str = "ph",
    weights: Any = None,
    strata: Any = None,
    closed: str = "right",
    entry: Any = None,
    episodes: Episodes | None = None,
) -> Tensor:
    """The log-likelihood at eta = ``score`` [n], maximised over a step baseline in each stratum.

    The interval-censored counterpart of Cox's partial likelihood: a scalar of the score's dtype
    and device, differentiable in the score. The baseline is solved in float64 on the CPU. In a
    weight of 0, the gradient is 0 where the true one is minus infinity.

    A subject is at risk after its ``entry``. With ``episodes``, there is a score for each episode.

    >>> round(profile_log_likelihood(torch.zeros(2), [0.0, 1.0], [1.0, 2.0]).item(), 4)
    -1.3863
    """
    check_choice("link", link, LINKS)
    check_choice("closed", closed, CLOSED)
    left = as_vector(left, "left")
    subject, start, stop = (None, None, None) if episodes is None else episode_vectors(episodes)
    score = as_vector(score, "score", (left if subject is None else subject).shape[0])
    entry = None if entry is None else as_tensor(entry, "entry")
    dtype, device = working_type(score)
    if weights is not None:
        weights = cast(as_vector(weights, "weights", left.shape[0]), dtype, device)
    strata = None if strata is None else as_tensor(strata, "strata")
    right = as_tensor(right, "right")
    score = cast(score, dtype, device)
    total, _, _ = _Profile.apply(
        score, left, right, weights, strata, link, closed, entry, subject, start, stop
    )
    return total


class ProfileLoss(nn.Module):
    """Minus ``profile_log_likelihood``, per subject (per unit of weight, with weights)."""

    def __init__(self, link: str = "ph", *, closed: str = "right") -> None:
        super().__init__()
        check_choice("link", link, LINKS)
        check_choice("closed", closed, CLOSED)
        self.link = link
        self.closed = closed

    def forward(
        self,
        score: Tensor,
        left: Any,
        right: Any,
        *,
        weights: Any = None,
        strata: Any = None,
        entry: Any = None,
        episodes: Episodes | None = None,
    ) -> Tensor:
        """A scalar. The arguments are those of ``profile_log_likelihood``."""
        total = profile_log_likelihood(
            score,
            left,
            right,
            link=self.link,
            weights=weights,
            strata=strata,
            closed=self.closed,
            entry=entry,
            episodes=episodes,
        )
        if weights is None:
            return -total / as_vector(left, "left").shape[0]
        return -total / cast_like(as_tensor(weights, "weights"), total).sum()

    def extra_repr(self) -> str:
        return f"link={self.link!r}, closed={self.closed!r}"
