import formulaic
import numpy as np
import pytest
from cases import quick, wave

from cosreg import CosregWarning, InputError, Model, Priors, load
from cosreg.models.assembly import covariates_for
from cosreg.models.data.design import Design
from cosreg.models.data.formula import parse_formula
from cosreg.models.terms import BUILDERS

DATA = wave()


def labels(formula, data=DATA):
    return list(Model(formula, data)._specification.assembled.labels)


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
        ("y ~ I(x^2)", "write I\\(x\\*\\*2"),
        ("y ~ (x * z | g)", "joined by"),
        ("y ~ (0 | g)", "neither an intercept"),
        ("y ~ (1 | g + z)", "groups must be a column"),
        ("y ~ (s(x) | g)", "before a bar"),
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
    half = loaded.model._specification.on_rows(np.arange(len(DATA)) % 2 == 0)
    assert half.assembled.labels == fit._posterior.regression.labels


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
    for term, truth in [
        ("s(t)", trend),
        ("s(t, period=24)", season),
        ("s(t, periodic=True)", season),
    ]:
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
    fitted = Model(formula, table)._specification.assembled
    design = Design(parse_formula(formula, ["y", "z", "x"], BUILDERS), table)
    restored = covariates_for(design, table, fitted.predictors)
    np.testing.assert_array_equal(restored.linear, fitted.covariates.linear)
