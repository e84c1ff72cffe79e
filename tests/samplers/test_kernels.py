import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from joint import small_model
from scipy import stats

from cosreg.models.families import FAMILIES
from cosreg.samplers.kernels.cholesky import factor_system, new_matrix
from cosreg.samplers.kernels.smoothness import isolate_term
from cosreg.samplers.kernels.sums import new_sums, predict_cells, sum_cells
from cosreg.samplers.layout import lay_out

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
    coefficients, weight, target = (
        rng.normal(size=cells.size),
        rng.random(rows),
        rng.normal(size=rows),
    )

    sums = new_sums(cells)
    predict_cells(cells, coefficients, sums.eta)
    np.add.at(sums.precision, cell, weight)
    np.add.at(sums.weighted, cell, weight * target)
    sum_cells(cells, sums, True)
    gram = design.T @ (weight[:, None] * design)
    np.testing.assert_allclose(sums.eta[cell], design @ coefficients, atol=1e-9)
    np.testing.assert_allclose(sums.moment, design.T @ (weight * target), atol=1e-9)
    np.testing.assert_allclose(np.tril(sums.gram), np.tril(gram)[:, : cells.dense], atol=1e-8)
    np.testing.assert_allclose(sums.diagonal, np.diag(gram)[cells.dense :])


@given(st.integers(0, 6), st.integers(1, 20), st.integers(0, 6), st.floats(0.1, 12))
def test_isolated_system_gives_the_marginal_likelihood(before, own, after, gamma):
    rng, size = np.random.default_rng(own), before + own + after
    design, y, span = rng.normal(size=(15, size)), rng.normal(size=15), slice(before, before + own)
    mean, sd = rng.normal(size=size), rng.uniform(0.5, 2, size)
    mean[span] = 0
    gram, moment = isolate_term(
        design.T @ design, design.T @ y, sd, mean, before, before + own, new_matrix(size)
    )
    ours, exact = [], []
    for decay in (0.3, gamma):
        sd[span] = np.exp(-decay * np.arange(1, own + 1) / 2)
        ours.append(factor_system(gram, moment, sd[span], mean[span], new_matrix(own)))
        exact.append(
            stats.multivariate_normal.logpdf(
                y, design @ mean, np.eye(15) + design * sd**2 @ design.T
            )
        )
    assert ours[1] - ours[0] == pytest.approx(exact[1] - exact[0], abs=1e-8)


@given(st.sampled_from(["quantile", "student", "probit"]), st.floats(-1, 2.5), st.booleans())
def test_the_loss_changes_as_the_log_density_does(name, log_reach, weighted):
    """Far tails too, where the kernels' running products would overflow."""
    rng, scale = np.random.default_rng(0), 0.7
    family = FAMILIES[name](0.3) if name == "quantile" else FAMILIES[name]()
    y = 1.0 * (rng.random(500) < 0.5)
    weight = rng.choice([1.0, 3.0], 500) if weighted else np.ones(500)
    etas = 10**log_reach * rng.normal(size=(2, 500))
    one, other = (family.total_loss(y, e, weight, scale, family.constant) for e in etas)
    exact = family.log_density(y, {"eta": etas, "scale": scale}) @ weight
    assert one - other == pytest.approx(exact[1] - exact[0], rel=1e-9)
