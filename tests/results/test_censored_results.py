"""Residuals, plots, warnings and the command, where rows are censored or the noise varies."""

import io

import numpy as np
import pandas as pd
import pytest

import cosreg
from cosreg.command import main
from cosreg.diagnostics import check_residuals


def limited(seed, widening=0.0):
    rng = np.random.default_rng(seed)
    x = rng.random(600)
    y = 3 * x + np.exp(widening * (x - 0.5)) * rng.standard_normal(600)
    side = np.select([y < 0, y > 2], ["left", "right"], "none")
    return pd.DataFrame({"x": x, "y": y.clip(0, 2), "side": side, "true": y})


def fitted(table, censored="side"):
    model = cosreg.Model("y ~ x", table, family="gaussian", censored=censored)
    return model.fit("vb", draws=100, seed=1)


@pytest.fixture(scope="module")
def fit():
    return fitted(limited(1))  # and no warning that the noise varies


@pytest.mark.parametrize("data", [None, limited(2)])
def test_censored_residuals_are_standard_normal(fit, data):
    table = check_residuals(fit, data).table
    np.testing.assert_allclose(table["mean"], 0, atol=0.25)
    np.testing.assert_allclose(table["sd"], 1, atol=0.2)
    assert table["p_value"].min() > 0.001


def test_new_rows_must_say_which_are_censored(fit):
    table = limited(1)
    with pytest.raises(cosreg.InputError, match="'side'"):
        check_residuals(fit, table.drop(columns="side"))
    with pytest.raises(cosreg.InputError, match="column's name"):
        check_residuals(fitted(table, table["side"]), table)


@pytest.mark.parametrize("quantiles", [None, [0.5]])
def test_censored_rows_are_drawn_apart(fit, quantiles):
    figure, counts = fit.plot(quantiles=quantiles), limited(1)["side"].value_counts()
    drawn = [len(points.get_offsets()) for points in figure.axes[0].collections[:3]]
    assert drawn == list(counts[["none", "left", "right"]])
    assert "censored: lies above" in [text.get_text() for text in figure.legends[0].texts]


def test_uneven_noise_shows_through_censoring():
    table = limited(3, widening=2.5)
    table["side"] = np.where(table["true"] > 3.5, "right", "none")
    with pytest.warns(cosreg.CosregWarning, match="noise varies with 'x'"):
        fitted(table.assign(y=table["true"].clip(upper=3.5)))


def test_the_command_reads_the_columns_of_its_options(tmp_path, capsys):
    table = limited(4, widening=1.5).assign(width=lambda d: d["x"] ** 0.9)
    rows, saved, chart = (str(tmp_path / name) for name in ("rows.csv", "fit.nc", "chart.png"))
    table.to_csv(rows, index=False)
    options = "--family gaussian --spread width --censored side --method vb --draws 50 --seed 1"
    outputs = ["--quantile", "0.1", "0.9", "--plot", chart, "--out", saved]
    main(["fit", rows, "y ~ x", *options.split(), *outputs])
    assert "censored" in capsys.readouterr().out
    assert (tmp_path / "chart.png").stat().st_size
    main(["predict", saved, rows, "--quantile", "0.1", "0.9"])
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    inside = table["true"].between(printed["0.1"], printed["0.9"]).groupby(table["x"] > 0.5)
    np.testing.assert_allclose(inside.mean(), 0.8, atol=0.07)
