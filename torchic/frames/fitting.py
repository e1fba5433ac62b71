"""From a model and its checked rows to the record of their fit."""

from torchic.errors import StatisticalWarning, warn
from torchic.frames.record import Fit
from torchic.frames.schema import Schema
from torchic.inference import cautions
from torchic.inference.sandwich import sandwich, with_infinite_as_in
from torchic.models import SurvivalModel
from torchic.rows import Rows
from torchic.solvers.problem import Solved

FORMER_ERRORS_KEPT = "The bootstrap is set aside, and the former errors and limits are kept."


def fitted(
    model: SurvivalModel,
    schema: Schema,
    rows: Rows,
    alpha: float,
    robust: bool = False,
    show_progress: bool = False,
) -> tuple[Fit, Solved]:
    """Fit a new ``model``, and warn of whatever should not be trusted.

    The solver's own result comes beside the record, for a caller that goes on from it.
    """
    solved = model.fit_rows(rows, show_progress)
    assert model.covariance is not None
    covariance = model.covariance
    if robust:
        influence = solved.problem.influence(solved.solution)
        covariance = sandwich(influence, rows.frequencies, rows.cluster)
        covariance = with_infinite_as_in(covariance, model.covariance, model.infinite_parameters())
    fit = Fit(model, schema, rows, covariance, alpha, robust)
    warn_of_cautions(fit)
    return fit, solved


def refitted(fit: Fit, rows: Rows) -> Fit:
    """The same model, on other rows of the same design."""
    return fitted(fit.model.unfitted(), fit.schema, rows, fit.alpha, fit.robust)[0]


def cautions_of(fit: Fit) -> list[str]:
    """Why the estimates or their errors should not be trusted."""
    if fit.memo.cautions is None and fit.kept_rows is not None:
        fit.memo.cautions = cautions.of_fit(fit.model, fit.rows, fit.covariance, fit.robust)
    found = list(fit.memo.cautions or [])
    # A file from release 0.1.0 uses its bootstrap whatever that had lost.
    for run, consequence in ((fit.bootstrap, ""), (fit.set_aside, f" {FORMER_ERRORS_KEPT}")):
        if run is not None and (lost := cautions.lost_replicates(run.failures, run.plan.n_samples)):
            found.append(lost + consequence)
    return found


def warn_of_cautions(fit: Fit) -> None:
    for message in cautions_of(fit):
        warn(message, StatisticalWarning)
