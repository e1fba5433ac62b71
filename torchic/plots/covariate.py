"""Whether a covariate acts as the link says (Anderson-Bergman 2017, section 3)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchic.errors import DataError, check_choice, listing
from torchic.frames.record import Fit
from torchic.frames.report import shifts_location
from torchic.hosts import isolated
from torchic.kernels.links import LINKS, log1mexp
from torchic.models import SemiParametric
from torchic.plots import drawing
from torchic.plots.inputs import (
    Limits,
    checked_fit,
    closed_side,
    groups_of,
    main_columns,
    step_limits,
    stratum_code,
)
from torchic.plots.time_axis import Span, span_of_rows, thinned
from torchic.rows import Rows, Subjects

SCALES = {"ph": "log cumulative hazard", "po": "log odds of survival", "aft": "log quantile"}
PROBABILITIES = np.linspace(0.05, 0.95, 37)
ENDLESS = 1e3  # on a log scale; an infinite limit could not be drawn


@dataclass(frozen=True)
class GroupFit:
    """A step baseline for each of K groups, with shared coefficients for the other covariates."""

    model: SemiParametric
    rows: Rows
    subjects: Subjects  # the mean subject, in each group
    labels: list[str]
    link: str  # the one under check; for "aft" the times are rescaled, and the model has none

    @property
    def times(self) -> np.ndarray:
        """The finite upper ends of the intervals with mass."""
        upper = self.model.baseline.upper
        return upper[upper.isfinite()].unique().numpy()


@dataclass(frozen=True)
class Bands:
    """The outlines of the K groups' limits."""

    places: np.ndarray  # [P]
    lower: np.ndarray  # [K, P]
    upper: np.ndarray  # [K, P]
    levels: np.ndarray  # [K]: each curve's mean, weighted by its precision
    heights: tuple[float, float]  # worth showing; wider limits run off the plot


@isolated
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
    view = _checked(view)
    fit, rows = checked_fit(fitter, df)
    return _curves(_fit_groups(fit, rows, df, covariate, n_groups, stratum), view)


@isolated
def covariate_check(
    fitter: Any,
    df: Any,
    covariate: Any,
    *,
    view: str = "centred",
    n_groups: int = 4,
    stratum: Any = None,
    ci_show: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draws ``covariate_curves``, with pointwise limits. Under the right link they are flat, so
    that each band holds its dotted level; or uncentred, parallel."""
    view = _checked(view)
    fit, rows = checked_fit(fitter, df)
    groups = _fit_groups(fit, rows, df, covariate, n_groups, stratum)
    curves = _curves(groups, view)
    if curves.isna().all(axis=None):
        raise DataError(
            "The groups' curves do not overlap, so they have no mean; use view='uncentred'."
        )
    by_time = curves.index.name == "time"
    span = span_of_rows(groups.rows) if by_time else Span()
    style = "steps-post" if by_time else "default"
    bands = _bands(groups, curves, view, fit) if ci_show else None
    name = drawing.limits_name(fit.alpha)

    ax = drawing.axes(ax)
    with drawing.showing(ax, span, (-np.inf, np.inf) if bands is None else bands.heights):
        for k, (label, curve) in enumerate(curves.items()):
            colour = drawing.draw_steps(ax, curves.index, curve, None, label, drawstyle=style)
            if bands is None:
                continue
            lower = bands.lower[k]
            upper = bands.upper[k]
            drawing.draw_band(ax, bands.places, lower, upper, colour, steps=False, name=name)
            if view == "centred":
                ends = bands.places[[0, -1]]
                ax.hlines(bands.levels[k], ends[0], ends[1], colour, ":", linewidth=1.2)
    scale = SCALES[groups.link] + (", centred" if view == "centred" else "")
    quantity = "survival" if view == "raw" else scale
    return drawing.finish(
        ax, curves.index.name, quantity, title=f"with {name}" if ci_show else None
    )


def _checked(view: str) -> str:
    view = {"centered": "centred", "uncentered": "uncentred"}.get(view, view)
    check_choice("view", view, ("centred", "uncentred", "raw"))
    return view


def _fit_groups(
    fit: Fit, rows: Rows, df: Any, covariate: Any, n_groups: int, stratum: Any
) -> GroupFit:
    own = fit.model
    if shifts_location(fit):
        raise DataError(
            "covariate_check compares log quantiles, which a shift on the real line does not keep "
            "parallel. Use probability_plot or residual_plot."
        )
    schema = fit.schema
    covariate = schema.own_name(covariate)
    codes, labels = groups_of(fit, df, [covariate], n_groups)
    if len(labels) < 2:
        raise DataError(f"{covariate!r} makes one group, which leaves nothing to compare.")
    groups = torch.from_numpy(codes)
    shown = torch.arange(len(labels))
    if rows.subjects.strata is not None:  # the covariate may itself be among the strata's columns
        keys = [
            tuple(v for name, v in zip(schema.strata.names, key, strict=True) if name != covariate)
            for key in schema.strata.keys
        ]
        rest = torch.from_numpy(pd.factorize(pd.Series(keys))[0])
        groups = groups + len(labels) * rest[rows.subjects.strata]
        shown = shown + len(labels) * rest[stratum_code(fit, stratum)]
    if missing := [label for label, code in zip(labels, shown, strict=True) if code not in groups]:
        raise DataError(f"This stratum has no rows with {listing(missing)}; pass another stratum=.")
    present, groups = groups.unique(return_inverse=True)
    shown = torch.searchsorted(present, shown)

    others = torch.tensor([covariate not in read for read in schema.design.sources]).bool()
    others &= torch.arange(len(others)) < len(main_columns(fit))
    x = rows.subjects.x[:, others]
    offset = rows.subjects.offset
    if own.link == "aft":  # take the other covariates' effect out of the times themselves
        eta = (x - own.x_mean[others]) @ own.coef[others] + (0 if offset is None else offset)
        rows = replace(rows, left=rows.left / eta.exp(), right=rows.right / eta.exp())
        x = x[:, :0]
        offset = None
    kept_names = np.array(rows.names.columns, dtype=object)[others.numpy()].tolist()
    names = replace(rows.names, columns=kept_names, strata=None)
    rows = replace(rows, subjects=Subjects(x, offset, groups), names=names)

    link = "ph" if own.link == "aft" else own.link
    model = SemiParametric(x.shape[1], link, closed_side(fit), len(present))
    model.fit_rows(rows)
    mean_offset = x.new_full([len(shown)], rows.mean_offset)
    subjects = Subjects(model.x_mean.expand(len(shown), -1), mean_offset, shown)
    return GroupFit(model, rows, subjects, labels, own.link)


def _curves(groups: GroupFit, view: str) -> pd.DataFrame:
    strata = groups.subjects.strata
    if groups.link == "aft" and view != "raw":
        index = pd.Index(PROBABILITIES, name="probability")
        quantiles = groups.model.quantile(index, strata=strata, within="linear")
        # A mass that is spread out to a far bound says as little as one that has no bound.
        known = quantiles <= span_of_rows(groups.rows).greatest * (1 + 1e-9)
        values = quantiles.where(known, torch.nan).log()
    else:
        index = pd.Index(groups.times, name="time")
        logs = groups.model.log_survival(index, strata=strata, offset=groups.subjects.offset)
        values = logs.exp() if view == "raw" else _on_link_scale(logs, groups.link)
    curves = pd.DataFrame(
        values.where(values.isfinite(), torch.nan).numpy().T, index, groups.labels
    )
    return curves.sub(curves.mean(axis=1, skipna=False), axis=0) if view == "centred" else curves


def _on_link_scale(log_survival: Tensor, link: str) -> Tensor:
    return LINKS[link].sign * LINKS[link].level(log1mexp(log_survival), log_survival)


def _limits(groups: GroupFit, at: np.ndarray, view: str, fit: Fit) -> Limits:
    """Of the curves, [K, len(at)]. They may be infinite."""
    by_probability = groups.link == "aft" and view != "raw"
    times = thinned(groups.times) if by_probability else at
    survival = step_limits(fit, groups.model, groups.rows, groups.subjects, times)
    if view == "raw":
        return survival
    if by_probability:
        limits = _log_quantile_limits(survival, times, at)
    else:
        ends = _on_link_scale(torch.from_numpy(np.stack(survival)).log(), groups.link).numpy()
        limits = Limits(ends.min(0), ends.max(0))
    if view == "uncentred":
        return limits
    return _centred_limits(_curves(groups, "uncentred").loc[at].to_numpy().T, limits)


def _log_quantile_limits(survival: Limits, times: np.ndarray, probabilities: np.ndarray) -> Limits:
    """The last time at which each probability is surely not reached, and the first when it is."""
    log_times = torch.from_numpy(np.r_[0.0, times, np.inf]).clamp(min=0).log().numpy()
    surely_before = (survival.lower[:, :, None] > 1 - probabilities).sum(1)
    possibly_before = (survival.upper[:, :, None] > 1 - probabilities).sum(1)
    return Limits(log_times[surely_before], log_times[possibly_before + 1])


def _centred_limits(curves: np.ndarray, limits: Limits) -> Limits:
    """Of y_k - mean(y), from those of K independent curves y [K, T].

    That is (1 - 1/K) y_k - sum_{j != k} y_j / K, so the margins add in squares with these weights,
    the others' upper margins to its own lower one.
    """
    size = len(curves)
    below = np.square((curves - limits.lower).clip(min=0) / size)
    above = np.square((limits.upper - curves).clip(min=0) / size)

    def margin(own: np.ndarray, opposite: np.ndarray) -> np.ndarray:
        others = [np.delete(opposite, k, axis=0).sum(0) for k in range(size)]
        return np.sqrt((size - 1) ** 2 * own + np.array(others))

    centred = curves - curves.mean(0)
    return Limits(centred - margin(below, above), centred + margin(above, below))


def _bands(groups: GroupFit, curves: pd.DataFrame, view: str, fit: Fit) -> Bands:
    at = thinned(curves.dropna(how="all").index.to_numpy())
    values = curves.loc[at].to_numpy().T
    undefined = np.isnan(values)
    limits = np.clip(_limits(groups, at, view, fit), -ENDLESS, ENDLESS)
    limits[:, undefined] = np.nan

    margins = np.abs(limits - values)
    bounded = margins[np.abs(limits) < ENDLESS]
    reach = 2 * np.median(bounded) if len(bounded) else 1.0
    heights = (np.nanmin(values) - reach, np.nanmax(values) + reach)
    precision = 1 / np.square(margins.sum(0)).clip(min=1e-12)
    levels = np.nansum(precision * values, 1) / np.nansum(precision, 1).clip(min=1e-300)

    if curves.index.name != "time":
        return Bands(at, limits[0], limits[1], levels, heights)
    # A step lasts until the next time, even if the curves have no value there.
    following = curves.index[curves.index > at[-1]]
    ends = np.append(at[1:], following[0] if len(following) else at[-1])
    lower, upper = limits.repeat(2, axis=2)
    return Bands(np.c_[at, ends].ravel(), lower, upper, levels, heights)
