"""Priors with links: the sparse factor against dense algebra, and each method against NUTS."""

from dataclasses import replace

import numpy as np
import pytest
from cases import assert_same_distribution, fit, quantities, quick_only, wave
from joint import PRIORS, general_update, gibbs_sweep, joint_scores, precision_root, small_model
from linked import BUILT, lattice
from scipy import sparse

import cosreg
from cosreg.models.priors.prior import Links, Power, Prior, Tau2, sparse_order
from cosreg.models.terms.base import BUILDERS
from cosreg.samplers.gaussian.factor import Gaussian
from cosreg.samplers.gaussian.prior import prior_sd
from cosreg.samplers.gaussian.quadratic import sum_quadratic
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.target.pattern import filled, pattern_of
from cosreg.samplers.target.priors import prior_table
from cosreg.samplers.target.problem import State
from cosreg.samplers.target.sums import new_sums
from cosreg.samplers.variational.approximation import Approximation
from cosreg.samplers.variational.moves import collapsed_bound, derivatives

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")
FORMULAS = [
    "y ~ x + (x + z | g) + (x | g:event) + (0 + z | event)",
    "y ~ s(z, basis=3) + chain(x) + (1 | g)",
    "y ~ sheet(x) + (z | g) + (x | event)",
]


@pytest.fixture(autouse=True)
def spelled(monkeypatch):
    for name, builder in BUILT.items():
        monkeypatch.setitem(BUILDERS, name, builder)


def layout_of(formula, rows=40):
    return lay_out(specification_of(small_model(formula, rows, family="gaussian")).regression)


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_sparse_factor_is_the_dense_normal(formula):
    layout, rng = layout_of(formula), np.random.default_rng(0)
    regression, state = layout.regression, layout.new_state()
    linear = regression.covariates.linear @ regression.beta_prior.root
    bases = (term.basis(regression.covariates.inputs) for term in layout.terms)
    design = np.column_stack([linear, *bases])[layout.origin]
    weight, target = rng.random(40), rng.normal(size=40)
    state.hyper[:], state.scale[:] = rng.normal(size=state.hyper.shape), 0.5
    root = precision_root(layout, state)
    precision = 2 * design.T @ (weight[:, None] * design) + root.T @ root
    covariance, moment = np.linalg.inv(precision), 2 * weight * target @ design

    sums = sum_quadratic(layout, weight[None, None], (weight * target)[None])
    found, close = Gaussian.at(layout, sums, state), {"rtol": 1e-6, "atol": 1e-8}
    np.testing.assert_allclose(found.mean, covariance @ moment, **close)
    np.testing.assert_allclose(found.white_variance, np.diag(root @ covariance @ root.T), **close)
    variance = found.row_covariance(layout)[:, 0, 0]
    np.testing.assert_allclose(variance, np.diag(design @ covariance @ design.T), **close)
    assert np.var(found.deviations(rng, (5000,)) @ design.T, axis=0) == pytest.approx(variance, 0.1)
    determinant = np.linalg.slogdet(precision)[1] - 2 * np.linalg.slogdet(root)[1]
    assert found.log_determinant == pytest.approx(determinant)
    assert found.evidence == pytest.approx((moment @ covariance @ moment - determinant) / 2)


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_bound_has_its_slope_in_each_hyperparameter_and_never_falls(formula):
    q = Approximation(layout_of(formula), 0.5)
    assert np.diff([q.sweep() for _ in range(15)]).min() > -1e-8
    shape = q.layout.prior.constants.shape[:2]

    def at(shifts):
        terms = [
            t.shifted(own) for t, own in zip(q.terms, 0.2 + shifts.reshape(shape), strict=True)
        ]
        return terms, q.solve(terms, q.whole)

    steps = 1e-5 * np.eye(np.prod(shape))
    slopes = [(collapsed_bound(*at(step)) - collapsed_bound(*at(-step))) / 2e-5 for step in steps]
    np.testing.assert_allclose(derivatives(*at(0 * steps[0]))[0], slopes, atol=1e-4)


@pytest.mark.parametrize("sweep", quick_only({gibbs_sweep: 0, general_update: 0}, gibbs_sweep))
def test_the_sweeps_preserve_the_joint_distribution(sweep):
    priors = cosreg.Priors(beta_cov=PRIORS["beta_cov"], sigma=(4, 2))
    model = small_model("y ~ chain(x) + sheet(z)", family="student", priors=priors)
    assert np.abs(joint_scores(model, sweep(model), 2000)).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("event", "logit")])
def test_the_sampler_agrees_with_nuts_and_vb_comes_near(response, family):
    data = wave(200).assign(t=lambda own: (own["x"] * 20).round())
    model = cosreg.Model(f"{response} ~ chain(t) + sheet(z)", data, family=family)
    found, reference = fit(model, chains=2, draws=3000), fit(model, "nuts", chains=2, draws=1000)
    assert_same_distribution(quantities(found), quantities(reference))
    exact, near = found.predict(), fit(model, "vb").predict()
    assert np.abs((near.estimate - exact.estimate) / (exact.upper - exact.lower)).max() < 0.15


def test_a_map_of_ten_thousand_areas_has_a_sparse_factor_that_is_right():
    precision = sparse.csr_array(lattice(100))
    order, count = sparse_order(precision), 100**2
    precision = precision[order][:, order]
    prior = Prior(count, Tau2("tau2", 1, 1)).with_precision(precision)
    table = prior_table(np.zeros(0), {"areas": prior}, count)
    sums = new_sums(0, filled(pattern_of(count), table.links))
    assert len(sums.coupling) < 25 * count
    sums.diagonal[:], sums.moment[:] = np.random.default_rng(0).random((2, count))
    state = State(np.zeros(count), np.full((1, 2), np.log(0.25)), np.ones(1))
    mean = Gaussian(table, sums, 1, prior_sd(table, state), state.hyper).mean
    np.testing.assert_allclose(4 * precision @ mean + sums.diagonal * mean, sums.moment, atol=1e-9)


def test_a_prior_that_is_not_one_is_refused():
    prior, each = Prior(3, Tau2("tau2", 1, 1)), np.arange(3)
    with pytest.raises(TypeError, match="later one"):
        replace(prior, links=(Links(each, each, Power(1.0)),))
    for precision in np.ones((3, 3)), -np.eye(3):
        with pytest.raises(TypeError, match="positive definite"):
            prior.with_precision(precision)
