"""Weights count observations, so every result is that of the repeated rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from cases import counts, wave

import cosreg
from cosreg.diagnostics import check_quantile, check_residuals, cross_validate
from cosreg.models.data.design import Design
from cosreg.models.formula.parsing import parse_formula
from cosreg.models.terms import BUILDERS

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")

TABLE = wave(80).assign(count=counts(80)["wide"], w=lambda d: 1 + (6 * d["x"] * d["z"]).astype(int))
REPEATED = TABLE.loc[TABLE.index.repeat(TABLE["w"])].drop(columns="w")
CASES = [("y ~ s(x) + g", "gaussian"), ("y ~ s(x) + z", "quantile"), ("count ~ s(x)", "poisson")]


def models(formula, family):
    weighted = cosreg.Model(formula, TABLE, family=family, weights="w")
    return weighted, cosreg.Model(formula, REPEATED, family=family)


def assert_alike(one, other):
    pd.testing.assert_frame_equal(one, other, rtol=0.02, atol=0.01)


@pytest.mark.parametrize(("formula", "family"), CASES)
def test_warnings_tables_and_checks(formula, family):
    fits, said = [], []
    for model in models(formula, family):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cosreg.CosregWarning)
            fits.append(model.fit("vb", draws=300, seed=1))
        said.append([str(warning.message)[:40] for warning in caught])
    assert said[0] == said[1]
    assert_alike(*(fit.terms() for fit in fits))
    assert_alike(*(fit.effect("s(x)") for fit in fits))
    check = check_quantile if family == "quantile" else check_residuals
    assert_alike(*(check(fit).table for fit in fits))
    assert_alike(check(fits[0], TABLE).table, check(fits[1], REPEATED).table)


@pytest.mark.parametrize("term", ["center(x)", "scale(x)", "bs(x, df=5)", "s(center(x))"])
def test_centres_scales_and_knots(term):
    formula = parse_formula(f"y ~ {term}", list(TABLE), BUILDERS)
    designs = Design(formula, TABLE, weights=TABLE["w"].to_numpy()), Design(formula, REPEATED)
    one, other = (np.column_stack([d.linear(TABLE), *d.inputs(TABLE).values()]) for d in designs)
    assert one == pytest.approx(other)


@pytest.mark.parametrize("shuffle", [False, True])
def test_cross_validation_deals_out_observations(shuffle):
    one, other = (
        cross_validate(model, 3, shuffle=shuffle, method="vb", seed=1)
        for model in models("y ~ x + g", "gaussian")
    )
    assert (one.loss, one.se) == pytest.approx((other.loss, other.se), rel=1e-3)


@pytest.mark.filterwarnings("ignore:Estimated shape")
@pytest.mark.parametrize(("formula", "family"), CASES)
def test_loo_leaves_out_one_observation(formula, family):
    fits = (model.fit("vb", draws=100, seed=1) for model in models(formula, family))
    scores = (fit.loo() for fit in fits)
    one, other = (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo for loo in scores)
    assert one == pytest.approx(other, abs=0.2)
