"""Which likelihood a form has on given rows."""

from torchic.errors import DataError
from torchic.rows import Rows
from torchic.solvers.flexible.clusters import FrailtyLikelihood
from torchic.solvers.flexible.form import Form
from torchic.solvers.flexible.fused import FusedLikelihood
from torchic.solvers.flexible.likelihood import FormLikelihood
from torchic.solvers.flexible.origins import OriginLikelihood


def likelihood_for(form: Form, rows: Rows) -> FormLikelihood:
    if rows.origins is None:
        return (
            FusedLikelihood(form, rows) if form.frailty is None else FrailtyLikelihood(form, rows)
        )
    if form.frailty is not None:
        raise DataError("A frailty cannot be combined with an uncertain origin (origin_cols).")
    if form.family.on_real_line:
        raise DataError(
            f"An uncertain origin (origin_cols) needs a family on positive times; the "
            f"{form.family.label} is on the real line."
        )
    return OriginLikelihood(form, rows)
