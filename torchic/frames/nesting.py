"""Whether one fit is a special case of another, as a likelihood-ratio test needs."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchic.frames.design import MAIN
from torchic.frames.record import Fit, index_of
from torchic.kernels.segments import segment_sum
from torchic.models import Parametric
from torchic.models.semiparametric import StepModel
from torchic.models.transitions import TransitionModel
from torchic.rows import Rows, Subjects
from torchic.solvers.flexible.families import Knotted, Splines
from torchic.solvers.flexible.form import Form

# The families that each built-in one is a special case of, and the links that give it one model.
_WIDER = {
    "exponential": ("weibull", "gamma", "generalized_gamma"),
    **dict.fromkeys(("weibull", "gamma", "lognormal"), ("generalized_gamma",)),
}
_SAME_LINKS = {"exponential": {"ph", "aft"}, "weibull": {"ph", "aft"}, "loglogistic": {"po", "aft"}}


def why_not_nested(reduced: Fit, full: Fit) -> str | None:
    """The reason, as a clause; None if ``reduced`` is nested in ``full``."""
    return _baselines(reduced, full) or _links(reduced, full) or _rows_and_designs(reduced, full)


def _baselines(reduced: Fit, full: Fit) -> str | None:
    small, large = reduced.model, full.model
    small_strata = set(reduced.schema.roles.strata)
    large_strata = set(full.schema.roles.strata)
    if isinstance(small, StepModel) and isinstance(large, StepModel):
        if small_strata != large_strata or small.closed != large.closed:
            return "their step baselines differ in strata or in 'closed'"
        return None
    if isinstance(small, StepModel) or isinstance(large, StepModel):
        return "one baseline is parametric and the other is not"
    if isinstance(small, Parametric) and isinstance(large, Parametric):
        if reason := _families(small, large) or _pieces(small.form, large.form):
            return reason
    elif type(small) is not type(large):
        return "they are models of different kinds"
    elif isinstance(small, TransitionModel) and (reason := _transitions(small, large)):
        return reason
    if not small_strata <= large_strata:
        return "the full model lacks strata of the reduced one"
    return None


def _transitions(small: TransitionModel, large: Any) -> str | None:
    if small.transitions != large.transitions:
        return "their causes differ"
    for name in small.transitions:
        pair = (Parametric(dist=m.dist, knots=m.hazards.knots.get(name)) for m in (small, large))
        if reason := _families(*pair):
            return reason
    return None


def _families(small: Parametric, large: Parametric) -> str | None:
    narrow = small.form.family
    wide = large.form.family
    if small.dist == large.dist:
        if isinstance(narrow, Knotted) and isinstance(wide, Knotted):
            if not set(narrow.knots) <= set(wide.knots):
                return "the full model lacks knots of the reduced one"
            if isinstance(narrow, Splines) and (small.link == "po") != (large.link == "po"):
                return "their splines are on different scales"
        return None
    if isinstance(wide, Knotted):
        (line,) = wide.nested(large.link, has_ancillary=False)
        is_nested = narrow == line or (small.dist == "exponential" and line.label == "Weibull")
    else:
        is_nested = large.dist in _WIDER.get(small.dist, ())
    if not is_nested:
        return f"{small.dist} is not a special case of {large.dist}"
    if small.form.n_ancillary and (isinstance(wide, Knotted) or small.dist == "gamma"):
        return "their ancillary predictors act on different things"
    return None


def _pieces(small: Form, large: Form) -> str | None:
    if large.fixed and (small.family != large.family or large.fixed.items() - small.fixed.items()):
        return "the full model has a fixed value that the reduced one lacks"
    if small.frailty not in (None, large.frailty):
        return "the full model lacks the reduced one's frailty"
    if small.has_cure and not large.has_cure:
        return "only the reduced model has a cure"
    if large.has_cure and not small.has_cure:
        return (
            "no cure is a share of 0, on the edge of the full model, where the chi-squared law "
            "fails; compare their AIC_"
        )
    return None


def _links(reduced: Fit, full: Fit) -> str | None:
    small, large = reduced.model, full.model
    has_offset = reduced.schema.roles.offset is not None
    if small.link == large.link or (small.n_features == 0 and not has_offset):
        return None
    if isinstance(small, Parametric) and not has_offset:
        one_shape = small.n_strata == 1 or small.dist == "exponential"
        if one_shape and {small.link, large.link} == _SAME_LINKS.get(small.dist):
            return None
    return "their links differ"


def _rows_and_designs(reduced: Fit, full: Fit) -> str | None:
    if reduced.kept_rows is None or full.kept_rows is None:
        return None if reduced.counts == full.counts else "they were fitted to different rows"
    rows = _aligned(reduced.rows, full.rows)
    if rows is None:
        return "they were fitted to different rows, or to rows in another order and index"

    small, large = reduced.model, full.model
    if small.has_frailty and not _same_groups(rows.units, full.rows.units):
        return "their frailties are shared within different clusters"
    has_steps = isinstance(large, StepModel)
    strata = full.rows.subjects.stratum_codes
    crossed = len((strata * small.n_strata + rows.subjects.stratum_codes).unique())
    if crossed > large.n_strata or (has_steps and small.n_strata != large.n_strata):
        return "their strata have the same names, but divide the rows differently"
    absorbs = has_steps or (isinstance(large, Parametric) and large.form.absorbs_shifts)
    narrow, wide, subject = _on_common_episodes(rows, full.rows)
    for name in reduced.schema.design.places:
        groups = strata if absorbs and name != "cure" else 0 * strata
        own = _predictor(reduced, narrow, name)
        if not _within_design(own, _predictor(full, wide, name), groups[subject]):
            return "the full model's covariates do not span the reduced one's"
    if not absorbs and not np.isclose(reduced.mean_offset, full.mean_offset):
        return "this baseline cannot absorb the mean of the offset; centre the offset"
    return None


def _same_groups(first: Tensor, second: Tensor) -> bool:
    n_pairs = torch.stack([first, second]).unique(dim=1).shape[1]
    return n_pairs == len(first.unique()) == len(second.unique())


def _aligned(rows: Rows, like: Rows) -> Rows | None:
    """``rows`` in the order of ``like``, if the two hold the same outcomes."""
    own, wanted = index_of(rows), index_of(like)
    orders = [rows]
    if own.is_unique and len(own) == len(wanted):
        orders.append(rows.select(torch.from_numpy(own.get_indexer(wanted))))
    return next((one for one in orders if torch.equal(_outcomes(one), _outcomes(like))), None)


def _outcomes(rows: Rows) -> Tensor:
    entry = torch.zeros_like(rows.left) if rows.entry is None else rows.entry
    limit = torch.full_like(entry, torch.inf) if rows.truncation is None else rows.truncation
    origins = torch.stack([0 * entry, rows.left]) if rows.origins is None else rows.origins.T
    further = [column for column in (rows.cause, rows.exit, rows.death) if column is not None]
    return torch.stack([rows.left, rows.right, rows.frequencies, entry, limit, *origins, *further])


def _on_common_episodes(small: Rows, large: Rows) -> tuple[Subjects, Subjects, Tensor]:
    """The covariates of the two fits from each start that either has, and its subject."""
    if small.subjects.paths is None and large.subjects.paths is None:
        return small.subjects, large.subjects, torch.arange(len(large))
    both = [rows.subjects.as_paths(rows.left.new_zeros(len(rows))) for rows in (small, large)]
    subject = torch.cat([paths.subject for paths in both])
    start = torch.cat([paths.start for paths in both])
    just_after = start.nextafter(start.new_tensor(math.inf))[:, None]
    narrow, wide = (
        rows.subjects.by_episode.select(paths.locate(paths.start, just_after, subject)[:, 0])
        for rows, paths in zip((small, large), both, strict=True)
    )
    return narrow, wide, subject


def _predictor(fit: Fit, subjects: Subjects, name: str) -> Subjects:
    """The columns of one linear predictor; eta has the offset, or each transition does."""
    x = subjects.x[:, fit.schema.design.places.get(name, slice(0))]
    has_offset = name == MAIN or isinstance(fit.model, TransitionModel)
    return Subjects(x, subjects.offset if has_offset else None)


def _offset(subjects: Subjects) -> Tensor:
    return subjects.x.new_zeros(len(subjects)) if subjects.offset is None else subjects.offset


def _within_design(small: Subjects, large: Subjects, groups: Tensor) -> bool:
    """Whether the larger design, with an intercept in each group, can give the smaller's eta."""
    offset_gap = _offset(small) - _offset(large)
    both = torch.cat([large.x.T, small.x.T, offset_gap[None]])
    scale = both.std(1, keepdim=True).clamp(min=1e-300)
    sizes = groups.bincount()
    group_means = segment_sum(both, groups, len(sizes)) / sizes
    standardised = ((both - group_means[:, groups]) / scale).numpy().T
    basis, targets = np.split(standardised, [large.x.shape[1]], 1)
    left_over = targets - basis @ np.linalg.lstsq(basis, targets, rcond=None)[0]
    return bool(np.abs(left_over).max() < 1e-5)
