"""Chains on a surrogate for the rows, against the general update, which is tested against NUTS."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_distribution, fit, posterior_of, quantities
from scipy.special import softmax

import cosreg
from cosreg.diagnostics import cross_validate
from cosreg.models.families.quantile import check_loss
from cosreg.samplers.mcmc import weighed, weights
from cosreg.samplers.methods import compiled
from cosreg.samplers.planning.plan import Plan
from cosreg.samplers.target.loss import no_screen


def table(rows=1200):
    rng = np.random.default_rng(5)
    x, g = rng.random(rows), rng.integers(6, size=rows)
    f, rare = np.sin(5 * x) + 0.2 * g, np.arange(rows) < 100
    y = f + 0.5 * rng.normal(size=rows)
    return pd.DataFrame(
        {
            "x": x,
            "g": g,
            "y": y,
            "low": np.minimum(y, 1.2),
            "side": np.where(y > 1.2, "right", "none"),
            "event": rng.random(rows) < 1 / (1 + np.exp(-f)),
            "wide": rng.negative_binomial(2, 2 / (2 + np.exp(f))),
            "rare": rare,
            "few": np.where(rare, np.arange(rows) < 8, rng.poisson(1, rows)),
            "none": np.where(rare, 0, rng.poisson(1, rows)),
        }
    )


SMOOTH = "s(x, basis=6)"
CASES = {
    "logit": (f"event ~ {SMOOTH}", {"family": "logit"}),
    "groups and a scale": (f"wide ~ {SMOOTH} + (1 | g)", {"family": "negative_binomial"}),
    "student": (f"y ~ {SMOOTH} + g", {"family": "student"}),
    "censored": (f"low ~ {SMOOTH} + g", {"family": "gaussian", "censored": "side"}),
    "spread": (f"y ~ {SMOOTH} + g", {"family": "gaussian", "spread": "x"}),
    "quantile": (f"y ~ {SMOOTH} + g", {"quantile": 0.7}),
    "a sparse end": ("y ~ s(log(x), basis=6) + (1 + x | g)", {"quantile": 0.8}),
    "a sparse end and a scale": ("y ~ s(log(x), basis=6)", {"scale": "estimated"}),
    "quantile with a scale": (f"y ~ {SMOOTH} + (1 | g)", {"scale": "estimated"}),
}


VAGUE = cosreg.Priors(beta_mean=0, beta_cov=1e4)


def moves(result):
    return " ".join(posterior_of(result).sample.notes["moves"])


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_weighed_draws_agree_with_the_general_update(case):
    formula, options = CASES[case]
    model = cosreg.Model(formula, table(), **options)
    result = fit(model, draws=1500)
    assert "weighed by the rows" in str(result)
    assert_same_distribution(
        quantities(result), quantities(fit(model, Plan(sweep="general"), draws=1500))
    )


def test_the_weights_give_a_rare_level_its_skew(monkeypatch):
    """Its rate has a gamma posterior, with its 8 events as shape. The surrogate's is log-normal."""
    from scipy.stats import gamma

    def gap():
        model = cosreg.Model("few ~ rare", table(), family="poisson")
        beta = posterior_of(fit(model, draws=10_000)).draws["beta"]
        return np.mean(100 * np.exp(beta.sum(axis=1)) < gamma(8).median()) - 0.5

    assert abs(gap()) < 0.01
    monkeypatch.setattr(weighed, "resample", lambda rng, weights: np.arange(len(weights)))
    assert abs(gap()) > 0.015


def test_the_weights_give_a_quantile_its_kinks(monkeypatch):
    """The posterior of a constant is known on a grid."""
    y, grid = table().y.to_numpy()[:600], np.linspace(0, 3, 30_000)
    loss = check_loss(y - grid[:, None], 0.85).sum(axis=1) / 0.1
    below = np.cumsum(softmax(-loss))

    def gap():
        result = fit(cosreg.Model("y ~ 1", {"y": y}, quantile=0.85, scale=0.1), draws=10_000)
        assert "weighed by the rows" in moves(result)
        drawn = np.sort(posterior_of(result).draws["beta"][:, 0])
        return np.abs(np.searchsorted(drawn, grid) / len(drawn) - below).max()

    limit = 2 / np.sqrt(20_000)  # Kolmogorov's, at 0.1%
    assert gap() < limit
    monkeypatch.setattr(weighed, "resample", lambda rng, weights: np.arange(len(weights)))
    assert gap() > limit


def test_leaving_out_far_rows_or_a_series_does_not_change_the_weights(monkeypatch):
    data, seen = table(3000), []
    data["amount"] = np.random.default_rng(0).gamma(2 * data.wide)

    def both_ways(layout, surrogate, near, draws):
        quick = weights.log_weights(layout, surrogate, near, draws)
        every = no_screen(layout.cells, layout.rows)
        with monkeypatch.context() as patch:
            patch.setattr(weights, "_MOST_ERROR", 0)
            full = weights.log_weights(layout, surrogate, every.near, draws)
        seen.append(np.abs(quick - full).max())
        return quick

    monkeypatch.setattr(weighed, "log_weights", both_ways)
    for formula, options in (f"y ~ {SMOOTH}", {}), ("amount ~ x", {"family": "tweedie"}):
        fit(cosreg.Model(formula, data, **options), draws=200)
        assert 0 < max(seen) < 0.01
        seen.clear()


@pytest.mark.filterwarnings("ignore:The outcome never varies")
@pytest.mark.parametrize(("formula", "rows"), [("few ~ rare", 300), ("none ~ rare", 1200)])
def test_few_rows_or_a_level_without_events_take_the_general_update(formula, rows):
    result = fit(cosreg.Model(formula, table(rows), family="poisson"), draws=200)
    assert moves(result) == "Hamiltonian paths"


@pytest.mark.parametrize("factor", [0.3, np.nan])
def test_a_surrogate_that_proves_poor_gives_way_to_the_general_update(factor, monkeypatch):
    def spoilt(*given):
        ensemble = weighed.start_on_surrogate(*given)
        sums = ensemble.chains[0].surrogate.sums
        for values in sums.gram, sums.moment, *(c.shared.sums.moment for c in ensemble.chains):
            values *= factor
        return ensemble

    monkeypatch.setattr(compiled, "start_on_surrogate", spoilt)
    result = fit(cosreg.Model(f"event ~ {SMOOTH}", table(), family="logit"), draws=200)
    assert moves(result) == "Hamiltonian paths"


def test_draws_that_reach_rows_thought_far_give_way_to_the_general_update(monkeypatch):
    model = cosreg.Model(f"y ~ {SMOOTH}", table(3000))
    assert "weighed" in moves(fit(model, draws=200))
    monkeypatch.setattr(weighed, "_REACH", 1.5)
    monkeypatch.setattr(weighed, "_FOR_KINKS", 100)  # so that the weights' spread cannot tell
    assert moves(fit(model, draws=200)) == "Hamiltonian paths"


def test_lone_rows_keep_their_loss_and_so_give_a_rare_level_its_tail():
    """The rare level's posterior is known on a grid."""
    data, grid = table().assign(rare=np.arange(1200) < 8), np.linspace(-20, 20, 40_000)
    model = cosreg.Model("y ~ 0 + C(rare)", data, quantile=0.8, scale=0.3, priors=VAGUE)
    loss = check_loss(data.y.to_numpy()[:8] - grid[:, None], 0.8).sum(axis=1) / 0.3
    result = fit(model, draws=5000)
    assert moves(result) == "Hamiltonian paths on a surrogate, weighed by the rows"
    drawn = np.sort(posterior_of(result).draws["beta"][:, 1])
    gaps = np.searchsorted(drawn, grid) / len(drawn) - np.cumsum(softmax(-loss))
    assert np.abs(gaps).max() < 2 / np.sqrt(8000)


def test_with_even_weights_only_some_draws_visit_the_rows():
    result = fit(cosreg.Model("event ~ x", table(30_000), family="logit"))
    assert "checked by the rows" in moves(result)
    assert posterior_of(result).sample.notes["weights"] < 0.027


def test_the_draws_depend_on_the_seed_and_not_on_the_cores():
    model = cosreg.Model(CASES["student"][0], table(), family="student")
    one, two, other = (
        posterior_of(fit(model, draws=200, cores=cores, seed=seed)).draws["beta"]
        for cores, seed in [(1, 1), (2, 1), (1, 2)]
    )
    assert (one == two).all()
    assert (one != other).all()


def test_an_executor_gives_the_same_draws():
    model = cosreg.Model(CASES["student"][0], table(), family="student")
    options = {"folds": 2, "method": "gibbs", "draws": 300, "chains": 2, "seed": 1}
    with warnings.catch_warnings(), ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("ignore", cosreg.CosregWarning)
        here, there = (cross_validate(model, executor=e, **options) for e in (None, pool))
    pd.testing.assert_frame_equal(here.rows, there.rows)
