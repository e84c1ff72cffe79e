"""A prediction depends on its own row alone."""

import numpy as np
import pandas as pd
import pytest
from cases import quick, wave
from hypothesis import given, settings
from hypothesis import strategies as st

from cosreg import CosregWarning, InputError, Model
from cosreg.models.data.design import Design
from cosreg.models.formula.parsing import parse_formula
from cosreg.models.terms import BUILDERS

DATA = wave().iloc[:40]

_numbers = st.recursive(
    st.sampled_from(["x", "z", "center(x)", "scale(x)", "standardize(z)"]),
    lambda inner: st.one_of(
        st.builds("{}({})".format, st.sampled_from(["center", "scale", "sin", "abs"]), inner),
        st.builds("({} + {} * z)".format, inner, inner),
        st.builds("({0} * {0})".format, inner),
        st.builds("maximum({}, {} * x)".format, inner, inner),
    ),
    max_leaves=3,
)
_factors = st.one_of(
    st.sampled_from(["g", "C(g, Sum)", "C(event)", "C(center(x) > 0)", "I(g == 'a')"]),
    *(
        _numbers.map(form.format)
        for form in ("I({})", "poly({}, 2)", "bs({}, df=4)", "cr({}, df=3)", "cc({}, df=3)")
    ),
)
_terms = st.one_of(
    _factors, st.builds("{}:{}".format, _factors, _factors), _numbers.map("s({})".format)
)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    st.lists(_terms, min_size=1, max_size=3), st.lists(st.integers(0, 39), min_size=1, max_size=5)
)
def test_any_rows_get_the_columns_that_they_had_in_fitting(terms, rows):
    design = Design(parse_formula("y ~ " + " + ".join(terms), list(DATA), BUILDERS), DATA)

    def columns(frame):
        return np.column_stack([design.linear(frame), *design.inputs(frame).values()])

    whole = columns(DATA)
    np.testing.assert_allclose(columns(DATA.iloc[rows]), whole[rows], atol=1e-10)


def test_a_repeated_transform_predicts_as_its_square():
    product, square = (
        quick(f"y ~ {term}", DATA, scale=1)
        for term in ("I(center(x) * center(x))", "I(center(x)**2)")
    )
    np.testing.assert_allclose(product.predict(DATA[:2]), square.predict()[:2])
    assert "I(center(x) * center(x))" in product.summary().index


@pytest.mark.parametrize(
    "term", ["scale(x, center=z)", "I(x - x @ z)", "center([x, z])", "log(x, z)", "I(x > [1, 2])"]
)
def test_arithmetic_across_rows_is_refused(term):
    with pytest.raises(InputError, match="from that row alone"):
        Model(f"y ~ {term}", DATA)


def test_an_undefined_row_spoils_no_other_prediction():
    fit = quick("y ~ log(x)", DATA, scale=1)
    with pytest.warns(CosregWarning, match=r"1 in 'log\(x\)'"):
        found = fit.predict({"x": [0.5, 0.0]})
    pd.testing.assert_frame_equal(found[:1], fit.predict({"x": [0.5]}))
    assert found.iloc[1].isna().all()
