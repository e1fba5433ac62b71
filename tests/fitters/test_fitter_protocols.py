"""Fitters under pickle and scikit-learn's cloning."""

import copy
import io
import pickle
from multiprocessing.reduction import ForkingPickler

import pytest
import torch
from sklearn.base import clone
from support import fit, mixed

import torchic

FITTERS = {
    torchic.TurnbullFitter: {"closed": "both", "alpha": 0.1, "label": ("arm", 1)},
    torchic.SemiParametricFitter: {"link": "po", "closed": "left", "alpha": 0.1},
    torchic.ParametricFitter: {"dist": "gamma", "link": "aft", "alpha": 0.1},
    torchic.StratifiedWeibullFitter: {"link": "aft", "alpha": 0.1},
    torchic.PairwiseCoxFitter: {"finite_follow_up": True, "alpha": 0.1},
}
every_fitter = pytest.mark.parametrize("kind", FITTERS)


def fitted(fitter):
    df = mixed(80)
    if isinstance(fitter, torchic.TurnbullFitter):
        return fitter.fit_interval_censoring(df["left"], df["right"])
    return fit(fitter, df)


class RefusesTensors(ForkingPickler):
    def reducer_override(self, value):
        assert not isinstance(value, torch.Tensor | torch.UntypedStorage | torch.TypedStorage)
        return NotImplemented


@every_fitter
@pytest.mark.filterwarnings("ignore:.*imputed times are infinite")
def test_a_pool_sees_no_tensor(kind):
    found, file = fitted(kind()).bootstrap(4, seed=0), io.BytesIO()
    RefusesTensors(file).dump(found)
    options = {"method": "full", "seed": 0}
    for other in (pickle.loads(file.getvalue()), copy.deepcopy(found)):
        assert other.impute(mixed(80)[:2], **options).equals(found.impute(mixed(80)[:2], **options))
        assert other.model_ is not found.model_


def test_code_without_a_name_is_copied():
    found = fitted(torchic.ParametricFitter())
    found.model_.register_forward_hook(lambda module, inputs, output: 0 * output)
    assert copy.deepcopy(found).model_([1.0], [2.0], [[0.0, 0.0]]).item() == 0


@every_fitter
def test_clone_keeps_the_options_and_drops_the_fit(kind):
    found = fitted(kind(**FITTERS[kind]))
    twin = clone(found)
    assert twin.get_params().items() >= FITTERS[kind].items()
    assert not hasattr(twin, "model_")
    assert fitted(twin).log_likelihood_ == found.log_likelihood_
    assert kind().set_params(**FITTERS[kind]).get_params() == found.get_params()


def test_set_params_keeps_only_a_fit_of_the_same_model():
    found = fitted(torchic.ParametricFitter())
    assert "90% lower-bound" in found.set_params(alpha=0.1, link="ph").confidence_intervals_
    for wrong in ({"link": "probit"}, {"colour": "red"}):
        with pytest.raises(ValueError, match="must be one of"):
            found.set_params(**wrong)
    assert found.link == found.model_.link == "ph"
    assert not hasattr(found.set_params(link="po"), "model_")


def test_a_subclass_is_cloned_by_its_own_arguments():
    class Tagged(torchic.ParametricFitter):
        def __init__(self, tag, **options):
            super().__init__(**options)
            self.tag = tag

    twin = clone(Tagged("trial", link="po"))
    assert (twin.tag, twin.link) == ("trial", "po")
