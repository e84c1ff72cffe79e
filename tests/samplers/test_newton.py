"""The cases for which Newton's steps are damped."""

import numpy as np
import pandas as pd
import pytest

import cosreg
from cosreg.samplers.gaussian.newton import climb, line_search, newton
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.variational.ascent import rough_fit

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")


@np.errstate(over="ignore")
def test_a_step_up_the_wall_of_an_exponential_is_cut():
    """The first whole step would reach e^10000."""
    top = climb(
        lambda x: float(1e4 * x[0] - np.exp(x[0])), lambda x: 1e4 / np.exp(x) - 1, np.zeros(1), 20
    )
    assert top == pytest.approx(np.log(1e4))


def test_steps_that_swing_ever_wider_come_to_rest_each_by_its_own_share():
    slopes, at = np.array([[-2.5], [0.0], [-0.99]]), {"here": np.ones((3, 1))}

    def aim():
        at["start"], at["step"] = at["here"], (slopes - 1) * at["here"]
        return at["step"] if np.abs(at["step"]).max() > 1e-9 else None

    def attempt(shares):
        at["here"] = at["start"] + shares[:, None] * at["step"]
        return np.ones(3, bool)

    assert newton(aim, attempt, 4)


def test_a_search_that_is_always_refused_gives_no_step():
    assert line_search(lambda shares: shares < [0.1, 0, 2], np.ones(3)) == pytest.approx(
        [0.09, 0, 1]
    )
    assert not newton(lambda: np.ones(1), lambda share: False, 5)


def awkward(rows):
    rng = np.random.default_rng(0)
    x, lone = rng.random(rows), np.arange(rows) == 0
    y = np.sin(5 * x) + rng.normal(size=rows)
    counts = {"huge": rng.poisson(1e6 * np.exp(8 * x)), "rare": rng.poisson(0.004 * np.exp(x))}
    return pd.DataFrame(
        {"x": np.where(lone, 3, x), "y": y + 50 * lone, "tied": y.round(), **counts}
    )


@pytest.mark.parametrize("rows", [400, 20_000])
@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"quantile": 0.97, "scale": 0.1}),  # a lone row has a slope and no curvature
        ("tied", {"quantile": 0.8, "scale": 0.3}),  # the curvature swings as eta passes a tie
        ("rare", {"family": "poisson"}),
        ("huge", {"family": "negative_binomial"}),
    ],
)
def test_a_rough_fit_ends_near_the_posterior(response, options, rows):
    data = awkward(rows).iloc[0 if response == "y" else 1 :]
    model = cosreg.Model(f"{response} ~ s(x, basis=6)", data, **options)
    layout = lay_out(specification_of(model).regression)
    q, draws = (
        rough_fit(layout),
        model.fit(seed=1, chains=1, draws=300, tune=200).__posterior__().draws,
    )
    eta = layout.regression.linear_predictor(
        layout.regression.covariates.take(layout.origin[::20]), draws
    )
    gap = (q.eta[0] + layout.rows.offset)[::20] - eta.mean(axis=1)
    assert q.settled
    assert np.median(np.abs(gap) / eta.std(axis=1)) < 1
