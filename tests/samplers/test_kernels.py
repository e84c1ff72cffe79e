import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from joint import small_model
from scipy import stats

from cosreg.models.compiled import elementary
from cosreg.models.families import FAMILIES
from cosreg.samplers.gibbs.ensemble import Ensemble
from cosreg.samplers.kernels.cholesky import SPARE, factor_system, reuse_columns
from cosreg.samplers.kernels.loss import sum_loss
from cosreg.samplers.kernels.passes import add_gradient, predict_cells
from cosreg.samplers.kernels.sums import new_sums, sum_cells
from cosreg.samplers.layout import lay_out
from cosreg.samplers.screening import distances, no_screen

FORMULAS = [
    "y ~ s(x, basis={})",
    "y ~ g + s(x, basis={}) + s(z, basis=6)",
    "y ~ g",
    "y ~ s(x, basis={}, by=g) + (1 | event)",
    "y ~ s(x, basis={}, periodic=True, by=z) + (1 | g) + (1 | event)",
]


@given(st.sampled_from(FORMULAS), st.integers(1, 40), st.integers(12, 400))
def test_sums_match_the_dense_basis(formula, size, rows):
    regression = small_model(formula.format(size), rows, scale=1)._specification.regression
    layout, rng = lay_out(regression), np.random.default_rng(rows)
    covariates, cells, cell = regression.covariates, layout.cells, layout.rows.cell
    bases = [term.basis(covariates.inputs) for term in layout.terms]
    design = np.column_stack([covariates.linear @ regression.beta_prior.root, *bases])[
        layout.origin
    ]
    coefficients = rng.normal(size=cells.size)
    weight = rng.random(rows)
    target = rng.normal(size=rows)

    sums = new_sums(cells)
    predict_cells(cells, coefficients, sums.eta)
    np.add.at(sums.precision, cell, weight)
    np.add.at(sums.weighted, cell, weight * target)
    sum_cells(cells, sums, True)
    gram = design.T @ (weight[:, None] * design)
    np.testing.assert_allclose(sums.eta[cell], design @ coefficients, atol=1e-9)
    np.testing.assert_allclose(sums.moment, design.T @ (weight * target), atol=1e-9)
    gradient = np.zeros(cells.size)
    add_gradient(cells, sums.weighted, coefficients, gradient)
    np.testing.assert_allclose(gradient, sums.moment, atol=1e-9)
    np.testing.assert_allclose(np.tril(sums.gram), np.tril(gram)[:, : cells.dense], atol=1e-8)
    np.testing.assert_allclose(sums.diagonal, np.diag(gram)[cells.dense :])


@given(st.integers(1, 25), st.floats(0.1, 12))
def test_the_factored_system_gives_the_marginal_likelihood(size, gamma):
    rng = np.random.default_rng(size)
    design, y, mean = rng.normal(size=(15, size)), rng.normal(size=15), np.zeros(size)
    ours, exact, matrix = [], [], np.zeros((size + SPARE, size + SPARE))
    for decay in (0.3, gamma):
        sd = np.exp(-decay * np.arange(size) / 2)
        ours.append(
            factor_system(design.T @ design, design.T @ y, sd, mean, np.arange(size), matrix, 0)
        )
        exact.append(
            stats.multivariate_normal.logpdf(y, cov=np.eye(15) + design * sd**2 @ design.T)
        )
    assert ours[1] - ours[0] == pytest.approx(exact[1] - exact[0], abs=1e-8)


@given(st.integers(0, 1000))
def test_reused_columns_give_the_same_factor(seed):
    rng = np.random.default_rng(seed)
    design, moment, mean = rng.normal(size=(30, 20)), rng.normal(size=20), np.zeros(20)
    gram, first, (old, new, fresh) = design.T @ design, rng.integers(20), np.zeros((3, 24, 24))
    sds = np.where(np.arange(20) < first, 1.0, rng.uniform(0.1, 2, (2, 20)))
    actives = [np.flatnonzero(sd > 0.6) for sd in sds]
    factor_system(gram, moment, sds[0], mean, actives[0], old, 0)
    done = reuse_columns(gram, sds[0], actives[0], old, sds[1], actives[1], new)
    assert done == first
    found, expected = (
        factor_system(gram, moment, sds[1], mean, actives[1], *own)
        for own in ((new, done), (fresh, 0))
    )
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("formula", ["y ~ g + s(x) + s(z)", "y ~ s(x) + (1 | g)"])
def test_skipping_far_rows_leaves_the_loss_exact_even_in_the_worst_direction(formula):
    layout = lay_out(small_model(formula, 6000, quantile=0.8)._specification.regression)
    rng, problem = np.random.default_rng(0), layout.problem()
    screen = Ensemble.start(layout, [rng]).chains[0].surrogate.screen
    assert len(screen.near.rows.y) < 0.6 * len(layout.rows.y)
    covariates, room = layout.regression.covariates, np.empty(20_000)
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
            for s in (screen, no_screen(layout))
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
        assert elementary.log_normal_cdf(z) == pytest.approx(stats.norm.logcdf(z), rel=1e-11)


@given(st.sampled_from(["quantile", "student", "probit"]), st.floats(-1, 2.5), st.booleans())
def test_the_loss_changes_as_the_log_density_does(name, log_reach, weighted):
    """Far tails too; and its slope is its derivative."""
    rng, scale = np.random.default_rng(0), 0.7
    family = FAMILIES[name](0.3) if name == "quantile" else FAMILIES[name]()
    y = 1.0 * (rng.random(500) < 0.5)
    weight = rng.choice([1.0, 3.0], 500) if weighted else np.ones(500)
    etas = 10**log_reach * rng.normal(size=(2, 500))
    one, other = (family.total_loss(y, e, weight, scale, family.constant) for e in etas)
    exact = family.log_density(y, {"eta": etas, "scale": scale}) @ weight
    assert one - other == pytest.approx(exact[1] - exact[0], rel=1e-9)
    slope = np.empty(500)
    family.loss_slope(y, etas[0], weight, scale, family.constant, slope)
    low, high = family.log_density(y, {"eta": etas[0] + [[-1e-6], [1e-6]], "scale": scale})
    np.testing.assert_allclose(slope, weight * (low - high) / 2e-6, rtol=1e-5, atol=1e-7)
