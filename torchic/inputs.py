"""The door: every model, loss and fitter has its rows checked here, once."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchic.devices import cast, device_for
from torchic.errors import DataError
from torchic.follow_up import Arranged, arrange, last_finite_bounds, read_episodes
from torchic.paths import Paths
from torchic.rows import Names, Rows, Subjects
from torchic.tensors import as_tensor, as_vector, exact_type, has_values, working_type
from torchic.windows import since_origins


@dataclass(frozen=True)
class Inputs:
    """What a user gives for n rows, as yet unchecked: lists, arrays or tensors.

    With ``episodes``, ``x`` and ``offset`` have a row for each of them.
    """

    left: Any
    right: Any
    x: Any = None
    weights: Any = None
    offset: Any = None
    strata: Any = None
    entry: Any = None
    cluster: Any = None  # integer codes
    names: Names | None = None  # torch.compile can follow no other default
    episodes: Any = None
    truncation: Any = None  # missing for no limit
    origins: Any = None  # the two ends of the window in which the clock starts
    # The models of several kinds of event check these themselves.
    cause: Any = None
    exit: Any = None
    death: Any = None

    @property
    def times(self) -> tuple[Any, ...]:
        """All that holds times, of which some may be None."""
        episode_times = self.episodes[1:] if isinstance(self.episodes, tuple) else ()
        origins = self.origins if isinstance(self.origins, tuple | list) else ()
        return self.left, self.right, self.entry, self.truncation, *episode_times, *origins


def check_finite(values: Tensor, name: object, names: Names) -> None:
    if has_values(values) and not math.isfinite(values.detach().sum()):
        problem = f"{name!r} is missing or infinite"
        names.refuse(~values.isfinite(), problem, "Fill in or drop those rows.")


def check_weights(weights: Tensor, names: Names) -> None:
    """``weights`` has rows along its last axis."""
    if not has_values(weights) or weights.numel() == 0:
        return
    least, most = map(float, weights.detach().aminmax())
    if not (least >= 0 and most < math.inf):
        bad = ~((weights >= 0) & weights.isfinite()).reshape(-1, weights.shape[-1]).all(0)
        problem = f"{names.weights!r} is negative, missing or infinite"
        names.refuse(bad, problem, "Weights are frequencies; 0 leaves a row out.")
    if most == 0:
        raise DataError(f"{names.weights!r} is zero in every row, which leaves no data.")


def check_bounds(left: Tensor, right: Tensor, names: Names) -> tuple[Tensor, Tensor]:
    """Missing ends become infinite."""
    if has_values(left, right):
        # A difference is negative or NaN for every kind of row that needs a closer look.
        if len(left) == 0 or (right - left).min().item() >= 0:
            return left, right
        both = f"{names.left!r} and {names.right!r} are both missing"
        names.refuse(left.isnan() & right.isnan(), both, "Fill in an end, or drop those rows.")
        swapped = f"{names.left!r} is above {names.right!r}"
        mend = "Check the order of the columns; a right-censored row has no upper end, or inf."
        names.refuse(left > right, swapped, mend)
        mend = "A right-censored row has its last event-free time as its lower end."
        names.refuse(left == math.inf, f"{names.left!r} is infinite", mend)
        mend = "A left-censored row has the time the event was found as its upper end."
        names.refuse(right == -math.inf, f"{names.right!r} is minus infinity", mend)
    return left.where(~left.isnan(), -math.inf), right.where(~right.isnan(), math.inf)


def make_subjects(
    x: Any,
    offset: Any,
    strata: Any,
    *,
    n: int | None,
    n_features: int,
    n_strata: int,
    like: tuple[torch.dtype, torch.device],
    names: Names,
    episodes: Arranged | None = None,
) -> Subjects:
    """``n`` of None takes the number of rows from the arguments, or 1 without any."""
    dtype, device = like
    if episodes is not None:
        assert n is not None
        paths = _paths(x, offset, episodes, n, n_features, like, names)
        return Subjects.along(paths, _strata(strata, n, n_strata, device, names))
    if x is None and n_features > 0:
        raise DataError(f"The model has {n_features} feature(s), so 'x' is needed.")
    if x is not None:
        x = _covariates(cast(as_tensor(x, "x"), dtype, device), n, n_features, names)
        n = x.shape[0]
    if offset is not None:
        offset = cast(as_vector(offset, names.offset, n), dtype, device)
        n = offset.shape[0]
        check_finite(offset, names.offset, names)
    if n is None and strata is not None:
        n = as_vector(strata, "strata").shape[0]
    if x is None:
        x = torch.empty(1 if n is None else n, 0, dtype=dtype, device=device)
    return Subjects(x, offset, _strata(strata, n, n_strata, device, names))


def _paths(
    x: Any,
    offset: Any,
    episodes: Arranged,
    n: int,
    n_features: int,
    like: tuple[torch.dtype, torch.device],
    names: Names,
) -> Paths:
    """Only the episodes that count need finite values. A fault is named by its subject."""
    if x is not None:
        x = as_tensor(x, "x")
        if x.ndim == 0 or x.shape[0] != episodes.given:
            wanted = f"[{episodes.given}, {n_features}], with a row for each episode"
            raise DataError(f"'x' must have shape {wanted}; got {list(x.shape)}.")
        x = episodes.pick(cast(x, *like))
    if offset is not None:
        offset = episodes.pick(cast(as_vector(offset, names.offset, episodes.given), *like))
    each = make_subjects(
        x,
        offset,
        None,
        n=episodes.subject.shape[0],
        n_features=n_features,
        n_strata=1,
        like=like,
        names=replace(names, owners=episodes.subject),
    )
    return Paths.of(n, episodes.subject, episodes.start, each.x, each.offset)


def _covariates(x: Tensor, n: int | None, n_features: int, names: Names) -> Tensor:
    """[n, n_features], all finite."""
    if x.ndim == 1 and n_features == 1:
        x = x[:, None]
    if x.ndim != 2 or x.shape[1] != n_features or (n is not None and x.shape[0] != n):
        wanted = f"[{'n' if n is None else n}, {n_features}]"
        raise DataError(f"'x' must have shape {wanted}; got {list(x.shape)}.")
    if has_values(x) and not math.isfinite(x.detach().sum()):
        for j in range(n_features):
            check_finite(x[:, j], names.column(j), names)
    return x


def _strata(
    given: Any, n: int | None, n_strata: int, device: torch.device, names: Names
) -> Tensor | None:
    """Codes [n], from one code or from one for each row; None for a single stratum."""
    if given is None:
        if n_strata > 1:
            raise DataError(f"The model has {n_strata} strata, so 'strata' is needed.")
        return None
    given = as_tensor(given, "strata")
    given = as_vector(given.expand(n or 1) if given.ndim == 0 else given, "strata", n)
    codes = given.long()
    if has_values(given):
        bad = (codes != given) | (codes < 0) | (codes >= n_strata)
        problem = f"'strata' is not an integer code from 0 to {n_strata - 1}"
        names.refuse(bad, problem, "Check the codes, and the model's n_strata.")
    return codes.to(device) if n_strata > 1 else None


def _clusters(given: Any, n: int, device: torch.device, names: Names) -> Tensor:
    values = as_vector(given, "cluster", n)
    codes = values.long()
    if values.is_floating_point() and has_values(values):
        names.refuse(codes != values, "'cluster' is not an integer", "Number the clusters.")
    return codes.to(device)


def make_rows(
    given: Inputs, *, n_features: int = 0, n_strata: int = 1, dtype: torch.dtype | None = None
) -> Rows:
    """Check shapes and values, and bring everything to one device.

    Without ``dtype``, the times and the covariates each get their own ``exact_type``.
    """
    names = Names() if given.names is None else given.names
    if given.episodes is not None:
        if given.entry is not None:
            raise DataError("'episodes' hold the entry, as each first start; leave out 'entry'.")
        names = replace(names, unit="subject", entry=names.start)
    left = as_vector(given.left, names.left)
    n = left.shape[0]
    right = as_vector(given.right, names.right, n)

    precision = exact_type(left, right, *given.times[2:])
    time_type = dtype or precision
    has_predictor = given.x is not None or given.offset is not None
    predictor_type = dtype or exact_type(given.x if has_predictor else left, given.offset)
    _, device = working_type(given.x, given.offset, *given.times)
    device = device_for(torch.promote_types(time_type, predictor_type), device)

    def column(values: Any, name: object) -> Tensor:
        return cast(as_vector(values, name, n), time_type, device)

    left, right = check_bounds(column(left, names.left), column(right, names.right), names)
    weights = entry = truncation = None
    if given.weights is not None:
        weights = column(given.weights, names.weights)
        check_weights(weights, names)
    if given.entry is not None:
        entry = column(given.entry, names.entry)
        check_finite(entry, names.entry, names)
    if given.truncation is not None:
        truncation = column(given.truncation, names.truncation)
        truncation = truncation.where(~truncation.isnan(), math.inf)
    episodes = None
    if given.episodes is not None:
        read = read_episodes(given.episodes, (time_type, device))
        episodes = arrange(read, n, last_finite_bounds(left, right), names)
    subjects = make_subjects(
        given.x,
        given.offset,
        given.strata,
        n=n,
        n_features=n_features,
        n_strata=n_strata,
        like=(predictor_type, device),
        names=names,
        episodes=episodes,
    )
    if subjects.paths is not None:
        entry = subjects.paths.start[subjects.paths.first]
    cluster = None if given.cluster is None else _clusters(given.cluster, n, device, names)
    rows = Rows(left, right, subjects, weights, entry, names, precision, cluster, truncation)
    if given.origins is None:
        return rows
    if not isinstance(given.origins, tuple | list) or len(given.origins) != 2:
        raise DataError("'origin' must be a pair: the windows' starts, and their ends.")
    return since_origins(rows, *map(column, given.origins, names.origins))
