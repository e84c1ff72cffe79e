import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
from cases import quick, wave

from cosreg import CosregWarning, InputError, Model, Priors, load
from cosreg.diagnostics import cross_validate
from cosreg.models.assembly import covariates_for
from cosreg.models.data.design import Design
from cosreg.models.formula.parsing import parse_formula
from cosreg.models.terms import BUILDERS
from cosreg.samplers.posterior import posterior_of
from cosreg.samplers.specification import specification_of

DATA = wave()


def labels(formula, data=DATA):
    return list(specification_of(Model(formula, data)).assembled.labels)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ x + s(x)", ["Intercept", "x"]),
        ("y ~ s(x, linear=False)", ["Intercept"]),
        ("y ~ center(x) + s(x)", ["Intercept", "center(x)"]),
        ("y ~ 0 + g", ["g[a]", "g[b]", "g[c]"]),
        ("y ~ g:z + s(log(x))", ["Intercept", "g[a]:z", "g[b]:z", "g[c]:z", "log(x)"]),
        ("y ~ C(event) + np.sqrt(z)", ["Intercept", "C(event)[T.1]", "np.sqrt(z)"]),
        ("y ~ . - g - event", ["Intercept", "x", "z"]),
        ("I(y / 2) ~ I(x ** 2)", ["Intercept", "I(x ** 2)"]),
    ],
)
def test_terms_are_labelled(formula, expected):
    assert labels(formula) == expected


@pytest.mark.parametrize(
    "name", ["Solar.R", "a.48", "class", "scale", "s", "größe", "`a b/c $`", "`2x`", "`a~(b`"]
)
def test_any_column_name_works_anywhere(name):
    data = DATA.rename(columns={"x": name.strip("`")})
    renamed = quick(f"y ~ s({name}) + log({name})", data, scale=1)
    np.testing.assert_allclose(
        renamed.predict(), quick("y ~ s(x) + log(x)", DATA, scale=1).predict()
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(xx)", "no column 'xx'.*Did you mean 'x'"),
        ("y s(x)", "response ~ terms"),
        ("y ~ s(x", "cannot be read"),
        ("y + z ~ x", "one response"),
        ("y ~ s(y)", "both sides"),
        ("y ~ s(x, z, x)", "one predictor"),
        ("y ~ s(x, bases=3)", "Did you mean 'basis'"),
        ("y ~ s(x, basis=0)", "basis in s\\(x\\)"),
        ("y ~ s(x, bounds=(0.5, 1))", "must hold the data"),
        ("y ~ s(x):z", "by=column"),
        ("y ~ s(x) + s(x, basis=3)", "more than one term"),
        ("y ~ s(g)", "'g' must hold numbers, but row 0"),
        ("g ~ x", "'g' must hold numbers"),
        ("y ~ log(x - 0.5)", "not finite in \\d+ rows"),
        ("y ~ x + I(2 * x)", "'I\\(2 \\* x\\)' follows from 'x'"),
        ("y ~ lgo(x)", "Did you mean 'log'"),
        ("y ~ x | g", "1 \\| group"),
        ("y ~ x + x**2", "write I\\(x\\*\\*2"),
        ("y ~ (z + x**2)", "write I\\(x\\*\\*2"),
        ("y ~ I(x^2)", "write I\\(x\\*\\*2"),
        ("y ~ (x * z | g)", "joined by"),
        ("y ~ (0 | g)", "neither an intercept"),
        ("y ~ (1 | g + z)", "groups must be a column"),
        ("y ~ (s(x, z) | g)", "Before a bar"),
        ("y ~ (y | g)", "both sides"),
        ("y ~ (1 | g) + (x | g)", "more than one term"),
        ("y ~ 0", "no terms"),
    ],
)
def test_a_bad_formula_names_its_fault(formula, message):
    with pytest.raises(InputError, match=message):
        Model(formula, DATA)


@pytest.mark.parametrize(
    "term",
    [
        "__import__('pathlib').Path('{}').touch()",
        "I(open('{}', 'w'))",
        "{{open('{}', 'w')}}",
        "np.save('{}', x)",
        "I(x.to_csv('{}'))",
        "I((x).to_csv('{}'))",
        "s(x, basis=open('{}', 'w'))",
        "I(x + 9**9**9)",
    ],
)
def test_a_formula_runs_no_python(term, tmp_path):
    with pytest.raises(InputError):
        Model(f"y ~ {term.format(tmp_path / 'made')}", DATA)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"quantile": level}, "quantile must lie") for level in (0, 1, 90, np.nan, "0.5")),
        ({"scale": "estimate"}, "Did you mean 'estimated'"),
        ({"scale": -1}, "scale must be a positive"),
        ({"df": 3}, "no use for df"),
        ({"priors": Priors(sigma=(1, 1))}, 'scale="estimated"'),
        ({"priors": Priors(beta_mean=[1, 2, 3])}, "'Intercept', 'x'"),
        ({"priors": Priors(beta_cov=[[1, 2], [2, 1]])}, "positive definite"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        Model("y ~ s(x)", DATA, **options)


def test_a_subtracted_column_is_not_needed(tmp_path):
    fit = quick("y ~ log(z) + . - g", DATA.assign(g=None), scale=1)
    fit.save(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.predict(DATA.drop(columns="g")), fit.predict())
    half = specification_of(loaded.model).on_rows(np.arange(len(DATA)) % 2 == 0)
    assert half.assembled.labels == posterior_of(fit).regression.labels


@pytest.mark.parametrize("formula", ["y ~ log(x)", "y ~ s(center(log(x)))", "log(x) ~ z"])
def test_rows_where_a_function_is_not_finite_can_be_dropped(formula):
    data = DATA.assign(x=np.r_[0, -1, np.nan, DATA["x"][3:]])
    with pytest.warns(CosregWarning, match=r"Dropped 3 of .* 2 in 'log\(x\)'"):
        dropped = Model(formula, data, missing="drop")
    assert repr(dropped) == repr(Model(formula, DATA[3:]))


def test_one_column_has_a_trend_and_a_season():
    t = np.arange(480.0)
    trend, season = np.cos(np.pi * t / 240), np.sin(np.pi * t / 12)
    data = {"t": t, "y": trend + season + np.random.default_rng(0).normal(0, 0.1, len(t))}
    fit = quick("y ~ s(t) + s(t, periodic=True, bounds=(0, 24))", data, family="gaussian")
    for term, truth in ("s(t)", trend), ("s(t, period=24)", season):
        np.testing.assert_allclose(fit.effect(term, t)["estimate"], truth - truth.mean(), atol=0.1)


WIDE = dict.fromkeys("yabcdefghijklmnopqrstuv", DATA["x"])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("*".join("abcdefghijklmnopqrstuv"), "2,000 interactions"),
        (f"({'+'.join('abcdefghijkl')})**12", "2,000 interactions"),
        ("bs(a, df=10000000)", "df is above the limit of 1,000"),
        ("s(cr(a, 10**7))", "df is above the limit"),
        ("poly(a, 5000)", "degree is above the limit of 100"),
        ("bs(a, df=999):bs(b, df=999):bs(c, df=999)", "GiB of memory"),
    ],
)
def test_a_formula_beyond_the_limits_is_refused(terms, message):
    with pytest.raises(InputError, match=message):
        Model(f"y ~ {terms}", WIDE)


@pytest.mark.parametrize("terms", ["(a+b+c+d)**3", "(c+a+b)**5", "(a+b:c+d)**2*e", "a*b*c - a:b"])
def test_terms_multiply_out_in_formulaic_s_order(terms):
    parsed = parse_formula(f"y ~ {terms}", list(WIDE), BUILDERS)
    assert parsed.spell(str(parsed.linear)) == str(formulaic.Formula(terms))


def test_a_computed_factor_is_counted_before_it_is_built():
    x = np.arange(1e6)
    with pytest.raises(InputError, match=r"500,000 levels.*GiB of memory"):
        Model("y ~ C(x // 2)", {"x": x, "y": x})


def test_a_dot_keeps_its_coefficients_in_a_file_that_lacks_the_table_s_order():
    formula, table = "y ~ log(z) + .", DATA[["y", "x", "z"]]
    fitted = specification_of(Model(formula, table)).assembled
    design = Design(parse_formula(formula, ["y", "z", "x"], BUILDERS), table)
    restored = covariates_for(design, table, fitted.predictors)
    np.testing.assert_array_equal(restored.linear, fitted.covariates.linear)


def design_of(formula, data=DATA, **options):
    return specification_of(Model(formula, data, **options), "").design


MIXED = DATA.assign(
    day=pd.date_range("2024-01-01", periods=len(DATA), tz="Asia/Tokyo"),
    flag=DATA["event"] == 1,
    grade=pd.Categorical(DATA["g"], ["c", "a", "b"], ordered=True),
)
HIGH, WIDE_Z = 1.0 * (DATA["x"] > 0.5), 1.0 * (DATA["z"] > 0.5)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("(x > 0.5) + (z > 0.5)", HIGH + WIDE_Z),
        ("(x > 0.5) - I(z > 0.5)", HIGH - WIDE_Z),
        ("-(x > 0.5)", -HIGH),
        ("exp(x > 0.5)", np.exp(HIGH)),
        ("(flag & (x > 0.5)) + (z > 0.5)", DATA["event"] * HIGH + WIDE_Z),
        ("grade > 'a'", DATA["g"] == "b"),
        ("day >= '2024-01-11'", np.arange(len(DATA)) >= 10),
    ],
)
def test_comparisons_count_as_zero_and_one(expression, expected):
    design = design_of(f"y ~ I({expression}) + offset({expression})", MIXED)
    assert design.labels == ["Intercept", f"I({expression})"]
    for found in (design.linear(MIXED)[:, 1], *design.inputs(MIXED).values()):
        np.testing.assert_allclose(found, 1.0 * expected)


@pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")
def test_a_loaded_fit_still_knows_that_its_levels_have_an_order(tmp_path):
    model = Model("y ~ x + I(grade > 'a')", MIXED, family="gaussian")
    model.fit("vb", draws=50, seed=1).save(tmp_path / "fit.nc")
    before, after = (
        cross_validate(each, 2, method="vb", draws=50, seed=1).loss
        for each in (model, load(tmp_path / "fit.nc").model)
    )
    assert after == pytest.approx(before)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ I(g > 'a')", "no order"),
        ("y ~ I(grade > 'd')", "no row has the level"),
        ("y ~ I(x == '1')", "holds no text"),
        ("y ~ I(x > 0 & z > 0)", "brackets"),
        ("y ~ I(x / (10^3))", "not a power"),
        *((f"y ~ {call}", "A dot cannot") for call in ("log(.)", "s(x, .)", "{.}", "I((.))")),
        ("y ~ te(x, z, k=c(5, 5))", r"s\(x, z\)"),
        ("y ~ s(x, z, k=5)", "basis="),
        ("y ~ s(g, bs='re')", r"\(1 \| g\)"),
        ("y ~ factor(g)", r"C\(g\)"),
        ("y ~ poly(x, 2, raw=TRUE)", "Write True"),
        ("cbind(y, z) ~ x", "trials="),
        ("Surv(y, event) ~ x", "censored="),
        ("y | weights(z) ~ x", "weights="),
    ],
)
def test_what_would_be_misread_is_refused_with_the_way_out(formula, message):
    with pytest.raises(InputError, match=message):
        Model(formula, MIXED)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("s(.)", "s(x) + s(z) + g + event"),
        ("s(., bounds=(-1, 3)) - z", "s(x, bounds=(-1, 3)) + g + event - z"),
        ("s(., by=g)", "s(x, by=g) + s(z, by=g) + event"),
        ("z + s(.) + (1 | g) + x:event", "z + s(x) + event + (1 | g) + x:event"),
    ],
)
def test_a_smooth_of_a_dot_is_written_out(terms, expected):
    data = DATA[["y", "x", "z", "g", "event"]].assign(same=1, other=1 - DATA["event"])
    assert design_of(f"y ~ {terms}", data).formula.text == f"y ~ {expected}"


def test_dots_and_orders_survive_saving(tmp_path):
    data = MIXED[["y", "x", "grade"]]
    options = {"family": "gaussian", "spread": "s(., basis=3)"}
    model = Model("y ~ s(., basis=5) + I(grade > 'a')", data, **options)
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit(draws=20, tune=20, chains=1, seed=1, progressbar=False)
    fit.save(tmp_path / "fit.nc")
    assert {"s(x)", "spread: s(x)"} <= set(fit.terms().index)
    np.testing.assert_allclose(load(tmp_path / "fit.nc").predict(data), fit.predict(data))


@pytest.mark.parametrize(
    "term", ["poly(x, 2)", "bs(x, df=4)", "cr(center(x), df=3, constraints='center'):z"]
)
def test_splines_and_polynomials_heed_extrapolate(term):
    fit, far = quick(f"y ~ {term}", DATA, scale=1), {"x": [0.5, 9], "z": [1, 1]}
    fit.predict(DATA, extrapolate="raise")
    assert fit.predict(far, extrapolate="allow").notna().all(axis=None)
    with pytest.raises(InputError, match="1 of 2 rows lie outside"):
        fit.predict(far, extrapolate="raise")


def test_a_slow_term_is_announced_at_once():
    with pytest.raises(CosregWarning, match="2,000 coefficients"):
        Model("y ~ s(x, shape='increasing', basis=2000)", DATA)
    x = np.arange(6000)
    for term in ("s(x, by=C(g))", "(C(g) | h)"):
        with pytest.raises(InputError, match="3,000 levels"):
            Model(f"y ~ {term}", {"x": x, "y": x, "g": x // 2, "h": x % 3})
