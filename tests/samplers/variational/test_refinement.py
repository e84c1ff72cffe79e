"""The short cuts for many rows, each against the long way."""

import numpy as np
import pandas as pd
import pytest

from cosreg import Model
from cosreg.samplers.gaussian.factor import ROUGH
from cosreg.samplers.planning.plan import Plan
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.variational import ascent
from cosreg.samplers.variational.subsample import subsamples

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")
QUICK, SLOW = Plan("pilot", subsample=True), Plan("pilot", subsample=False)
FORMULA = "y ~ s(x) + g + (1 | site)"


def table(rows=6000):
    """Sorted, with a periodic factor, a rare level, and a fine ripple."""
    rng, x = np.random.default_rng(5), np.linspace(0, 1, rows)
    g, site = np.array(["a", "b"])[np.arange(rows) % 2], rng.integers(0, 5, rows)
    g[[7, 1001, 2500, 4444, 5000]] = "c"
    curve = np.sin(5 * x) + 0.3 * np.cos(18 * np.pi * x) + 9 * (g == "c") + site / 4
    y = curve + (0.4 + x) * rng.standard_t(5, rows)
    return pd.DataFrame({"x": x, "g": g, "site": site, "y": y, "w": rng.integers(1, 3, rows)})


def regression_of(data, formula=FORMULA, **options):
    return specification_of(Model(formula, data, **options)).regression


def test_a_subsample_keeps_a_rare_level_and_ignores_the_order_of_the_rows():
    data, kept = table(), []
    for own in data, data.sample(frac=1, random_state=1):
        layout = lay_out(regression_of(own, family="gaussian"))
        part = layout.keep_cells(next(subsamples(layout)))
        kept.append(sorted(own.index[part.origin]))
    assert kept[0] == kept[1]
    assert len(kept[0]) < len(data) / 4
    assert (data.g[kept[0]] == "c").sum() == 5


def test_the_calibrated_scale_is_that_of_pilots_on_all_rows(monkeypatch):
    options = {"quantile": 0.8, "weights": "w"}
    assert ascent.ascend(lay_out(regression_of(table(), family="student")), QUICK, 0.3).refined
    quick = regression_of(table(), **options).row_scale
    monkeypatch.setattr(ascent, "subsamples", lambda layout: [])
    gap = np.log(quick / regression_of(table(), **options).row_scale)
    assert 0 < np.sqrt(np.mean(gap**2)) < 0.02
    assert np.abs(gap).max() < 0.1


@pytest.mark.parametrize("options", [{"quantile": 0.9}, {"family": "student"}])
def test_the_rough_fit_is_within_a_posterior_sd_of_that_on_all_rows(options):
    layout = lay_out(regression_of(table(), **options))
    quick = ascent.rough_fit(layout)
    slow = ascent.rough_fit(layout, SLOW)
    assert 0 < np.mean((quick.eta - slow.eta) ** 2 / slow.variance) < 0.5
    assert np.abs(np.log(quick.variance / slow.variance)).mean() < 0.6


@pytest.mark.parametrize(
    ("response", "options"),
    [("k", {"family": "negative_binomial"}), ("y", {"family": "gaussian", "spread": "s(x)"})],
)
def test_a_fit_without_latents_is_refined_to_that_on_all_rows(response, options):
    data = table(9000)
    data["k"] = np.random.default_rng(0).poisson(np.exp(data.y.clip(-3, 3) / 2))
    layout = lay_out(regression_of(data, f"{response} ~ s(x) + g", **options))
    quick = ascent.ascend(layout, QUICK, 0.5)
    slow = ascent.ascend(layout, SLOW, 0.5).run(0.01).q
    assert quick.refined
    assert np.mean((quick.q.eta - slow.eta) ** 2 / slow.variance) < 0.1
    assert np.abs(np.log(quick.q.variance / slow.variance)).mean() < 0.25


@pytest.mark.parametrize("unit", [1, 1e-30, 1e30])
def test_rough_variances_have_two_digits_in_any_units(unit):
    data = table()[::20].assign(y=lambda own: own.y * unit)
    q = ascent.rough_fit(lay_out(regression_of(data, family="gaussian")))
    rough = q.gaussian.row_covariance(q.layout, ROUGH)
    np.testing.assert_allclose(rough, q.covariance, rtol=0.01)
