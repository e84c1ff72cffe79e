"""Any two options are fitted together, or refused with the reason when the model is made."""

import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from cases import fit

import cosreg
from cosreg.models.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")

OPTIONS = {
    "spread": {"spread": "x"},
    "skew": {"skew": "z"},
    "censored": {"censored": "side"},
    "zero": {"zero": "1"},
    "weights": {"weights": "w"},
    "precisions": {"precisions": "w"},
    "trials": {"trials": "trials"},
    "cluster": {"cluster": "g"},
    "serial": {"serial": "t"},
    "conjugate": {"priors": cosreg.NormalGamma(0, 0.01, 1, 1)},
    "estimated": {"scale": "estimated"},
    "shape": {"term": "s(v, shape='increasing', basis=3)"},
    "slopes": {"term": "(z | g)"},
    "offset": {"term": "offset(0.1 * z)"},
}
# Each is a fact about the distribution, and none a limit of the engine.
REASONS = (
    "Its mean fixes its variance",
    "Its distribution has no such parameter",
    "Its response is not a count of successes",
    "It has no variance parameter",
    "Only a working likelihood has a scale to be set",
    "Censoring needs a likelihood that describes the noise",
    "two values has no tail",
    "One trial cannot show a dispersion",
    "Zero is not the least of its values",
    "It has a chance of a zero already",
    "It states no tail probabilities",
    "cannot also be fixed or calibrated",
    "a prior for one noise variance",
)
PAIRS = list(combinations(OPTIONS, 2))


def table(family, options):
    """With a response whose predictor is x, plus a constant."""
    rng, rows = np.random.default_rng(0), np.arange(240)
    x, z, v = rng.random((3, len(rows)))
    counted = "trials" in options
    kind = FAMILIES[(counted and FAMILIES[family].with_trials) or family]
    described = kind(counted=True) if counted and hasattr(kind, "counted") else kind()
    at = {"eta": 2 * x - 0.5, "scale": 0.3, "row_scale": 1 / (1 + 7 * counted)}
    at |= dict.fromkeys([*kind.further, *described.uniform], -0.3)
    at |= {"scale": 5.0} if kind.scale.spread < 0 else {}  # a precision
    y = described.simulate(rng, at, x.shape)
    y = y * (rng.random(len(y)) > 0.2) if "zero" in options else y
    limit = np.quantile(y, 0.85, method="higher")
    side = np.where(y >= limit, "right", "none")
    y = np.minimum(y, limit) if "censored" in options else y
    others = {"g": rows // 8, "t": rows, "w": 1 + rows % 2, "trials": 8, "side": side}
    return pd.DataFrame({"x": x, "z": z, "v": v, "y": y, **others})


def model_or_none(family, pair):
    terms = [OPTIONS[name].get("term", "") for name in pair]
    options = {k: v for name in pair for k, v in OPTIONS[name].items() if k != "term"}
    formula = " + ".join(["y ~ x", *filter(None, terms)])
    try:
        return cosreg.Model(formula, table(family, options), family=family, **options)
    except cosreg.InputError as error:
        message = str(error)
    assert re.search("|".join(REASONS), message), message
    return None


def assert_finds_the_slope(model):
    row = fit(model, chains=1, draws=100, tune=100).summary().loc["x"]
    assert row["sd"] < 1.5
    assert abs(row["mean"] - 2) < 4 * row["sd"] + 0.2


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_every_family_takes_a_pair_or_says_why_not_and_one_is_fitted(pair):
    if models := [model for family in FAMILIES if (model := model_or_none(family, pair))]:
        assert_finds_the_slope(models[PAIRS.index(pair) % len(models)])


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_every_family_that_takes_a_pair_is_fitted(pair):
    for model in filter(None, (model_or_none(family, pair) for family in FAMILIES)):
        assert_finds_the_slope(model)
