"""Reasons not to trust a fit, each as a message, or None where it does not apply.

Most predict how often the 95% limits of the worst coefficient would hold the truth, and speak
where that is under 90%. The predictions are rules of thumb; benchmarks/cautions.py measures them.
"""

import math
from statistics import NormalDist

from torch import Tensor

from torchic.inference import frailty
from torchic.inference.leverage import sandwich_accuracy
from torchic.kernels.links import HAZARDS
from torchic.kernels.native import total
from torchic.models import PairwiseCox, Parametric, SmoothModel, SurvivalModel
from torchic.models.semiparametric import StepModel
from torchic.rows import Rows
from torchic.solvers.flexible.clusters import ACCURACY
from torchic.solvers.flexible.frailties import VARIANCE
from torchic.solvers.steps.problem import StepProblem

LEAST_COVERAGE = 0.9
LEAST_EVENTS_PER_PARAMETER = 10  # with an uncertain origin
MOST_LOST_REPLICATES = 0.05
# The pairwise estimator is biased where under these shares of all pairs, and of the candidate
# pairs, are ordered. Right-censoring alone lowers only the first, and does no harm.
LEAST_ORDERED_SHARE = 0.15
LEAST_ORDERED_CANDIDATES = 0.17
# The coverage that a sandwich loses in these models beyond what it loses in a linear one.
_BEYOND_LINEAR = 0.02
_Z = 1.96


def coverage(*, bias: float = 0.0, spread: float = 1.0, freedom: float = math.inf) -> float:
    """Of estimate ± 1.96 errors, where the estimate has this ``bias`` and ``spread``, both counted
    in errors, and the error has ``freedom`` degrees of freedom."""

    def cdf(t: float) -> float:
        """Student's, by Wallace's normal approximation."""
        if freedom == math.inf:
            return NormalDist().cdf(t)
        size = math.sqrt(freedom * math.log1p(t**2 / freedom))
        return NormalDist().cdf(math.copysign(size, t) * (8 * freedom + 1) / (8 * freedom + 3))

    return cdf((_Z - bias) / spread) - cdf((-_Z - bias) / spread)


def of_fit(model: SurvivalModel, rows: Rows, covariance: Tensor, robust: bool) -> list[str]:
    """All that applies to ``model``, fitted to ``rows``, whose errors come from ``covariance``."""
    found: list[str | None] = [*model.cautions(rows)]
    if model.n_strata > 1:
        found.append(small_strata(model, rows, _errors(model, covariance), robust))
    if robust and _has_converged(model):
        found.append(few_clusters(model, rows))
    if isinstance(model, Parametric) and model.has_frailty and _has_converged(model):
        found.append(inexact_integrals(model, rows))
        if VARIANCE in model.layout.places:
            found.append(lone_rows(rows) or few_frailties(rows))
    if rows.origins is not None and _has_converged(model):
        found.append(few_cases(rows, len(covariance)))
    if isinstance(model, PairwiseCox) and _has_converged(model):
        errors = _errors(model, covariance)
        found.append(few_ordered_pairs(model) or pairs_disagree(model, rows, errors))
    return [message for message in found if message is not None]


def _errors(model: SurvivalModel, covariance: Tensor) -> Tensor:
    """[p]: those of the coefficients."""
    return covariance.diagonal()[: model.n_features].sqrt()


def _has_converged(model: SurvivalModel) -> bool:
    return model.convergence is not None and model.convergence.converged


def _step_overfit(model: StepModel, rows: Rows) -> float:
    """K / H · min(0.8, 0.62 E / H), for K free levels, E events and a log-likelihood of -H.

    The second factor is small where events are timed closely, as the fit then nears Cox's.
    """
    assert model.log_likelihood is not None
    levels = len(model.baseline.lower) - model.n_strata
    events = float(total(rows.frequencies * rows.right.isfinite()))
    entropy = max(-model.log_likelihood, 1e-9)
    return levels / entropy * min(0.8, 0.62 * events / entropy)


def _parametric_overfit(model: SmoothModel, rows: Rows) -> float:
    """0.55 K / E, for K baseline parameters and E events, or E survivors if those are fewer."""
    events = float(total(rows.frequencies * rows.right.isfinite()))
    survivors = float(total(rows.frequencies * (rows.left > 0)))
    return 0.55 * model.baseline.numel() / max(min(events, survivors), 1e-9)


def small_strata(model: SurvivalModel, rows: Rows, errors: Tensor, robust: bool) -> str | None:
    """Neyman and Scott's problem: a baseline for each stratum overfits it, and more strata shrink
    the coefficients' ``errors`` [p] but not their bias.

    The overfit is the share of a coefficient that is bias, beyond what one baseline would bring.
    """
    weights = rows.frequencies
    if isinstance(model, SmoothModel):
        overfit = _parametric_overfit(model, rows)
    elif isinstance(model, StepModel) and model.n_features > 0:
        overfit = _step_overfit(model, rows)
    else:
        return None
    if robust:  # sampling weights count for Kish's effective number of rows, not for their sum
        overfit *= float(total(weights.square()) / total(weights))
    overfit = min(0.65, overfit * (1 - 1 / model.n_strata))

    z_scores = (model.coef.detach() / errors).abs().nan_to_num(0, 0).tolist()
    bias = overfit * max(z_scores, default=0.0)
    spread = 1 / math.sqrt(1 - overfit)
    if isinstance(model, SmoothModel) and model.baseline.shape[1] == 1:
        # Without a shape to overfit, the bias comes from rows that are censored on one side.
        one_sided = (rows.left <= 0) | rows.right.isinf()
        bias *= float(total(weights * one_sided) / total(weights))
    elif isinstance(model, SmoothModel):
        spread = 1 / (1 - overfit)
        if model.link == "aft":  # overfitted shapes do not stretch effects on the time scale
            bias = 0.0
    if coverage(bias=bias, spread=spread) >= LEAST_COVERAGE:
        return None
    size = float(total(weights)) / model.n_strata
    return (
        f"The {model.n_strata:,} strata, of {size:,.1f} observations on average, are too small for "
        "a baseline each: the coefficients may be biased away from zero, and their 95% limits hold "
        "the truth less than 90% of the time. Pool the strata, or give their column as cluster_col "
        "in place of strata, for the effect in the population. For the effect within matched "
        "sets, give that cluster_col to a shared frailty: ParametricFitter(frailty='gamma')."
    )


def few_clusters(model: SurvivalModel, rows: Rows) -> str | None:
    """The sandwich and the bootstrap both take their spread from the clusters, or without any from
    the rows. What counts is how many of those inform each parameter."""
    n_baseline = model.layout.size - model.n_features if isinstance(model, SmoothModel) else 0
    accuracy = sandwich_accuracy(rows, own_baselines=n_baseline > 0)
    pairs = zip(accuracy.kept.tolist(), accuracy.freedom.tolist(), strict=True)
    worst = min(coverage(spread=kept**-0.5, freedom=freedom) for kept, freedom in pairs)
    count = int(rows.units.max()) + 1
    n_parameters = model.n_features + n_baseline
    is_singular = count <= n_parameters
    if worst - _BEYOND_LINEAR >= LEAST_COVERAGE and not is_singular:
        return None

    units = "rows" if rows.cluster is None else "clusters"
    problem = f"The robust errors rest on too few {units}: there are {count:,}"
    effective = float(accuracy.freedom.min()) + 1
    if is_singular:
        problem += f" for {n_parameters:,} parameters, so the covariance is singular"
    elif effective < 0.7 * count:
        problem += f", but some parameters depend in effect on about {effective:.0f} of them"
    mend = "With so few, make the clusters a covariate or strata, in place of cluster_col."
    if rows.cluster is None:
        mend = "Unless the weights are sampling weights, leave out robust=True."
    return f"{problem}. The errors and p-values are too small, also from a bootstrap. {mend}"


def few_frailties(rows: Rows) -> str | None:
    """The clusters' effects are a sample, from which the baseline's level and the covariates that
    are constant within clusters are estimated too. Their errors then follow Student's law."""
    count = int(rows.units.max()) + 1
    x = rows.x_at_last_bound
    of_one_member = x.new_empty(count, x.shape[1]).index_copy(0, rows.units, x)
    freedom = count - 1 - int((x == of_one_member[rows.units]).all(0).sum())
    if freedom > 0 and coverage(spread=(count / freedom) ** 0.5, freedom=freedom) >= LEAST_COVERAGE:
        return None
    return (
        f"The frailty's variance rests on too few clusters: there are {count:,}. The 95% "
        "limits of the baseline, and of covariates that are constant within clusters, may hold "
        "the truth less than 90% of the time. With so few, make the clusters a covariate or strata."
    )


def few_cases(rows: Rows, n_parameters: int) -> str | None:
    """An incubation period is fitted for its upper percentiles, which few cases put too early."""
    assert rows.origins is not None
    events = float(total(rows.frequencies * rows.right.isfinite()))
    if events >= LEAST_EVENTS_PER_PARAMETER * n_parameters or not rows.origins[:, 0].any():
        return None
    return (
        f"There are only {events:,.0f} events for {n_parameters:,} parameters, and their origins "
        "are uncertain. The spread tends to be too small, and the 95% limits of a percentile may "
        "hold the truth less than 90% of the time. Fix a shape that is known, with fixed=."
    )


def lone_rows(rows: Rows) -> str | None:
    if rows.units.bincount(rows.frequencies).max() > 1:
        return None
    return (
        "No cluster has two members, so nothing is shared. The frailty's variance then rests on "
        "the shape of the baseline and of the link, and not on any dependence; check cluster_col."
    )


def inexact_integrals(model: Parametric, rows: Rows) -> str | None:
    shortfall = frailty.shortfall(model, rows)
    if shortfall <= ACCURACY:
        return None
    return (
        f"The finest rule leaves an error of about {shortfall:.0e} in the log-likelihood's "
        "integrals over the frailty, as a spline's knots can under link='aft'."
    )


_USE_THE_LIKELIHOOD = "Use SemiParametricFitter, which fits the same model by maximum likelihood."


def few_ordered_pairs(model: PairwiseCox) -> str | None:
    share = float(model.ordered_share)
    of_candidates = share / float(model.candidate_share)
    if share >= LEAST_ORDERED_SHARE or of_candidates >= LEAST_ORDERED_CANDIDATES:
        return None
    return (
        f"Only {share:.1%} of the pairs of rows are ordered (ordered_share_). The pairwise "
        "coefficients are then biased, mostly toward zero, by more than their errors show. "
        + _USE_THE_LIKELIHOOD
    )


def pairs_disagree(model: PairwiseCox, rows: Rows, errors: Tensor) -> str | None:
    """Hausman's comparison with the maximum-likelihood fit, which costs little beside the pairs.

    It finds the bias that no share of pairs shows, as when all subjects have the same few visits.
    """
    assert model.covariance is not None
    problem = StepProblem(rows, 1, HAZARDS, "right")
    solution = problem.solve(None, None, "auto")
    if not solution.converged:
        return None
    efficient = problem.coefficients(solution)[0][0]
    efficiency = problem.covariance(solution).diagonal() / model.covariance.diagonal()
    # The variance of the difference is the difference of the variances, which is noisy near 0.
    noise = errors * (1 - efficiency).clamp(min=0.2).sqrt()
    critical = NormalDist().inv_cdf(1 - 0.002 / len(errors))
    # The gap must be beyond chance, and take the better estimate outside the 95% limits.
    excess = (model.coef.detach() - efficient).abs() / (critical * noise).maximum(_Z * errors)
    if not excess.max() > 1:
        return None
    j = int(excess.argmax())
    return (
        f"The pairwise coefficient of {rows.names.column(j)!r} is {model.coef[j].item():.3g}, and "
        f"the semi-parametric one {efficient[j].item():.3g}, further apart than chance allows. The "
        f"ordered pairs ({float(model.ordered_share):.1%} of all) give a biased estimate, as when "
        f"visits are few or shared, or the hazards are not proportional. {_USE_THE_LIKELIHOOD}"
    )


def lost_replicates(failures: int, n_samples: int) -> str | None:
    """The replicates without a maximum are the extreme ones, so the rest vary too little."""
    if failures <= MOST_LOST_REPLICATES * n_samples:
        return None
    return (
        f"{failures} of {n_samples} bootstrap replicates had no maximum, as when a resample loses "
        "a rare level or all of a group's events. The rest are a biased sample, whose spread is "
        "too small."
    )


def shared_draws(rows: Rows) -> str | None:
    """One imputed time for a row that stands for several subjects."""
    weights = rows.frequencies
    shared = (weights > 1) & (rows.left < rows.right)
    if weights.frac().any() or not shared.any():
        return None
    return (
        f"Rows stand for up to {float(weights[shared].max()):,.0f} subjects by their weights, and "
        "each row gets one draw, so the spread between imputations is too wide. Use expand=True "
        "for a draw for each subject."
    )
