"""A shared frailty in a fit's frames and summary."""

import pandas as pd

from torchic.errors import DataError
from torchic.frames.record import Fit
from torchic.inference import frailty
from torchic.models import Parametric


def model_of(fit: Fit) -> Parametric:
    if not isinstance(fit.model, Parametric) or not fit.model.has_frailty:
        raise DataError("This fit has no frailty; use ParametricFitter(frailty='gamma').")
    return fit.model


def effects(fit: Fit) -> pd.DataFrame:
    """By cluster: the posterior mean ``frailty``, and its ``lower`` and ``upper`` quantiles. They
    take the parameters as known."""
    shares = [fit.alpha / 2, 1 - fit.alpha / 2]
    table = frailty.posterior(model_of(fit), fit.rows, shares).numpy().T
    labels = pd.Index(list(fit.rows.names.clusters), name=fit.schema.roles.cluster)
    return pd.DataFrame(table, labels, ["frailty", "lower", "upper"])


def in_words(fit: Fit) -> dict[str, str]:
    """Lines of the summary's heading."""
    model = model_of(fit)
    law = model.form.frailty
    assert law is not None
    cluster = fit.schema.roles.cluster
    count = "" if fit.n_clusters is None else f" ({fit.n_clusters} clusters)"
    lines = {"frailty": f"{law.name}, shared within {cluster}{count}; it {law.in_words}"}
    variance = frailty.variance(model)
    if variance == 0:
        lines["frailty variance"] = (
            "0 at the maximum: the clusters differ no more than by chance, so this is the fit "
            "without a frailty"
        )
        return lines
    lines["frailty variance"] = f"{variance:.4g}; likelihood_ratio_test tests it against 0"
    if (tau := frailty.kendall_tau(model)) is not None:
        lines["Kendall's tau"] = f"{tau:.3f}, between two members of a cluster"
    lines["coefficients"] = "conditional on the cluster; predictions are averaged over clusters"
    return lines
