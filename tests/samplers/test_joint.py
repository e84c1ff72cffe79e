import numpy as np
import pytest
from joint import PRIORS, joint_scores, small_model, textbook_sweep, tuned_sweep

from cosreg import Priors
from cosreg.samplers import ScaleStep

ESTIMATED = Priors(**PRIORS, sigma=(4, 2))
TWO = "s(x, basis=4) + s(z, basis=3, linear=False)"
CASES = {
    "quantile, fixed scale": (
        "y ~ s(x, basis=5)",
        {"quantile": 0.25, "scale": 0.4, "priors": Priors(**PRIORS)},
    ),
    "quantile": (f"y ~ {TWO}", {"quantile": 0.8, "scale": "estimated", "priors": ESTIMATED}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("sweep", "replicates"), [(tuned_sweep, 8000), (textbook_sweep, 1500)])
def test_sweep_preserves_the_joint_distribution(case, sweep, replicates):
    model = small_model(CASES[case][0], **CASES[case][1])
    assert np.abs(joint_scores(model, sweep(model), replicates)).max() < 4


def test_a_sampler_for_a_slightly_different_level_fails():
    formula, options = CASES["quantile"]
    wrong = small_model(formula, **{**options, "quantile": 0.75})
    assert np.abs(joint_scores(small_model(formula, **options), tuned_sweep(wrong), 2000)).max() > 5


def test_textbook_draws_the_collapsed_scale_just_before_the_latents():
    from cosreg.samplers import LatentStep, gibbs_steps

    formula, options = CASES["quantile"]
    steps = gibbs_steps(small_model(formula, **options).to_pymc(latent=True), textbook=True)
    assert [type(step) for step in steps[:2]] == [ScaleStep, LatentStep]
