"""Answers from several imputed tables."""

import numpy as np
import pytest
from cases import quick, wave

import cosreg


def slopes(count, noise):
    data, rng = wave(), np.random.default_rng(0)
    tables = (data.assign(y=data["y"] + rng.normal(0, noise) * data["z"]) for _ in range(count))
    return [quick("y ~ z", table, "vb", family="gaussian").slope("z") for table in tables]


def test_the_pooled_variance_is_that_within_and_between_the_tables():
    each = slopes(20, 0.2)
    means, variances = np.transpose([(own.draws.mean(), own.draws.var()) for own in each])
    pooled = cosreg.pool(iter(each))
    assert pooled.table["estimate"].item() == pytest.approx(means.mean())
    assert pooled.draws.var() == pytest.approx(variances.mean() + means.var())


def test_too_few_tables_are_told():
    with pytest.warns(cosreg.CosregWarning, match=r"too narrow. Impute \d+ tables"):
        cosreg.pool(slopes(3, 1.0))


def test_answers_to_different_questions_are_refused():
    found = quick("y ~ z", wave(), "vb", family="gaussian")
    with pytest.raises(cosreg.InputError, match="another question"):
        cosreg.pool([found.contrast("z", [0.1, 0.5]), found.contrast("z", [0.2, 0.5])])
    with pytest.raises(cosreg.InputError, match="list with an answer for each"):
        cosreg.pool([found, found])
