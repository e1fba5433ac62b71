"""Every model, with the data on which calls.py times its calls."""

import copy
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchic
from torchic import simulate

TIMES = np.linspace(0.3, 3, 10)


@dataclass(frozen=True)
class Model:
    """A fitter, its data of n subjects, and the keywords of its fit."""

    name: str
    new: Callable[[], Any]
    data: Callable[..., pd.DataFrame] = simulate.visits
    covariates: tuple[str, ...] = ("x1", "x2")
    keywords: dict[str, Any] = field(default_factory=dict)
    loose: tuple[str, ...] = ()  # the columns of a fitter that takes no frame
    most_rows: int = 10**5

    def fit(self, df: pd.DataFrame, covariates: tuple[str, ...] | None = None) -> Any:
        if self.loose:
            return self.new().fit_interval_censoring(*(df[name] for name in self.loose))
        formula = " + ".join(self.covariates if covariates is None else covariates) or "1"
        return self.new().fit_interval_censoring(
            df, "left", "right", formula=formula, **self.keywords
        )


def parametric(name: str, dist: str, link: str, **fields: Any) -> Model:
    return Model(name, lambda: torchic.ParametricFitter(dist, link), **fields)


def frailty(kind: str) -> Model:
    return Model(
        f"{kind} frailty",
        lambda: torchic.ParametricFitter(frailty=kind),
        lambda n, seed: simulate.clustered(n // 5, 5, frailty=kind, seed=seed),
        keywords={"cluster_col": "cluster"},
    )


def in_sites(n: int, seed: int) -> pd.DataFrame:
    return simulate.visits(n, seed=seed).assign(site=np.arange(n) % 4)


def in_families(n: int, seed: int) -> pd.DataFrame:
    return simulate.clustered(n // 5, 5, seed=seed)


def entering_late(n: int, seed: int) -> pd.DataFrame:
    return simulate.cohort(n, coef=(0.5, 0.0), late=0.5, seed=seed).groupby("id").first()


def with_cures(n: int, seed: int) -> pd.DataFrame:
    df = simulate.visits(n, n_visits=6, seed=seed)
    df.loc[np.arange(n) % 10 < 3, ["left", "right"]] = 8.0, np.inf
    return df


def cases(n: int, seed: int) -> pd.DataFrame:
    return simulate.outbreak(n, seed=seed).assign(x=np.arange(n) % 7 - 3.0)


FAMILIES = ("exponential", "weibull", "lognormal", "loglogistic", "gamma", "generalized_gamma")
EPISODES = {"id_col": "id", "start_col": "start", "stop_col": "stop"}
MODELS = [
    Model("NPMLE", torchic.TurnbullFitter, covariates=(), loose=("left", "right")),
    Model("step PH", torchic.SemiParametricFitter),
    Model("step PO", lambda: torchic.SemiParametricFitter("po")),
    Model("step, strata", torchic.SemiParametricFitter, in_sites, keywords={"strata": "site"}),
    Model(
        "step, clusters",
        torchic.SemiParametricFitter,
        in_families,
        keywords={"cluster_col": "cluster"},
    ),
    Model(
        "step, entry", torchic.SemiParametricFitter, entering_late, keywords={"entry_col": "start"}
    ),
    Model("step, episodes", torchic.SemiParametricFitter, simulate.cohort, keywords=EPISODES),
    *(parametric(f"{d} {link}", d, link) for d in FAMILIES for link in ("ph", "po", "aft")),
    *(parametric(f"spline {link}", "spline", link) for link in ("ph", "po", "aft")),
    parametric("piecewise ph", "piecewise_exponential", "ph"),
    parametric("normal aft", "normal", "aft"),
    parametric("ancillary", "weibull", "aft", keywords={"ancillary": "x1"}),
    parametric("cure", "weibull", "aft", data=with_cures, keywords={"cure": "x1"}),
    parametric("weibull, episodes", "weibull", "ph", data=simulate.cohort, keywords=EPISODES),
    Model(
        "stratified Weibull", torchic.StratifiedWeibullFitter, in_sites, keywords={"strata": "site"}
    ),
    Model("pairwise", torchic.PairwiseCoxFitter, most_rows=10**4),  # its time grows as n²
    frailty("gamma"),
    frailty("normal"),
    parametric(
        "origins",
        "lognormal",
        "aft",
        data=cases,
        covariates=("x",),
        keywords={"origin_cols": ("origin_from", "origin_to")},
    ),
    Model(
        "incidence",
        torchic.CumulativeIncidenceFitter,
        simulate.competing_risks,
        covariates=(),
        loose=("left", "right", "cause"),
    ),
    Model(
        "competing risks",
        torchic.CompetingRisksFitter,
        simulate.competing_risks,
        ("x",),
        {"cause_col": "cause"},
    ),
    Model(
        "illness-death",
        torchic.IllnessDeathFitter,
        simulate.illness_death,
        ("x",),
        {"exit_col": "exit", "death_col": "died"},
    ),
]


@dataclass
class Study:
    """A model, fitted to its data, and what else its calls are given."""

    model: Model
    df: pd.DataFrame
    fitted: Any

    def fresh_fit(self) -> Any:
        """One that has kept nothing from an earlier call."""
        return copy.deepcopy(self.fitted)

    @cached_property
    def one(self) -> pd.DataFrame:
        """The first subject."""
        return self.df[self.df["id"] == 0] if "id" in self.df else self.df.iloc[:1]

    @property
    def limits_resample(self) -> bool:
        """Whether the limits of its curves come from a bootstrap."""
        is_step_fit = isinstance(self.fitted, torchic.SemiParametricFitter)
        is_pairwise = isinstance(self.fitted, torchic.PairwiseCoxFitter)
        return is_pairwise or (is_step_fit and "cluster_col" in self.model.keywords)

    @cached_property
    def for_limits(self) -> pd.DataFrame:
        """Everyone; but a step curve along a path of covariates has refits of its own."""
        is_step_fit = isinstance(self.fitted, torchic.SemiParametricFitter)
        return self.one if is_step_fit and "id" in self.df else self.df

    @cached_property
    def reduced(self) -> Any:
        return self.model.fit(self.df, self.model.covariates[:-1])

    @cached_property
    def folder(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory()

    @cached_property
    def file(self) -> Path:
        path = Path(self.folder.name) / "fit.torchic"
        self.fresh_fit().save(path)
        return path

    @cached_property
    def ends(self) -> tuple[torch.Tensor, ...]:
        return torch.tensor(self.df[["left", "right"]].to_numpy().T.copy()).unbind()

    @cached_property
    def x(self) -> torch.Tensor:
        return torch.tensor(self.df[list(self.model.covariates)].to_numpy())

    @cached_property
    def curves(self) -> pd.DataFrame:
        return self.fitted.predict_survival_function(self.df, TIMES)

    @cached_property
    def survival_at_ends(self) -> list[np.ndarray]:
        hazards = self.fitted.compute_residuals(self.df, "cox_snell_interval")
        return [np.exp(-hazards[end].to_numpy()) for end in ("lower", "upper")]

    @cached_property
    def visits(self) -> pd.DataFrame:
        """As many rows as the data have, four to a subject."""
        rows = np.arange(len(self.df))
        return pd.DataFrame({"id": rows // 4, "time": rows % 4 + 1.0, "status": rows % 8 == 7})

    @cached_property
    def dates(self) -> list[pd.Series]:
        first = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(len(self.df)) % 500, "D")
        return [pd.Series(first + pd.Timedelta(days=days)) for days in (0, 3, 10, 12)]

    @cached_property
    def texts(self) -> pd.Series:
        return "<" + (1 + self.df["left"].round(2)).astype(str)
