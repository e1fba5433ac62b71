"""A regression's estimates as tables, for code, a terminal or a notebook."""

import html
import math
import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr
from torch import Tensor

from torchic.errors import check_choice
from torchic.fitters.base import Fitter

LINK_NAMES = {
    "ph": "proportional hazards (exp(coef) is a hazard ratio)",
    "po": "proportional odds (exp(coef) multiplies the odds of survival)",
    "aft": "accelerated failure time (exp(coef) multiplies the time)",
}
RATIO_NAMES = {"ph": "Hazard ratios", "po": "Odds ratios of survival", "aft": "Time ratios"}
BASELINE_TITLE = "Baseline parameters (not effects)"


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def _formatted(table: pd.DataFrame, decimals: int) -> pd.DataFrame:
    """Numbers too small or too large for the decimals are shown with an exponent, never as 0."""

    def show(value: Any) -> str:
        if isinstance(value, int | np.integer):
            return str(value)
        readable = value == 0 or 10.0 ** (1 - max(decimals, 2)) <= abs(value) < 1e6
        return f"{value:.{decimals}f}" if readable else f"{value:.{min(decimals, 2)}e}"

    return table.astype(object).map(show)


class Summaries(Fitter):
    _model_based_errors = "observed information"

    @property
    def params_(self) -> pd.Series:
        """The coefficients, then any parameters of the baseline."""
        return pd.Series(
            self.model_.parameter_vector().numpy(), self._parameter_names(), name="coef", copy=True
        )

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        names = self._parameter_names()
        return pd.DataFrame(self._covariance.numpy(), names, names, copy=True)

    @property
    def standard_errors_(self) -> pd.Series:
        return pd.Series(
            self._covariance.diagonal().sqrt().numpy(), self._parameter_names(), name="se"
        )

    @property
    def confidence_intervals_(self) -> pd.DataFrame:
        """Normal limits about the estimate."""
        level, coef, margin = (
            f"{100 * (1 - self.alpha):g}%",
            self.params_,
            self._z * self.standard_errors_,
        )
        return pd.DataFrame(
            {f"{level} lower-bound": coef - margin, f"{level} upper-bound": coef + margin}
        )

    @property
    def summary(self) -> pd.DataFrame:
        level, coef, se = (
            f"{100 * (1 - self.alpha):g}%",
            self.params_.to_numpy(),
            self.standard_errors_.to_numpy(),
        )
        lower, upper = self.confidence_intervals_.to_numpy().T
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            log_p = math.log(2) + log_ndtr(-np.abs(coef / se))
            table = {
                "coef": coef,
                "exp(coef)": np.exp(coef),
                "se(coef)": se,
                f"coef lower {level}": lower,
                f"coef upper {level}": upper,
                f"exp(coef) lower {level}": np.exp(lower),
                f"exp(coef) upper {level}": np.exp(upper),
                "cmp to": np.zeros_like(coef),
                "z": coef / se,
                "p": np.exp(log_p),
                "-log2(p)": -log_p / math.log(2),
            }
        return pd.DataFrame(table, index=self._parameter_names())

    def print_summary(
        self, decimals: int = 4, style: str | None = None, columns: Any = None, **extra: Any
    ) -> None:
        """``style`` is "ascii" or "html"; by default, whichever suits. ``columns`` picks from
        ``summary``, and further keywords are added to the heading."""
        if style is None and _in_notebook():
            sys.modules["IPython"].display.display_html(
                self._html(decimals, columns, extra), raw=True
            )
            return
        check_choice("style", style or "ascii", ("ascii", "html"))
        print((self._html if style == "html" else self._ascii)(decimals, columns, extra))

    def _repr_html_(self) -> str | None:
        return None if self._state is None else self._html(4, None, {})

    @property
    def _covariance(self) -> Tensor:
        assert self._fitted.covariance is not None
        return self._fitted.covariance

    def _parameter_names(self) -> pd.Index:
        return pd.Index(self._fitted.schema.coding.names, name="covariate", dtype=object)

    def _error_source(self) -> str:
        state = self._fitted
        source = "robust sandwich" if state.robust else self._model_based_errors
        if state.plan is not None:
            source = f"bootstrap ({state.plan.method}), {state.plan.n_samples} replicates"
            if state.failures:
                source += f", {state.failures} failed and left out"
        if state.schema.cluster is not None:
            source += f", clustered by {state.schema.cluster}"
        if state.n_clusters is not None:
            source += f" ({state.n_clusters} clusters)"
        if (unused := state.set_aside) is not None:
            source += f"; not the bootstrap of {unused.n_samples}, where {unused.failures} failed"
        return source

    def _heading(self) -> dict[str, str]:
        state, convergence = self._fitted, self.convergence_
        schema, counts = state.schema, state.counts
        kinds = ", ".join(f"{count:.10g} {kind}" for kind, count in counts.items() if count)
        roles = {
            "outcome": ", ".join(str(name) for name in schema.outcome if name is not None),
            "weights": schema.weights,
            "entry": schema.entry,
            "offset": schema.offset,
            "strata": f"{', '.join(map(str, schema.strata))} ({schema.n_strata})"
            if schema.strata
            else None,
        }
        return {
            "model": type(self).__name__,
            "link": LINK_NAMES[state.model.link],
            **{role: str(name) for role, name in roles.items() if name is not None},
            "observations": f"{sum(counts.values()):.10g} ({kinds})",
            "converged": f"in {convergence.iterations} iterations"
            if convergence.converged
            else f"NO. {convergence.message}",
            "standard errors": self._error_source(),
            "log-likelihood": f"{self.log_likelihood_:.3f}",
        }

    def _tables(self, columns: Any) -> dict[str, pd.DataFrame]:
        """By title. Only a covariate's exp(coef) is a ratio, so a baseline's parameters stand
        apart, and show theirs only if ``columns`` asks for it."""
        summary = self.summary
        n_features = self.model_.n_features
        limits = [name for name in summary if name.startswith("coef ")]
        ratios = [name for name in summary if name.startswith("exp(coef)")]
        shown = ["coef", "se(coef)", *limits, "z", "p"]
        if columns is not None:
            shown = [columns] if isinstance(columns, str) else list(columns)
        tables = {"": summary[shown].iloc[:n_features]}
        if columns is None and n_features > 0:
            tables[RATIO_NAMES[self.model_.link]] = summary[ratios].iloc[:n_features]
        if len(summary) > n_features:
            tables[BASELINE_TITLE] = summary[shown].iloc[n_features:]
        return tables

    def _ascii(self, decimals: int, columns: Any, extra: dict[str, Any]) -> str:
        heading = self._heading() | extra
        width = max(map(len, heading))
        parts = ["\n".join(f"{name:>{width}} = {value}" for name, value in heading.items())]
        for title, table in self._tables(columns).items():
            body = (
                _formatted(table, decimals).to_string(index_names=False)
                if len(table)
                else "(no covariates)"
            )
            parts.append(f"{title}\n{body}" if title else body)
        for caution in self.cautions_:
            parts.append(f"Warning: {caution}")
        return "\n\n".join(parts)

    def _html(self, decimals: int, columns: Any, extra: dict[str, Any]) -> str:
        rows = "".join(
            f"<tr><th>{html.escape(name)}</th>"
            f'<td style="text-align:left">{html.escape(str(value))}</td></tr>'
            for name, value in (self._heading() | extra).items()
        )
        tables = "".join(
            f"<p><b>{html.escape(title)}</b></p>" * bool(title)
            + _formatted(table, decimals).to_html(index_names=False, border=0)
            for title, table in self._tables(columns).items()
        )
        cautions = "".join(
            f"<p><b>Warning:</b> {html.escape(caution, quote=False)}</p>"
            for caution in self.cautions_
        )
        body = f"<table>{rows}</table>{tables}{cautions}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
