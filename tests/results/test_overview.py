from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosreg
from cosreg.printing.estimates import AVERAGE, coefficients
from cosreg.results import terms
from cosreg.samplers.posterior import posterior_of

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")


def table(n=300):
    rng = np.random.default_rng(5)
    x, z, w = rng.uniform(size=(3, n))
    site, g = rng.integers(15, size=n), rng.choice(["a", "b"], n)
    eta = np.sin(6 * x) + 2 * z + (g == "b") + rng.normal(0, 0.5, 15)[site]
    y, count = eta + rng.normal(0, 0.3, n), rng.poisson(np.exp(eta))
    return pd.DataFrame({"x": x + 2000, "z": z, "w": w, "g": g, "site": site, "y": y, "n": count})


def fit(formula, data=None, family="gaussian", **options):
    model = cosreg.Model(formula, table() if data is None else data, family=family, **options)
    return model.fit("vb", seed=1, draws=250, progressbar=False)


def shown(result):
    return {own.label: own.values for own in coefficients(posterior_of(result), result.summary())}


def test_a_mean_field_fit_says_that_its_bands_are_narrow_and_its_edf_allows_for_that():
    model = cosreg.Model("y ~ s(x) + z", table(), scale=1)
    narrow, corrected = (model.fit(method, seed=1) for method in ("meanfield", "vb"))
    np.testing.assert_allclose(narrow.terms()["edf"], corrected.terms()["edf"], rtol=0.3)
    assert ["too narrow" in str(one) for one in (narrow, corrected)] == [True, False]


def test_size_and_edf_are_those_of_the_effect_and_of_the_hat_matrix():
    data, result = table(), fit("y ~ s(x) + s(z) + g + (1 | site)")
    found, regression, draws = (
        result.terms(),
        posterior_of(result).regression,
        posterior_of(result).draws,
    )
    assert found["curved"].tolist() == [True, False, pd.NA]
    assert found.loc["s(x)", "size"] == pytest.approx(np.sin(6 * (data.x - 2000)).std(), rel=0.06)
    noise, covariates = draws["sigma2"].mean(), regression.covariates
    columns, penalties = [covariates.linear - covariates.linear.mean(axis=0)], [np.full(4, 1e-6)]
    for term in regression.terms:
        basis = term.basis(covariates.inputs)
        decay = sum(draws[gamma.name].mean() for gamma in term.prior.gammas) * term.orders
        columns.append(basis - basis.mean(axis=0))
        penalty = np.exp(decay) * np.mean(1 / draws[term.tau2_name])
        penalties.append(penalty * (1 if term.scaled else noise))
    gram = np.hstack(columns).T @ np.hstack(columns)
    hat = np.diag(np.linalg.solve(gram + np.diag(np.concatenate(penalties)), gram))
    blocks = np.split(hat, np.cumsum([len(own) for own in penalties])[:-1])[1:]
    np.testing.assert_allclose(found["edf"], np.add(list(map(sum, blocks)), [1, 1, 0]), atol=0.9)
    assert list(shown(result)) == [AVERAGE, "g[T.b]"]
    assert "Noise sd" in repr(result)
    assert "sd(1 | site)" in repr(result)


def test_a_sample_of_the_rows_gives_what_all_give(monkeypatch):
    data = table(1500)
    whole = fit("y ~ s(x, by=g) + z", data)
    expected, numbers = whole.terms(), shown(whole)
    assert numbers[AVERAGE][0] == pytest.approx(data.y.mean(), abs=0.005)
    assert list(numbers) == [AVERAGE, "g[b] - g[a], on average", "z"]
    assert numbers["g[b] - g[a], on average"][0] == pytest.approx(1, abs=0.1)
    monkeypatch.setattr(terms, "_ROWS", 400)
    whole = fit("y ~ s(x, by=g) + z", data)
    np.testing.assert_allclose(whole.terms()["size"], expected["size"], rtol=0.003)
    np.testing.assert_allclose(whole.terms()["edf"], expected["edf"], rtol=0.2)
    np.testing.assert_allclose(shown(whole)[AVERAGE], numbers[AVERAGE], atol=0.01)


def test_an_intercept_is_shown_only_near_the_data():
    assert list(shown(fit("y ~ z"))) == ["Intercept", "z"]
    assert list(shown(fit("y ~ x"))) == [AVERAGE, "x"]
    assert fit("y ~ x").terms().empty


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("n ~ s(x) + z + g + offset(w)", {"family": "negative_binomial"}, "Dispersion"),
        ("y ~ s(x) + (z | site)", {}, "corr(1, z | site)"),
        ("y ~ s(x) + (1 | site/g)", {"family": "student"}, "sd(1 | site:g)"),
        ("y ~ s(x, z, basis=5)", {}, "interaction alone"),
        ("y ~ s(x) + s(z, by=w)", {"cluster": "site"}, "15 clusters"),
        (
            "y ~ s(x) + z + g + (1 | site)",
            {"family": "shash", "spread": "s(w)", "skew": "w"},
            "skew: w",
        ),
    ],
)
def test_every_kind_of_model_prints(formula, options, words):
    result = fit(formula, **options)
    found = result.terms()
    assert words in repr(result)
    assert words in result._repr_html_()
    assert found.loc["s(x)", "curved"]
    assert 2.5 < found.loc["s(x)", "edf"] < 10
    assert ((found["lower"] < found["size"]) & (found["size"] < found["upper"])).all()


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[1].glob("release/*/*.nc")), ids=str)
def test_a_released_file_prints(path):
    result = cosreg.load(path)
    assert "nan" not in repr(result)
    assert all(label in repr(result) for label in result.terms().index.get_level_values("term"))


def test_names_are_not_markup_and_a_short_run_says_so():
    data = table().replace({"g": {"b": "z<script>"}})
    result = cosreg.Model("y ~ g", data, family="gaussian").fit(draws=10, tune=5, cores=1, seed=1)
    assert "g[T.z&lt;script&gt;]" in result._repr_html_()
    assert "NOT RELIABLE" in repr(result)


def test_a_turning_point_in_time_is_printed_as_a_date():
    days = np.arange(100)
    y = -(((days - 45) / 20) ** 2) + np.random.default_rng(1).normal(0, 0.2, 100)
    data = {"day": pd.date_range("2024-01-01", periods=100), "y": y}
    model = cosreg.Model("y ~ s(day, shape='peak')", data, family="gaussian")
    result = model.fit(draws=50, tune=100, chains=1, seed=1, progressbar=False)
    (line,) = (own for own in repr(result).splitlines() if "Turning point of s(day)" in own)
    assert "2024-02-1" in line
