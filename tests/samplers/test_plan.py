"""The plan's choices; and each route, forced through it, against the plain one."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_distribution, fit, posterior_of, quantities, quick_only, wave

import cosreg
from cosreg.samplers.planning.plan import Plan, plan
from cosreg.samplers.specification import specification_of

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")
RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(RNG.random((3000, 25)), columns=[*(f"x{k}" for k in range(24)), "y"]).assign(
    a=RNG.integers(400, size=3000), b=RNG.integers(350, size=3000), event=RNG.random(3000) < 0.4
)
SMOOTHS = "y ~ " + " + ".join(f"s(x{k})" for k in range(24))
GAUSSIAN = {"family": "gaussian"}


def planned(formula, data, wanted=None, **options):
    return plan(
        specification_of(cosreg.Model(formula, data, **options)).regression, wanted or Plan()
    )


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_the_readmes_fit_takes_the_gig_sweep(mcycle, level):
    assert planned("accel ~ s(times)", mcycle, quantile=level).sweep == "gibbs"


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("y ~ s(x0)", GAUSSIAN, ("gibbs", 0, False, False)),
        ("y ~ s(x0)", {"scale": 1}, ("surrogate", 0, False, True)),
        ("y ~ s(x0)", {"scale": 1, "quantile": 0.998}, ("general", 0, False, True)),
        ("event ~ s(x0)", {"family": "logit"}, ("surrogate", 0, False, False)),
        ("event ~ s(x0, shape='convex')", {"family": "logit"}, ("general", 0, False, False)),
        (SMOOTHS, GAUSSIAN, ("gibbs", 24, True, False)),
        (SMOOTHS, {"scale": 1}, ("general", 24, False, True)),
        ("y ~ x0 + (1 | a) + (1 | b)", GAUSSIAN, ("gibbs", 2, True, False)),
    ],
)
def test_chains_take_the_route_that_suits_them(formula, options, expected):
    route = planned(formula, WIDE, **options)
    assert (route.sweep, len(route.blocks), route.products, route.screen) == expected
    assert planned(formula, WIDE, route, **options) == route


def test_an_ascent_ends_in_wider_blocks_and_leaves_a_large_grouping_apart():
    route = planned(SMOOTHS + " + (1 | a) + (1 | b)", WIDE, Plan("vb"), **GAUSSIAN)
    assert len(route.blocks) > 10
    assert [len(block) for block in route.joined] == [25, 1]
    assert not route.subsample
    assert planned(SMOOTHS, WIDE, Plan("vb"), **GAUSSIAN).subsample


@pytest.mark.parametrize("wrong", [Plan(screen=True), Plan(products=True)])
def test_a_route_that_would_be_wrong_cannot_be_forced(wrong):
    with pytest.raises(ValueError, match="wrong posterior"):
        planned("event ~ s(x0)", WIDE, wrong, family="logit")


FORMULA, APART = "y ~ s(x, basis=4) + s(z, basis=3) + (1 | g)", (("x",), ("z",), ("g",))
QUANTILE, STUDENT = {"quantile": 0.8, "scale": 0.2}, {"family": "student"}
ROUTES = {
    "latents": (QUANTILE, {"sweep": "gibbs"}, "with GIG latents"),
    "screen": (QUANTILE, {"sweep": "general", "screen": True}, "paths"),
    "from a subsample": (QUANTILE, {"sweep": "general", "subsample": True}, "paths"),
    "surrogate": (STUDENT, {"sweep": "surrogate"}, "on a surrogate"),
    "latents in blocks": (STUDENT, {"blocks": APART, "sweep": "gibbs"}, "latents, in 3 blocks"),
    "paths in blocks": (STUDENT, {"blocks": APART, "sweep": "general"}, "paths, in 3 blocks"),
    "blocks by rows": (GAUSSIAN, {"blocks": APART, "products": False}, "in 3 blocks"),
    "blocks by products": (GAUSSIAN, {"blocks": APART, "products": True}, "in 3 blocks"),
}


@pytest.mark.parametrize("name", quick_only(ROUTES, "screen", "surrogate"))
def test_each_route_of_the_chains_agrees_with_the_general_sweep(name):
    options, forced, label = ROUTES[name]
    model = cosreg.Model(FORMULA, wave(1500), **options)
    plain = Plan(blocks=(), sweep="general", latents=False, screen=False, subsample=False)
    found, reference = (
        fit(model, route, chains=2, draws=1500) for route in (Plan(**forced), plain)
    )
    assert label in " ".join(posterior_of(found).sample.notes["moves"])
    assert_same_distribution(quantities(found), quantities(reference))


@pytest.mark.parametrize("options", [QUANTILE, GAUSSIAN | {"spread": "z"}])
@pytest.mark.parametrize(
    "forced", [{"subsample": True}, {"blocks": APART}, {"blocks": APART, "joined": APART}]
)
def test_each_route_of_the_ascent_agrees_with_the_plain_one(options, forced):
    model, whole = cosreg.Model(FORMULA, wave(2900), **options), {"subsample": False}
    found, plain = (model.fit(Plan("vb", **own), seed=1).predict() for own in (forced, whole))
    width = plain.upper - plain.lower
    assert 0 < np.abs((found.estimate - plain.estimate) / width).max() < 0.1
    assert np.abs(np.log((found.upper - found.lower) / width)).max() < 0.15
