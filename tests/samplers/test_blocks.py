"""Updates block by block, against the joint distribution and against samplers of the whole."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_distribution, counts, fit, quantities, quick_only, wave
from joint import PRIORS, joint_scores, small_model

import cosreg
from cosreg.samplers.blocks.ensemble import BlockedEnsemble
from cosreg.samplers.gaussian.quadratic import sum_moment
from cosreg.samplers.planning.plan import Plan, plan
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out

GIVEN = cosreg.Priors(**PRIORS, sigma=(4, 2))
CROSSED = "y ~ s(x, basis=3) + (1 | event) + (1 | g)"
BY = "y ~ s(x, basis=3, by=g)"
JOINT = {
    "gaussian, by products": (CROSSED, {"family": "gaussian", "precisions": "z"}, True),
    "gaussian, by rows": (BY, {"family": "gaussian"}, False),
    "quantile": (BY, {"quantile": 0.7, "scale": "estimated"}, False),
    "student": (CROSSED, {"family": "student"}, False),
}


def blocked_sweep(model, rowless, trust):
    """Each term is a block. New responses are written into the arrays that the kernels hold."""
    regression = specification_of(model).regression
    whole, rng = lay_out(regression), np.random.default_rng(1)
    route = plan(regression, Plan(blocks=each_term_alone(model).blocks, products=rowless))
    ensemble = BlockedEnsemble(whole, route, [rng])
    chain = ensemble.chains[0]
    blocks, weight = chain.moves[0], whole.rows.weight
    for part in blocks.chains:
        part.shared.proposals[:, -2] = -0.5

    def move(rng, state, rows):
        y = whole.rows.offset + trust * (rows.y - whole.rows.offset)
        whole.rows.y[:] = y
        for (layout, place), coupling in zip(ensemble.blocks, blocks.couplings, strict=True):
            layout.rows.y[:] = y[place.rows]
            if rowless:
                weighted = weight * (y - whole.rows.offset)
                coupling.moment[:] = sum_moment(layout, weighted[None, place.rows])
            elif regression.quadratic:
                coupling.weighted[:] = (weight * y)[place.rows]
        chain.layout.rows.known[:] = whole.inputs(whole.fitted(state.coefficients))
        chain.shared.sums.square[0] = weight @ (y - chain.layout.rows.offset) ** 2
        chain.rng = rng
        chain.move_to(chain.layout, state)
        chain.advance(4)
        return chain.state

    return move


@pytest.mark.parametrize("case", JOINT)
@pytest.mark.slow
def test_blocks_preserve_the_joint_distribution_and_with_shrunk_responses_do_not(case):
    formula, options, rowless = JOINT[case]
    model = small_model(formula, rows=24, priors=GIVEN, **options)
    assert np.abs(joint_scores(model, blocked_sweep(model, rowless, 1), 1500)).max() < 4
    assert np.abs(joint_scores(model, blocked_sweep(model, rowless, 0.5), 400)).max() > 5


def each_term_alone(model):
    terms = specification_of(model).regression.terms
    return Plan(blocks=tuple((term.name,) for term in terms))


DATA = wave(90).assign(team=list("pqrstu") * 15, w=[1, 2, 0.5] * 30, k=counts(90)["wide"])
DATA = DATA.assign(cut=np.where(DATA["y"] > 0.8, "right", "none"), rare=np.arange(90) % 30 == 0)
TWO = "s(x, basis=4) + s(z, basis=3)"
AGREEING = {
    "gaussian": (f"y ~ {TWO} + offset(z) + (1 | team)", {"family": "gaussian", "weights": "w"}),
    "calibrated": ("y ~ s(x, basis=4, by=g) + z", {"quantile": 0.8}),
    "spread": (f"y ~ {TWO}", {"family": "gaussian", "spread": "s(x, basis=2)", "censored": "cut"}),
    "counts": (f"k ~ {TWO} + (1 | g) + (1 | team)", {"family": "negative_binomial"}),
    "rare events": (f"rare ~ {TWO}", {"family": "logit"}),
    "probit": (f"event ~ {TWO}", {"family": "probit"}),
}


@pytest.mark.parametrize("case", quick_only(AGREEING, "gaussian"))
def test_blocks_agree_with_the_whole(case):
    model = cosreg.Model(AGREEING[case][0], DATA, **AGREEING[case][1])
    reference = fit(model, chains=2, draws=2000)
    found = fit(model, each_term_alone(model), chains=2, draws=2000)
    assert "blocks" in str(found)
    assert "blocks" not in str(reference)
    assert_same_distribution(quantities(found), quantities(reference))


@pytest.mark.slow
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("event", "logit")])
@pytest.mark.parametrize("blocks", [(), (("team", "team_x"), ("site", "site_z"))])
def test_crossed_slopes_agree_with_nuts(response, family, blocks):
    data = DATA.assign(site=np.random.default_rng(0).integers(7, size=90))
    model = cosreg.Model(f"{response} ~ x + (x | team) + (z | site)", data, family=family)
    found, reference = (
        fit(model, Plan(blocks=blocks), chains=2, draws=3000),
        fit(model, "nuts", chains=2, draws=1000),
    )
    assert ("blocks" in str(found)) == bool(blocks)
    assert_same_distribution(quantities(found), quantities(reference))


@pytest.mark.slow
def test_the_draws_depend_on_neither_cores_nor_an_executor():
    given = {"scale": 0.3, "draws": 50, "tune": 70, "seed": 1, "progressbar": False}
    given["method"] = Plan(blocks=(("x",), ("z",)))
    with ThreadPoolExecutor(2) as pool, pytest.warns(cosreg.ConvergenceWarning):
        one, two, three = (
            cosreg.fit_quantiles(f"y ~ {TWO}", DATA, [0.5], **given, **how).predict()
            for how in ({"cores": 1}, {"cores": 2}, {"executor": pool})
        )
    assert one.equals(two)
    assert one.equals(three)


def blocks_of(formula, data):
    regression = specification_of(cosreg.Model(formula, data, family="gaussian")).regression
    return plan(regression, Plan()).blocks


def test_terms_that_can_mimic_one_another_move_together():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((2000, 17)), columns=[*"abcdefghijklmnop", "y"])
    data = data.assign(b=data["a"] + data["b"] / 20, site=rng.integers(200, size=2000))
    data = data.assign(c=rng.random(200)[data["site"]], team=rng.integers(100, size=2000))
    smooths = " + ".join(f"s({name})" for name in "abcdefghijklmnop")
    blocks = blocks_of(f"y ~ {smooths} + (1 | site) + (1 | team)", data)
    assert [block for block in blocks if len(block) > 1] == [("a", "b"), ("c", "site")]
    assert len(blocks) == 16
    assert blocks_of("y ~ s(a) + s(d) + s(e) + (1 | site)", data) == ()


def test_a_block_whose_smoothness_drags_is_visited_more_often():
    model = small_model(BY, rows=24, family="gaussian")
    regression, rng = specification_of(model).regression, np.random.default_rng(1)
    ensemble = BlockedEnsemble(lay_out(regression), plan(regression, each_term_alone(model)), [rng])
    recent = ensemble.whole.new_state(1, 400)
    recent.hyper[:] = rng.normal(size=recent.hyper.shape)
    recent.hyper[0, :, 1, 0] = np.cumsum(recent.hyper[0, :, 1, 0])
    ensemble.recent = lambda: recent
    for _ in range(2):  # the first draws are too early to judge by
        ensemble.review()
    visits = ensemble.chains[0].moves[0].visits
    assert [count > 1 for count in visits] == [1 in place.terms for _, place in ensemble.blocks]
    assert len(ensemble.chains[0].compiled[1][0][1]) == visits.sum()
