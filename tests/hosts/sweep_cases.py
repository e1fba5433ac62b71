"""A use of every public name on tensors, for test_sweep.py. Only public paths are used.

A case takes a ``Scene`` and returns anything that holds numbers. One marked ``by_row`` returns
results whose first axis is the scene's ``batch``.
"""

from functools import cached_property

import numpy as np
import torch
from matplotlib.figure import Figure

import torchic
from torchic import distributions, intervals, models, ops, simulate

FRAME = simulate.visits(60, exact=0.2, seed=1).astype("float32").astype(float)
ENDS = "left", "right"
TIMES = [0.5, 1.0, 2.0]
CASES = {}


class Rayleigh(distributions.Lifetime):
    """A user's family, which is fitted by autograd and leans on a built-in one."""

    arg_constraints = {"scale": torch.distributions.constraints.positive}

    def log_prob(self, t):
        return distributions.Weibull(self.scale, 2.0).log_prob(t)

    def log_survival(self, t):
        return distributions.Weibull(self.scale, 2.0).log_survival(t)


class Rows:
    """The first n rows, as a frame and as float32 tensors."""

    def __init__(self, n, device):
        self.df = FRAME[:n]
        table = torch.from_numpy(self.df.to_numpy("float32")).to(device)
        self.left, self.right = table[:, 0], table[:, 1]
        self.x = table[:, 2:]
        self.score = table[:, 2]
        self.ends = self.left, self.right


class Scene:
    """``train`` is fitted to, and ``batch`` predicted for. Every model, distribution and fitter
    goes through ``kept`` before its use. Fits are made once in a scene."""

    def __init__(self, device="cpu", kept=lambda thing: thing, n_train=60, n_batch=6, fits=None):
        self.device, self.kept = device, kept
        self.train, self.batch = Rows(n_train, device), Rows(n_batch, device)
        self.fits = {} if fits is None else fits

    def once(self, name, fit):
        if name not in self.fits:
            self.fits[name] = self.kept(fit())
        return self.fits[name]

    def fitter(self, kind, *arguments, **options):
        def fit():
            fitter = self.kept(kind(*arguments))
            return fitter.fit_interval_censoring(self.train.df, *ENDS, **options)

        return self.once(repr((kind, arguments, options)), fit)

    @property
    def semiparametric(self):
        return self.fitter(torchic.SemiParametricFitter)

    @property
    def weibull(self):
        return self.fitter(torchic.ParametricFitter, robust=True)

    @cached_property
    def survival(self):
        """[n, times], for the training rows."""
        return (-torch.stack([t * self.train.score.exp() for t in TIMES], 1)).exp()


def case(name, by_row=False):
    def register(function):
        CASES[name] = function, by_row

    return register


def axes():
    return Figure().subplots()


# Distributions


def use_distribution(family, s):
    """With a family's parameters from a network, and with one of them a number."""
    left, right = s.batch.ends
    outputs = torch.stack([s.batch.score * k / 4 for k in (1, 2, 3)], 1)
    found = s.kept(family.from_unconstrained(outputs[:, : len(family.arg_constraints)]))
    mixed = s.kept(family(s.batch.score.exp(), *[0.7] * (len(family.arg_constraints) - 1)))
    methods = "log_prob", "log_survival", "log_cdf", "log_tails", "log_hazard"
    return [
        [getattr(found, method)(left) for method in methods],
        [found.interval_log_prob(left, right), mixed.interval_log_prob(1.0, 2.0)],
        [found.icdf(0.3), mixed.mean],
    ]


for name in ("Exponential", "Gamma", "GeneralizedGamma", "LogLogistic", "LogNormal", "Weibull"):
    CASES[name] = lambda s, name=name: use_distribution(getattr(distributions, name), s), True


for name in ("Logistic", "Normal"):
    CASES[name] = lambda s, name=name: use_distribution(getattr(distributions, name), s), True


def use_head(family, s, **options):
    outputs = torch.stack([s.batch.score * k / 4 for k in (1, 2, 3)], 1)
    found = s.kept(family.from_unconstrained(outputs, **options))
    return found.interval_log_prob(*s.batch.ends), found.log_hazard(1.5), found.icdf(0.2)


for name, options in {
    "Cured": {},
    "PiecewiseExponential": {"knots": TIMES[1:]},
    "Spline": {"knots": TIMES},
}.items():
    CASES[name] = lambda s, n=name, o=options: use_head(getattr(distributions, n), s, **o), True


@case("Lifetime", by_row=True)
def _(s):
    return use_distribution(Rayleigh, s), Rayleigh(s.batch.score.exp()).sample() > 0


# Models


def use_model(s, name, build):
    def fit():
        model = s.kept(build())
        return model.fit(*s.train.ends, s.train.x if model.n_features else None).to(s.device)

    model = s.once(name, fit)
    loaded = build()
    loaded.load_state_dict(model.state_dict(), assign=loaded.coef.is_meta)
    x = s.batch.x if model.n_features else None
    results = [model(*s.batch.ends, x), loaded(*s.batch.ends, x)]
    if model.n_features:
        results += [model.log_survival(TIMES, x), model.quantile(0.4, x)]
    if isinstance(model, models.Parametric):
        results.append(model.distribution(x).mean)
    return results


class Constant(models.SmoothModel):
    """A user's model, with a constant hazard."""

    link = "ph"

    def __init__(self):
        super().__init__(models.Layout({"eta": 2}, ("log_rate",)))

    def distribution_at(self, eta, log_rate):
        return distributions.Exponential((-log_rate - eta).exp(), validate_args=False)


@case("Layout")
def _(s):
    return s.kept(models.Layout({"eta": 2}, ("log_rate",))).size


for name, build in {
    "SmoothModel": Constant,
    "NPMLE": models.NPMLE,
    "SemiParametric": lambda: models.SemiParametric(2, "po"),
    "Parametric": lambda: models.Parametric(2, "loglogistic", "ph"),
    "PairwiseCox": lambda: models.PairwiseCox(2),
    "create_model": lambda: torchic.create_model("weibull_aft", n_features=2),
}.items():
    CASES[name] = lambda s, name=name, build=build: use_model(s, name, build), True


def fit_batch(s, model, **options):
    weights = np.random.default_rng(0).uniform(0.5, 2, (len(s.batch.df), len(FRAME)))
    return s.kept(model.fit_batch(*s.train.ends, s.train.x, weights=weights, **options))


@case("BatchFit", by_row=True)
def _(s):
    fits = fit_batch(s, models.Parametric(2, "exponential"), backend="torch")
    assert isinstance(fits, models.BatchFit)
    return fits.log_likelihood, fits.converged


@case("StepBatchFit", by_row=True)
def _(s):
    fits = fit_batch(s, models.SemiParametric(2))
    assert isinstance(fits, models.StepBatchFit)
    return fits.log_likelihood, fits.converged


@case("SurvivalModel")
def _(s):
    """As a head, with strata, entry and weights."""
    strata = np.arange(len(s.train.df)) % 2
    head = s.kept(models.Parametric(n_strata=2))
    head.init_baseline(*s.train.ends, strata=strata, weights=s.train.score.exp()).to(s.device)
    assert isinstance(head, models.SurvivalModel)
    return head(*s.train.ends, offset=s.train.score, strata=strata, entry=s.train.left / 2)


@case("Episodes", by_row=True)
def _(s):
    def halves(rows):
        """Two episodes for each row, the later ones first."""
        subject = np.tile(np.arange(len(rows.df)), 2)
        cut = torch.ones_like(rows.left)
        start, stop = torch.cat([cut, rows.left / 2 - 9]), torch.cat([cut * np.inf, cut])
        return torch.cat([rows.x, -rows.x]), torchic.Episodes(subject, start, stop)

    x, episodes = halves(s.train)
    loss = torchic.ProfileLoss("po")(x[:, 0], *s.train.ends, episodes=episodes)
    model = s.once(
        "Episodes", lambda: models.SemiParametric(2).fit(*s.train.ends, x, episodes=episodes)
    )
    x, episodes = halves(s.batch)
    values = model(*s.batch.ends, x, episodes=episodes)
    return values + loss, model.quantile(0.3, x, episodes=episodes)


@case("split")
def _(s):
    df = intervals.split(s.train.df, *ENDS, [1.0])
    roles = {"id_col": "id", "start_col": "start", "stop_col": "stop", "formula": "x1 + x2"}
    fitter = s.kept(torchic.SemiParametricFitter().fit_interval_censoring(df, *ENDS, **roles))
    return fitter.summary, fitter.predict_survival_function(df, TIMES, conditional_after=0.1)


@case("Convergence")
def _(s):
    convergence = s.kept(s.semiparametric.convergence_)
    assert isinstance(convergence, models.Convergence)
    return convergence.converged


@case("register_distribution")
def _(s):
    torchic.register_distribution("sweep_rayleigh", Rayleigh)
    return s.kept(models.Parametric(0, "sweep_rayleigh")).fit(*s.train.ends).baseline


@case("register_model")
def _(s):
    torchic.register_model("sweep_npmle", models.NPMLE)
    return s.kept(torchic.create_model("sweep_npmle")).fit(*s.train.ends).masses


@case("survival_frame", by_row=True)
def _(s):
    model = s.once("head", lambda: models.SemiParametric().fit(*s.train.ends, offset=s.train.score))
    times = torch.from_numpy(np.float32(TIMES)).to(s.device)
    return torchic.survival_frame(model, times, offset=s.batch.score, within="linear").T


# Operators and losses


@case("emicm")
def _(s):
    found = ops.turnbull_intervals(*s.train.ends)
    return [ops.emicm(found.first, found.last, w) for w in (None, s.train.score.exp())]


@case("TurnbullIntervals")
def _(s):
    return s.kept(ops.TurnbullIntervals(*ops.turnbull_intervals(*s.train.ends, "both")))


@case("ProfileLoss")
def _(s):
    loss = s.kept(torchic.ProfileLoss("po"))
    return loss(s.train.score, *s.train.ends, weights=np.ones(len(s.train.df)))


@case("pairwise_loss")
def _(s):
    return ops.pairwise_loss(s.train.score, *s.train.ends, x=s.train.x, gamma=[1.0, 0.2, 0.1])
