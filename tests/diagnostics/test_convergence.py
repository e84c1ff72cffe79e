"""The table ranks the draws itself, and must still give ArviZ's own figures."""

import numpy as np
import pytest

from cosreg.samplers.runtime.mixing import array_statistics, convergence_table


@pytest.mark.parametrize("draws", [200, 201])
def test_the_table_is_that_of_arviz(draws):
    noise = np.random.default_rng(0).normal(size=(4, 3, draws))
    values = np.stack(
        [noise[0].cumsum(axis=1), np.exp(noise[1]), noise[2].round(), noise[3] * [[1], [1], [4]]]
    )
    table, arviz = convergence_table(dict(zip("abcd", values, strict=True))), array_statistics()
    np.testing.assert_allclose(table.ess_bulk, arviz.ess(values, method="bulk"))
    np.testing.assert_allclose(table.ess_tail, arviz.ess(values, method="tail", prob=(0.05, 0.95)))
    # Rounding decides whether the two draws beside the median tie when folded.
    np.testing.assert_allclose(table.r_hat, arviz.rhat(values), rtol=5e-4)


def test_stuck_or_undefined_draws_have_no_r_hat():
    broken = np.random.default_rng(0).normal(size=(2, 50))
    broken[1, 7] = np.nan
    assert convergence_table({"stuck": np.ones((2, 50)), "broken": broken}).r_hat.isna().all()
