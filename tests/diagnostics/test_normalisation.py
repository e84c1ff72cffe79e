import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms

from cosreg.diagnostics.evidence.normalisation import normalisation_problems

RING = np.roll(np.eye(4, dtype=int), 1, 0) + np.roll(np.eye(4, dtype=int), -1, 0)


@pytest.mark.parametrize(
    ("declare", "cause"),
    [
        (lambda: pm.CAR("v", np.zeros(4), RING, 0.5, 1), "the CAR"),
        (lambda: pm.CAR("v", np.zeros(4), RING, 0.5, 1, observed=np.ones(4)), "the CAR"),
        (lambda: pm.ICAR("v", RING), "the ICAR"),
        (lambda: pm.HalfFlat("v"), "improper"),
        (lambda: pm.GaussianRandomWalk("v", init_dist=pm.Flat.dist(), steps=3), "improper"),
        (lambda: pm.AR("v", [0.5], init_dist=pm.Flat.dist(), steps=3), "improper"),
        (lambda: pm.Mixture("v", [0.5, 0.5], [pm.Flat.dist(), pm.Normal.dist()]), "improper"),
        (lambda: pm.CustomDist("v", dist=lambda size: pm.Flat.dist(size=size)), "improper"),
        (lambda: pm.Normal("v", shape=3, transform=transforms.ordered), "cuts off"),
        (lambda: pm.Normal("v", transform=transforms.log), "cuts off"),
        (lambda: pm.Uniform("v", default_transform=transforms.Interval(0, 0.5)), "cuts off"),
        (lambda: pm.Censored("v", pm.Normal.dist(), 0, None), "point masses"),
        (lambda: pm.LKJCholeskyCov("v", n=2, eta=2, sd_dist=pm.Normal.dist()), "positive part"),
    ],
)
def test_a_density_that_does_not_integrate_to_one_is_named(declare, cause):
    with pm.Model() as model:
        declare()
        pm.Normal("child", model["v"].sum(), observed=0)
    problems = " ".join(normalisation_problems(model))
    assert cause in problems
    assert "'v'" in problems
    assert "child" not in problems


def test_proper_densities_pass():
    with pm.Model() as model:
        top = pm.HalfNormal("top", default_transform=transforms.log_exp_m1)
        pm.Uniform("below", 0, top)
        pm.TruncatedNormal("cut", lower=1)
        pm.Dirichlet("simplex", [1, 2, 3])
        pm.ZeroSumNormal("contrasts", shape=3)
        pm.Normal("apart", [0, 100], transform=transforms.ordered)
        pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), steps=3)
        pm.Censored("y", pm.Normal.dist(top), 0, None, observed=[0, 1])
    assert not list(normalisation_problems(model))
