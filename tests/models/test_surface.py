import numpy as np
import pandas as pd
import pytest
from cases import fit

import cosreg
from cosreg.samplers.specification import specification_of


def table(rows=400):
    rng = np.random.default_rng(0)
    x, z = rng.random((2, rows))
    data = pd.DataFrame(
        {"x": x, "z": z, "g": rng.choice(["a", "b"], rows), "noise": 0.1 * rng.normal(size=rows)}
    )
    data = data[(x < 0.6) | (z < 0.6)]  # one corner is empty
    return data.assign(
        y=np.sin(5 * data["x"]) * data["z"] + data["noise"],
        day=pd.Timestamp("2024") + pd.to_timedelta(99 * data["x"], "D"),
    )


DATA = table()


def labels(formula):
    return [term.label for term in specification_of(cosreg.Model(formula, DATA)).assembled.terms]


def test_a_surface_brings_the_margins_that_the_formula_lacks():
    assert labels("y ~ s(x, z)") == ["s(x)", "s(z)", "s(x, z)"]
    assert labels("y ~ s(x, z) + s(z, periodic=True, bounds=(0, 1))") == ["s(x)", "s(x, z)", "s(z)"]
    assert len(labels("y ~ s(day, z, by=g, basis=(4, 3))")) == 6
    for wrong, hint in (
        ("x, z, periodic=True", "to a margin"),
        ("x, x", "different"),
        ("x, 5", "basis=20"),
    ):
        with pytest.raises(cosreg.InputError, match=hint):
            labels(f"y ~ s({wrong})")


@pytest.mark.parametrize("method", ["gibbs", "vb"])
def test_it_follows_an_interaction_and_warns_far_from_the_data(method, tmp_path):
    model = cosreg.Model("y ~ s(x, z, basis=8)", DATA, family="gaussian")
    fit(model, method, chains=2, draws=200, tune=200).save(tmp_path / "fit.nc")
    found, truth = cosreg.load(tmp_path / "fit.nc"), DATA["y"] - DATA["noise"]
    band = found.predict()
    assert truth.between(band["lower"], band["upper"]).mean() > 0.8
    assert np.std(band["estimate"] - truth) < 0.03
    effect = found.effect("s(x, z)", DATA)["estimate"]
    np.testing.assert_allclose(effect, band["estimate"] - band["estimate"].mean(), atol=1e-9)
    assert found.effect("s(x, z)").index.names == ["x", "z"]
    with pytest.warns(cosreg.CosregWarning, match="1 of 2 rows lie far"):
        found.predict({"x": [0.3, 0.9], "z": [0.3, 0.9]})
    contours = found.plot().axes[0].collections[0].get_paths()
    assert [
        any(path.contains_point(point) for path in contours) for point in ((0.3, 0.3), (0.9, 0.9))
    ] == [True, False]
