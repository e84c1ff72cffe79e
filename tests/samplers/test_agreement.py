"""Every exact method against NUTS on the graph, which shares no kernel with them."""

import pytest
from cases import assert_same_distribution, counts, fit, quantities, wave

import cosreg

# The textbook sampler mixes only with few cosines, and with no line to compete with them.
ONE = "s(x, basis=4, linear=False)"
TWO = "s(x, basis=3, linear=False) + s(z, basis=2, linear=False)"
DATA = wave(60).assign(
    w=lambda data: 0.3 + 2 * data["z"], count=[1, 2, 3] * 20, team=list("pqrstu") * 10
)
CASES = {
    "fixed scale, one smooth": (f"y ~ {ONE}", {"quantile": 0.25, "scale": 1}),
    "estimated scale, two smooths": (
        f"y ~ {TWO} + g",
        {"quantile": 0.7, "scale": "estimated", "weights": "w"},
    ),
    "calibrated, with every linear term": (
        "y ~ s(x, basis=2, periodic=True, bounds=(0, 1), by=g) + (1 | team)",
        {"quantile": 0.6},
    ),
    "gaussian": (f"y ~ {ONE}", {"family": "gaussian", "weights": "w", "precisions": "z"}),
    "student": (f"y ~ {ONE}", {"family": "student", "weights": "w"}),
    "probit": (f"event ~ {ONE}", {"family": "probit", "weights": "count"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_methods_agree_with_nuts(case):
    formula, options = CASES[case]
    model = cosreg.Model(formula, DATA, **options)
    reference = quantities(fit(model, "nuts", chains=2, draws=1200))
    for method, draws in ("gibbs", 4000), ("latent", 4000), ("steps", 500), ("textbook", 1500):
        if method != "textbook" or "by=" not in formula:  # too slow there; see test_joint.py
            found = quantities(fit(model, method, chains=2, draws=draws))
            assert_same_distribution(found, reference)


@pytest.mark.slow
def test_a_family_without_latents_agrees_with_nuts():
    """benchmarks/counts.py compares the others."""
    data = counts(60).assign(w=DATA["w"], team=DATA["team"])
    formula = f"wide ~ {ONE} + (1 | team) + offset(log(exposure))"
    model = cosreg.Model(formula, data, family="negative_binomial", weights="w")
    reference = quantities(fit(model, "nuts", chains=2, draws=700, tune=300))
    assert_same_distribution(quantities(fit(model, "gibbs", chains=2, draws=3000)), reference)


def test_the_comparison_notices_another_posterior():
    one, other = (
        quantities(fit(cosreg.Model(f"y ~ {ONE}", wave(60), scale=scale))) for scale in (0.2, 0.3)
    )
    with pytest.raises(AssertionError):
        assert_same_distribution(one, other)
