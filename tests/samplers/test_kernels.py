import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from joint import small_model
from scipy import stats
from scipy.special import betaln, psi

from cosreg.models.compiled import elementary, special
from cosreg.models.compiled.lanes import LANES
from cosreg.samplers.gaussian.cholesky import SPARE, factor_system, project, reuse_rows
from cosreg.samplers.gaussian.quadratic import convex, sum_quadratic
from cosreg.samplers.gaussian.screening import distances
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.planning.plan import Plan, plan
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.target.loss import new_room, no_screen, sum_loss
from cosreg.samplers.target.passes import add_gradient
from cosreg.samplers.target.sums import add_slopes

FORMULAS = [
    "y ~ s(x, basis={})",
    "y ~ g + s(x, basis={}) + s(z, basis=6)",
    "y ~ g",
    "y ~ s(x, basis={}, by=g) + (1 | event)",
    "y ~ s(x, basis={}, periodic=True, by=z) + (1 | g) + (1 | event)",
]


@given(st.sampled_from(FORMULAS), st.integers(1, 40), st.integers(12, 400))
def test_sums_match_the_dense_basis(formula, size, rows):
    regression = specification_of(small_model(formula.format(size), rows, scale=1)).regression
    layout, rng = lay_out(regression), np.random.default_rng(rows)
    covariates, cells, cell = regression.covariates, layout.cells, layout.rows.cell
    bases = [term.basis(covariates.inputs) for term in layout.terms]
    design = np.column_stack([covariates.linear @ regression.beta_prior.root, *bases])[
        layout.origin
    ]
    coefficients = rng.normal(size=cells.size)
    weight = rng.random(rows)
    target = rng.normal(size=rows)

    sums = sum_quadratic(layout, weight[None, None], (weight * target)[None])
    gram = design.T @ (weight[:, None] * design)
    np.testing.assert_allclose(layout.fitted(coefficients)[0], design @ coefficients, atol=1e-9)
    np.testing.assert_allclose(sums.moment, design.T @ (weight * target), atol=1e-9)
    gradient = np.zeros(cells.size)
    add_gradient(
        cells, np.bincount(cell, weight * target, cells.columns[:, 0].size), coefficients, gradient
    )
    np.testing.assert_allclose(gradient, sums.moment, atol=1e-9)
    add_slopes(sums, 1.0, coefficients, gradient)
    np.testing.assert_allclose(gradient, gram @ coefficients, atol=1e-7)
    np.testing.assert_allclose(np.tril(sums.gram), np.tril(gram)[:, : cells.dense], atol=1e-8)
    np.testing.assert_allclose(sums.diagonal, np.diag(gram)[cells.dense :])


def test_rows_without_curvature_still_count_in_the_moment():
    layout = lay_out(specification_of(small_model(FORMULAS[3].format(5), 6000, scale=1)).regression)
    rng = np.random.default_rng(0)
    weight, target = rng.random((1, 1, 6000)), rng.normal(size=(1, 6000))
    sparse, full = (sum_quadratic(layout, weight * (weight < 0.2) + e, target) for e in (0, 1e-30))
    for name in "gram", "diagonal", "moment":
        np.testing.assert_allclose(getattr(sparse, name), getattr(full, name), atol=1e-9)


def padded(gram):
    return np.pad(gram, [(0, 0), (0, SPARE)])


@given(st.integers(1, 45), st.floats(0.1, 12))
def test_the_factored_system_gives_the_marginal_likelihood(size, gamma):
    rng = np.random.default_rng(size)
    design, y, mean = rng.normal(size=(15, size)), rng.normal(size=15), np.zeros(size)
    ours, exact, matrix = [], [], np.zeros((size + SPARE, size + SPARE))
    for decay in (0.3, gamma):
        sd = np.exp(-decay * np.arange(size) / 2)
        sums = padded(design.T @ design / 3), design.T @ y / 3, 3.0
        ours.append(factor_system(*sums, sd, mean, np.arange(size), matrix, 0))
        exact.append(
            stats.multivariate_normal.logpdf(y, cov=np.eye(15) + design * sd**2 @ design.T)
        )
    assert ours[1] - ours[0] == pytest.approx(exact[1] - exact[0], abs=1e-8)


@given(st.integers(0, 1000))
def test_reused_rows_and_projections_give_the_factor_that_lapack_does(seed):
    rng, size = np.random.default_rng(seed), 50
    design, moment, mean = rng.normal(size=(70, size)), rng.normal(size=size), np.zeros(size)
    gram, first = padded(design.T @ design), rng.integers(size)
    old, new = np.zeros((2, size + SPARE, size + SPARE))
    sds = np.where(np.arange(size) < first, 1.0, rng.uniform(0.1, 2, (2, size)))
    before, active = (np.flatnonzero(sd > 0.6) for sd in sds)
    factor_system(gram, moment, 2.0, sds[0], mean, before, old, 0)
    done = reuse_rows(gram, 2.0, sds[0], before, old, sds[1], active, new)
    assert done == first
    reused, fresh = (
        factor_system(gram, moment, 2.0, sds[1], mean, active, *own)
        for own in ((new, done), (old, 0))
    )
    assert reused == pytest.approx(fresh, rel=1e-12)
    project(gram, 2.0, active, new, 7, found := np.empty(2 * LANES))

    lower = np.linalg.cholesky(2 * gram[np.ix_(active, active)] + np.diag(sds[1, active] ** -2))
    r, rows = (np.linalg.solve(lower, 2 * v[active]) for v in (moment, gram[:, 7 : 7 + LANES]))
    expected = np.column_stack([lower.T, r])
    np.testing.assert_allclose(np.triu(new[: len(r), : len(r) + 1]), expected, atol=1e-10)
    np.testing.assert_allclose(found, np.r_[np.sum(rows**2, axis=0), r @ rows], atol=1e-9)


@pytest.mark.parametrize("formula", ["y ~ g + s(x) + s(z)", "y ~ s(x) + (1 | g)"])
def test_skipping_far_rows_leaves_the_loss_exact_even_in_the_worst_direction(formula):
    layout = lay_out(specification_of(small_model(formula, 6000, quantile=0.8)).regression)
    rng, problem = np.random.default_rng(0), layout.problem()
    screen = Ensemble.start(layout, plan(layout.regression, Plan()), [rng]).chains[0].shared.screen
    assert len(screen.near.rows.y) < 0.6 * len(layout.rows.y)
    covariates, room = layout.regression.covariates, new_room(layout.cells, layout.rows)
    bases = [term.basis(covariates.inputs) for term in layout.terms]
    design = np.column_stack([covariates.linear @ layout.regression.beta_prior.root, *bases])[
        layout.origin
    ]
    residual = layout.rows.y - layout.rows.offset - design @ screen.centre
    dense = layout.cells.dense
    far = np.flatnonzero(~np.isin(layout.rows.y, screen.near.rows.y))

    def gap(screen, row, share):
        """After the change within this share of the limit that moves one row's eta the most."""
        own = design[row, dense:] / screen.level_precision
        free = design[row, :dense] - design[row, dense:] @ screen.level_slope
        change = np.linalg.solve(screen.metric, np.linalg.solve(screen.metric.T, free))
        change = np.sign(residual[row]) * np.r_[change, own - screen.level_slope @ change]
        change *= np.sqrt(share * screen.limit / distances(screen, screen.centre + change[None]))
        losses = [
            sum_loss(problem, s, screen.centre + change, 0.7, room)
            for s in (screen, no_screen(layout.cells, layout.rows))
        ]
        return abs(losses[0] / losses[1] - 1)

    closest = far[np.argsort(np.abs(residual[far]))[:30]]
    assert max(gap(screen, row, share) for row in closest for share in (0.999, 4)) < 1e-12
    assert (
        max(gap(screen._replace(limit=1.2 * screen.limit), row, 0.999) for row in closest) > 1e-10
    )


@given(st.floats(-700, 700))
def test_elementary_functions_match_scipy(x):
    assert elementary.exp(x) == pytest.approx(np.exp(x), rel=1e-13, abs=0)
    assert elementary.log(np.exp(x)) == pytest.approx(x, rel=1e-14, abs=1e-15)
    for z in x, x / 100:
        assert special.log_ndtr(z) == pytest.approx(stats.norm.logcdf(z), rel=1e-11)


@given(st.floats(-2, 5), st.floats(-2, 5), st.floats(-4, 4))
def test_special_functions_match_scipy_far_into_the_tails(log_a, log_b, z):
    a, b, close = 10**log_a, 10**log_b, {"rel": 1e-7, "abs": 1e-9}
    share, amount = (d.ppf(stats.norm.cdf(z)) for d in (stats.beta(a, b), stats.gamma(a)))
    assert special.digamma(a) == pytest.approx(psi(a), **close)
    assert special.betaln(a, 1e3 * b) == pytest.approx(betaln(a, 1e3 * b), rel=1e-7, abs=1e-6)
    assert special.log_stdtr(a, 5 * z) == pytest.approx(
        stats.t.logcdf(5 * z, a), rel=1e-6, abs=1e-7
    )
    if 1e-300 < share < 1 - 1e-9:
        assert special.log_betainc(a, b, share) == pytest.approx(stats.norm.logcdf(z), rel=1e-5)
    if amount > 1e-300:
        assert special.log_gammainc(a, amount) == pytest.approx(stats.norm.logcdf(z), rel=1e-5)
        assert special.log_gammaincc(a, amount) == pytest.approx(stats.norm.logsf(z), rel=1e-5)


def test_a_predictor_without_curvature_leaves_the_others_bounded():
    curvature = np.zeros((2, 2, 20))
    curvature[0, 0], curvature[0, 1], curvature[1, 0] = 1, 1e-9, 1e-9
    np.testing.assert_allclose(convex(curvature), curvature, atol=1e-6)
