"""The engine of smooth likelihoods against autograd, and a toy model through the fitter."""

import math

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.optimize import minimize
from support import mixed

import torchic
from torchic.distributions import Weibull
from torchic.inputs import Inputs, make_rows
from torchic.models import Layout, SmoothModel
from torchic.rows import Subjects
from torchic.solvers.smooth import jets
from torchic.solvers.smooth.autograd import by_autograd
from torchic.solvers.smooth.likelihood import Likelihood
from torchic.solvers.smooth.objective import SmoothObjective
from torchic.solvers.smooth.parameters import Parameters
from torchic.solvers.smooth.problem import SmoothProblem
from torchic.solvers.smooth.sums import Term, log_sum_over_nodes, sum_by_unit

LAYOUT = Layout({"eta": 2, "extra": 1}, ("a", "b"), ("c",), {"known": 0.3}, n_strata=2)
ROWS, UNITS = 12, 4


def random(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


SUBJECTS = Subjects(random(ROWS, 3), None, torch.arange(ROWS) % 2)
UNIT_OF = torch.arange(ROWS) // 3
NODES = random(5, 1, 1, seed=1)


def row_formula(at, subjects, shift=0.0):
    eta = at.linear(subjects, "eta") + shift
    a = at.linear(subjects, "a", "extra", "known")
    b = at.linear(subjects, "b")
    bounded = (-(eta * a).exp()).log1mexp() - (b.exp() + 1.0).log()
    either = jets.where(subjects.x[:, 0] > 0, bounded, (eta - b).log_sigmoid())
    return jets.logaddexp(either, by_autograd(torch.atan2, eta, b.exp()))


def by_row(at):
    for index in torch.arange(ROWS).split(7):
        yield Term(UNIT_OF[index], row_formula(at, SUBJECTS.select(index)))


def by_unit(at):
    yield Term(torch.arange(UNITS), sum_by_unit(list(by_row(at)), UNITS).log_sigmoid())


def integral_by_row(at):
    shift = at.linear(SUBJECTS, "c").exp() * NODES
    yield Term(UNIT_OF, log_sum_over_nodes(row_formula(at, SUBJECTS, shift)).exp())


def integral_by_unit(at):
    c = at.linear(SUBJECTS, "c")
    rows = Term(UNIT_OF, row_formula(at, SUBJECTS, c.exp() * NODES))
    integrand = sum_by_unit([rows, *by_row(at)], UNITS) - c * c * NODES
    yield Term(torch.arange(UNITS), log_sum_over_nodes(integrand))


class Given(Likelihood):
    def __init__(self, terms, n_units=UNITS):
        self.terms, self.n_units = terms, n_units


@pytest.mark.parametrize("terms", [by_row, by_unit, integral_by_row, integral_by_unit])
@pytest.mark.parametrize("size", [1, 2])
def test_derivatives_equal_autograd(terms, size):
    likelihood = Given(terms)
    points = 0.3 * random(size, LAYOUT.size, seed=2)
    weights = random(size, UNITS, seed=3).exp()
    centre = random(size, 3, seed=4)
    objective = SmoothObjective(likelihood, LAYOUT, weights, weights.sum(1), centre)
    found = objective.expand(points)

    def values(point):
        return likelihood.values(Parameters(LAYOUT, point[None], centre[-1:]))[0]

    scores = torch.func.jacrev(values)(points[-1])
    hessian = torch.func.jacrev(torch.func.grad(lambda p: weights[-1] @ values(p)))(points[-1])
    assert found.log_likelihood[-1].item() == approx((weights[-1] @ values(points[-1])).item())
    assert torch.allclose(found.gradient[-1], weights[-1] @ scores, rtol=1e-10, atol=1e-12)
    assert torch.allclose(found.information[-1], -hessian, rtol=1e-10, atol=1e-12)
    if size == 1:
        assert torch.allclose(objective.unit_scores(points), scores, rtol=1e-10, atol=1e-12)


class Counts(Likelihood):
    """Poisson counts, held as left ends, with the log mean a + eta. Optionally a <= ceiling."""

    may_be_infinite = ("a",)

    def __init__(self, rows, ceiling=None):
        self.rows, self.n_units, self.ceiling = rows, len(rows), ceiling
        self.is_constrained = ceiling is not None

    def terms(self, at):
        log_mean = at.linear(self.rows.subjects, "a", "eta")
        yield Term(torch.arange(self.n_units), log_mean * self.rows.left - log_mean.exp())

    def constraints(self, at):
        yield -at.linear(self.rows.subjects, "a") + self.ceiling


def count_problem(counts, strata=None, ceiling=None):
    n_strata = 1 if strata is None else 2
    given = Inputs(counts, counts, SUBJECTS.x[:, :1], strata=strata)
    rows = make_rows(given, n_features=1, n_strata=n_strata)
    layout = Layout({"eta": 1}, ("a",), n_strata=n_strata)
    return SmoothProblem(rows, layout, lambda own: Counts(own, ceiling), {})


def test_a_binding_constraint_against_scipy():
    counts = np.arange(ROWS) % 5.0
    x = (SUBJECTS.x[:, 0] - SUBJECTS.x[:, 0].mean()).numpy()
    problem = count_problem(counts, ceiling=0.2)
    solution = problem.solve(None, None, "auto")
    expected = minimize(
        lambda p: (np.exp(p[1] + p[0] * x) - counts * (p[1] + p[0] * x)).sum(),
        [0, 0],
        bounds=[(None, None), (None, 0.2)],
        tol=1e-14,
    )
    assert solution.converged and expected.x[1] == 0.2
    assert problem.to_parameters(solution.point)[0].tolist() == approx(expected.x, abs=1e-6)


def test_a_parameter_at_infinity_leaves_the_rest_converged():
    is_second = np.arange(ROWS) % 2
    counts = np.arange(ROWS) % 5.0 * is_second
    problem = count_problem(counts, is_second)
    solution = problem.solve(None, None, "auto")
    alone = count_problem(counts).batch
    rest = count_problem(counts).solve(torch.tensor(is_second[None] * 1.0), None, "auto")
    assert solution.converged and solution.expansion.is_infinite.tolist() == [[False, True, False]]
    assert problem.batch(solution).coef.item() == approx(alone(rest).coef.item(), abs=1e-8)
    assert problem.covariance(solution)[1, 1] > 1e10


class Toy(SmoothModel):
    """The Weibull AFT model, so that the built-in one can check it."""

    link = "aft"

    def __init__(self, n_features=0, n_strata=1):
        names = ("log_scale", "log_shape")
        super().__init__(Layout({"eta": n_features}, names, n_strata=n_strata))

    def distribution_at(self, eta, log_scale, log_shape):
        return Weibull((log_scale + eta).exp(), log_shape.exp(), validate_args=False)


def test_a_toy_model_gets_all_that_the_fitters_do(monkeypatch, tmp_path):
    monkeypatch.setitem(vars(torchic.models.zoo)["_registered"], "toy", Toy)
    df = mixed(120).assign(site=np.arange(120) % 2, n=1.0 + np.arange(120) % 3)
    df["entry"] = df["left"] * (df["site"] / 2)
    options = {"formula": "x1 + x2", "strata": "site", "weights_col": "n", "entry_col": "entry"}
    fitters = torchic.ModelFitter("toy"), torchic.ParametricFitter("weibull", "aft")

    def results(fitter):
        robust = fitter.fit_interval_censoring(df, "left", "right", robust=True, **options).summary
        fitter.fit_interval_censoring(df, "left", "right", **options)
        found = [robust, fitter.summary, fitter.score(df), fitter.impute(seed=0, expand=True)]
        found += [*fitter.predict_survival_interval(df[:3], [0.5, 2, math.inf])]
        found += [fitter.predict_percentile_interval(df[:3])]
        found += [fitter.AIC_, fitter.BIC_, fitter.predict_hazard(df[:3], [0.5, 2])]
        found += [fitter.plot_survival_function().lines[0].get_ydata()]
        fitter.bootstrap(4, seed=0).save(tmp_path / "fit")
        loaded = torchic.load(tmp_path / "fit")
        found += [loaded.summary, loaded.predict_median(df[:3])]
        fitter.fit_interval_censoring(df, "left", "right", formula="x1")
        return [*found, fitter.profile_intervals()]

    for toy, built_in in zip(*map(results, fitters), strict=True):
        assert np.allclose(toy, built_in, rtol=1e-5, atol=1e-9)


def test_a_step_model_from_the_zoo_has_no_information_criteria():
    fitter = torchic.ModelFitter("semiparametric_ph")
    fitter.fit_interval_censoring(mixed(40), "left", "right", formula="x1")
    assert not hasattr(fitter, "AIC_")
    assert not hasattr(fitter, "BIC_")
