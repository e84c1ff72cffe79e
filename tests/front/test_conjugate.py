import numpy as np
import pytest
from cases import assert_same_distribution, fit, quantities, wave
from scipy import stats

import cosreg
from cosreg import Model, NormalGamma

VAGUE = NormalGamma(0, 0.01, 0.02, 0.02)


def test_growth_regression_has_the_published_posterior(shared):
    result = Model("GR6096 ~ DEF60", shared("gdpgrowth"), family="gaussian", priors=VAGUE).fit(
        "exact"
    )
    table = result.summary()
    np.testing.assert_allclose(table["mean"][:2], [0.012674, 0.172013], atol=1e-6)
    np.testing.assert_allclose(table["sd"][:2], [0.003875, 0.101802], atol=1e-6)
    assert result.parameters.eta == pytest.approx(0.047717, abs=1e-6)
    assert result.log_evidence().log_evidence == pytest.approx(169.804483, abs=1e-6)


@pytest.mark.parametrize(
    ("df", "means", "countries"),
    [
        (4, [0.011848, 0.18845], ["Singapore", "Zaire", "Hong Kong", "Korea"]),
        (0.02, [0.008700, 0.29366], ["Singapore", "Hong Kong", "Zaire", "Korea"]),
    ],
)
def test_heavy_tails_match_quadrature_and_find_the_outliers(shared, df, means, countries):
    data = shared("gdpgrowth").set_index("COUNTRY")
    result = Model("GR6096 ~ DEF60", data, family="student", df=df, priors=VAGUE).fit(
        seed=1, draws=4000
    )
    table = result.summary()[:2]
    assert (abs(table["mean"] - means) < 4 * table["sd"] / np.sqrt(table["ess_bulk"])).all()
    assert [name[:5] for name in result.outliers().index[:4]] == [name[:5] for name in countries]


def test_closed_form_agrees_with_gibbs_and_the_multivariate_t():
    data, prior = wave(15), NormalGamma([0.5, -1], [[2, 0.5], [0.5, 1]], 3, 2)
    model = Model("y ~ x", data, family="gaussian", priors=prior, precisions="z")
    exact = model.fit("exact", seed=1)
    assert_same_distribution(quantities(exact), quantities(fit(model, draws=3000)))

    def log_marginal(rows):
        x = np.column_stack([np.ones(len(rows)), rows["x"]])
        shape = 2 / 3 * (np.diag(1 / rows["z"]) + x @ np.linalg.solve(prior.precision, x.T))
        return stats.multivariate_t.logpdf(rows["y"], x @ prior.mean, shape, 3)

    assert exact.log_evidence().log_evidence == pytest.approx(log_marginal(data))
    new = data[:1].assign(x=2.0, z=0.5)
    band = exact.predict(new, kind="observation", prob=0.8).iloc[0]
    grid = np.linspace(band["lower"], band["upper"], 200)
    joined = data.iloc[[*range(15), 0]].copy()
    density = []
    for value in grid:
        joined.iloc[-1, joined.columns.get_indexer(["x", "z", "y"])] = 2.0, 0.5, value
        density.append(np.exp(log_marginal(joined) - log_marginal(data)))
    assert np.trapezoid(density, grid) == pytest.approx(0.8, abs=1e-4)


def test_updating_in_two_halves_gives_the_same_location_posterior():
    def update(rows, prior):
        return Model("y ~ 1", rows, family="gaussian", priors=prior).fit("exact").parameters

    data = wave(40)
    whole, halves = update(data, VAGUE), update(data[20:], update(data[:20], VAGUE))
    assert whole.mean == pytest.approx(data["y"].sum() / 40.01)
    for name in ("mean", "precision", "d", "eta"):
        assert getattr(halves, name) == pytest.approx(getattr(whole, name))


def test_exact_says_what_it_needs():
    with pytest.raises(cosreg.InputError, match="linear terms and no"):
        Model("y ~ s(x)", wave(), family="gaussian", priors=VAGUE).fit("exact")
    with pytest.raises(cosreg.InputError, match="gaussian and student"):
        Model("y ~ x", wave(), priors=VAGUE)
