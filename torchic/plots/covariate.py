"""Whether a covariate acts as the link says (Anderson-Bergman 2017, section 3)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from torchic.errors import DataError, check_choice, listing
from torchic.fitters import drawing
from torchic.models import SemiParametric
from torchic.ops.links import LINKS, log1mexp
from torchic.plots.inputs import groups_of, rows_of, stratum_code
from torchic.rows import Subjects

SCALES = {"ph": "log cumulative hazard", "po": "log odds of survival", "aft": "log quantile"}


@torch.no_grad()
def covariate_curves(
    fitter: Any,
    df: Any,
    covariate: Any,
    *,
    view: str = "centred",
    n_groups: int = 4,
    stratum: Any = None,
) -> pd.DataFrame:
    """A step curve for each level, or each of ``n_groups`` quantile groups, of the column
    ``covariate``.

    Each group gets its own baseline, adjusted for the fit's other covariates. The curves are on the
    link's scale, "centred" on their mean or "uncentred"; "raw" is survival. For an AFT fit they are
    log quantiles, by probability. A value is NaN where a curve is at 0 or 1.
    """
    view = {"centered": "centred", "uncentered": "uncentred"}.get(view, view)
    check_choice("view", view, ("centred", "uncentred", "raw"))
    rows, own, (codes, labels) = (
        rows_of(fitter, df),
        fitter.model_,
        groups_of(fitter, df, [covariate], n_groups),
    )
    if len(labels) < 2:
        raise DataError(f"{covariate!r} makes one group, which leaves nothing to compare.")
    sources = fitter._fitted.schema.coding.sources
    others = torch.tensor([covariate not in read for read in sources], dtype=torch.bool)
    x, offset, strata = rows.subjects.x[:, others], rows.subjects.offset, rows.subjects.strata
    groups, shown = torch.from_numpy(codes), torch.arange(len(labels))
    if strata is not None:  # the covariate may itself be among the strata's columns
        schema = fitter._fitted.schema
        keys = [
            tuple(v for name, v in zip(schema.strata, key, strict=True) if name != covariate)
            for key in schema.stratum_levels
        ]
        rest = torch.from_numpy(pd.factorize(pd.Series(keys))[0])
        groups, shown = (
            groups + len(labels) * rest[strata],
            shown + len(labels) * rest[stratum_code(fitter, stratum)],
        )
    if own.link == "aft":  # take the other covariates' effect out of the times themselves
        eta = (x - own.x_mean[others]) @ own.coef[others] + (0 if offset is None else offset)
        rows = replace(rows, left=rows.left / eta.exp(), right=rows.right / eta.exp())
        x, offset = x[:, :0], None
    if missing := [label for label, code in zip(labels, shown, strict=True) if code not in groups]:
        raise DataError(f"This stratum has no rows with {listing(missing)}; pass another stratum=.")
    link = "ph" if own.link == "aft" else own.link
    model = SemiParametric(
        x.shape[1], link, getattr(own, "closed", "right"), len(labels) * own.n_strata
    )
    names = replace(
        rows.names, columns=np.array(rows.names.columns, dtype=object)[others.numpy()].tolist()
    )
    model._fit(replace(rows, subjects=Subjects(x, offset, groups), names=names))

    if own.link == "aft" and view != "raw":
        index = pd.Index(np.linspace(0.05, 0.95, 37), name="probability")
        values = model.quantile(index, strata=shown, within="linear").log()
    else:
        upper = model.baseline.upper
        index = pd.Index(upper[upper.isfinite()].unique().numpy(), name="time")
        level = None if offset is None else np.full(len(shown), rows.mean_offset)
        logs = model.log_survival(index, strata=shown, offset=level)
        values = (
            logs.exp()
            if view == "raw"
            else LINKS[link].sign * LINKS[link].level(log1mexp(logs), logs)
        )
    curves = pd.DataFrame(values.where(values.isfinite(), torch.nan).numpy().T, index, labels)
    return curves.sub(curves.mean(axis=1, skipna=False), axis=0) if view == "centred" else curves


def covariate_check(
    fitter: Any,
    df: Any,
    covariate: Any,
    *,
    view: str = "centred",
    n_groups: int = 4,
    stratum: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws ``covariate_curves``. Under the right link they are flat, or uncentred, parallel."""
    curves = covariate_curves(fitter, df, covariate, view=view, n_groups=n_groups, stratum=stratum)
    if curves.isna().all(axis=None):
        raise DataError(
            "The groups' curves do not overlap, so they have no mean; use view='uncentred'."
        )
    ax, style = drawing.axes(ax), "steps-post" if curves.index.name == "time" else "default"
    for label, curve in curves.items():
        drawing.draw_steps(ax, curves.index, curve, None, label, drawstyle=style)
    scale = SCALES[fitter.model_.link] + (", centred" if view.startswith("cent") else "")
    return drawing.finish(ax, curves.index.name, "survival" if view == "raw" else scale)
