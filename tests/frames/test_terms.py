import pytest
from formulaic import Formula

from torchic.frames.terms import is_lookup, read_terms


@pytest.mark.parametrize("formula", ["x", " b+a + b ", "z9 + C + in + if + x_1 + np", "a + I(b)"])
def test_a_sum_of_names_has_formulaics_terms(formula):
    def described(terms):
        return [[(factor.expr, is_lookup(factor)) for factor in term.factors] for term in terms]

    assert described(read_terms(formula, [])) == described(list(Formula(formula))[1:])
