"""The printed summary of a regression, for a terminal or a notebook."""

import html
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchic.errors import check_choice
from torchic.frames import estimates
from torchic.frames.design import MAIN
from torchic.frames.fitting import cautions_of
from torchic.frames.record import Fit

LINK_NAMES = {
    "ph": "proportional hazards (exp(coef) is a hazard ratio)",
    "po": "proportional odds (exp(coef) multiplies the odds of survival)",
    "aft": "accelerated failure time (exp(coef) multiplies the time)",
}
RATIO_TITLES = {"ph": "Hazard ratios", "po": "Odds ratios of survival", "aft": "Time ratios"}
BASELINE_TITLE = "Baseline parameters (not effects)"
NOTABLE_BIAS = 0.05  # of a coefficient's size: from here on, the heading points to the correction


@dataclass
class Report:
    """Lines of ``heading`` by their name, then ``tables`` by their title, then warnings."""

    heading: dict[str, str]
    tables: dict[str, pd.DataFrame]
    cautions: list[str]

    @classmethod
    def of(cls, fit: Fit, title: str, columns: Any = None) -> "Report":
        """``columns`` picks from those of ``estimates.summary``."""
        return cls(_heading(fit, title), _tables(fit, columns), cautions_of(fit))

    def show(self, decimals: int, style: str | None) -> None:
        """``style`` is "ascii" or "html"; by default, whichever suits."""
        if style is None and _in_notebook():
            sys.modules["IPython"].display.display_html(self.html(decimals), raw=True)
            return
        check_choice("style", style or "ascii", ("ascii", "html"))
        print(self.html(decimals) if style == "html" else self.ascii(decimals))

    def ascii(self, decimals: int) -> str:
        width = max(map(len, self.heading))
        parts = ["\n".join(f"{name:>{width}} = {value}" for name, value in self.heading.items())]
        for title, table in self.tables.items():
            body = "(no covariates)"
            if len(table):
                body = _formatted(table, decimals).to_string(index_names=False)
            parts.append(f"{title}\n{body}" if title else body)
        parts += [f"Warning: {caution}" for caution in self.cautions]
        return "\n\n".join(parts)

    def html(self, decimals: int) -> str:
        parts = ["<table>"]
        for name, value in self.heading.items():
            cell = f'<td style="text-align:left">{html.escape(value)}</td>'
            parts.append(f"<tr><th>{html.escape(name)}</th>{cell}</tr>")
        parts.append("</table>")
        for title, table in self.tables.items():
            if title:
                parts.append(f"<p><b>{html.escape(title)}</b></p>")
            parts.append(_formatted(table, decimals).to_html(index_names=False, border=0))
        for caution in self.cautions:
            parts.append(f"<p><b>Warning:</b> {html.escape(caution, quote=False)}</p>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def shifts_location(fit: Fit) -> bool:
    """Whether the coefficients are differences on the real line, and not the logs of ratios."""
    return fit.model.on_real_line and fit.model.link == "aft"


def _heading(fit: Fit, title: str) -> dict[str, str]:
    heading = {"model": title, "link": LINK_NAMES[fit.model.link]}
    if shifts_location(fit):
        heading["link"] = "location shift (coef adds to the outcome)"
    for role, names in fit.schema.roles.in_use().items():
        if role != "cluster":  # which stands with the standard errors
            heading[role] = ", ".join(map(str, names))
    if "strata" in heading:
        heading["strata"] += f" ({fit.schema.strata.count})"
    kinds = [f"{count:.10g} {kind}" for kind, count in fit.counts.by_name().items() if count]
    heading["observations"] = f"{sum(fit.counts):.10g} ({', '.join(kinds)})"
    if fit.convergence.converged:
        heading["converged"] = f"in {fit.convergence.iterations} iterations"
    else:
        heading["converged"] = f"NO. {fit.convergence.message}"
    heading["standard errors"] = _source_of_errors(fit)
    heading["log-likelihood"] = f"{fit.log_likelihood:.3f}"
    if len(fit.covariance) > fit.model.n_features:  # a step baseline has no count of parameters
        heading["AIC, BIC"] = f"{estimates.aic(fit):.3f}, {estimates.bic(fit):.3f}"
    if fit.convergence.converged and estimates.likely_bias(fit) > NOTABLE_BIAS:
        heading["small sample"] = (
            f"the coefficients are likely to be too large by {NOTABLE_BIAS:.0%} or more; "
            "see bias_corrected_summary()"
        )
    return heading


def _source_of_errors(fit: Fit) -> str:
    source = "robust sandwich" if fit.robust else fit.model.covariance_source
    if (run := fit.bootstrap) is not None:
        source = f"bootstrap ({run.plan.method}), {run.plan.n_samples} replicates"
        if run.failures:
            source += f", {run.failures} failed and left out"
    if fit.model.has_frailty and not fit.robust and fit.bootstrap is None and fit.set_aside is None:
        return source
    if fit.schema.roles.cluster is not None:
        source += f", clustered by {fit.schema.roles.cluster}"
    if fit.n_clusters is not None:
        source += f" ({fit.n_clusters} clusters)"
    if (run := fit.set_aside) is not None:
        source += f"; not the bootstrap of {run.plan.n_samples}, where {run.failures} failed"
    return source


def _tables(fit: Fit, columns: Any) -> dict[str, pd.DataFrame]:
    """Only an effect's exp(coef) is a ratio, so a baseline's parameters stand apart, and show
    theirs only if ``columns`` asks for it."""
    summary = estimates.summary(fit)
    limits = [name for name in summary if name.startswith("coef ")]
    ratios = [name for name in summary if name.startswith("exp(coef)")]
    shown = ["coef", "se(coef)", *limits, "z", "p"]
    if columns is not None:
        shown = [columns] if isinstance(columns, str) else list(columns)
    n_features = fit.model.n_features
    tables = {"": summary[shown].iloc[:n_features]}
    effects = summary[ratios].iloc[fit.schema.design.places.get(MAIN, slice(n_features))]
    if columns is None and len(effects) and not shifts_location(fit):
        tables[RATIO_TITLES[fit.model.link]] = effects
    if len(summary) > n_features:
        tables[BASELINE_TITLE] = summary[shown].iloc[n_features:]
    return tables


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def _formatted(table: pd.DataFrame, decimals: int) -> pd.DataFrame:
    """Numbers too small or too large for the decimals are shown with an exponent, never as 0."""
    smallest = 10.0 ** (1 - max(decimals, 2))

    def show(value: float) -> str:
        if isinstance(value, int | np.integer):
            return str(value)
        readable = value == 0 or smallest <= abs(value) < 1e6
        return f"{value:.{decimals}f}" if readable else f"{value:.{min(decimals, 2)}e}"

    return table.astype(object).map(show)
