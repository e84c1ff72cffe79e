"""The Gibbs sweep with its latents, and the choice between it and the general update."""

import numpy as np
import pytest
from cases import counts, fit, posterior_of, wave

import cosreg
from cosreg.command import main


def drew_latents(found):
    return "latents" in " ".join(posterior_of(found).sample.notes["moves"])


def test_the_default_fit_of_a_small_table_draws_gig_latents_and_says_so(mcycle):
    fits = cosreg.fit_quantiles("accel ~ s(times)", mcycle, [0.1, 0.5, 0.9], seed=1)
    for found in fits.values():
        assert set(found.idata.sample_stats) == {"conjugate_acceptance"}
    assert "Drawn by the Gibbs sweep with GIG latents." in str(fits)


def test_many_rows_draw_no_latents_unless_they_are_asked_for():
    model, short = cosreg.Model("y ~ s(x)", wave(1500)), {"draws": 20, "tune": 20, "chains": 1}
    default, asked = fit(model, **short), fit(model, "latent", **short)
    assert "on a surrogate" in str(default)
    assert (drew_latents(default), drew_latents(asked), asked.method) == (False, True, "latent")


@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ s(x) + s(z) + (1 | g)"])
@pytest.mark.parametrize("factor", [1e-8, 1e-3, 1e3])
def test_a_scale_far_from_the_noise_gives_finite_draws_about_the_curve(formula, factor):
    data = wave(130)
    model = cosreg.Model(formula, data, scale=0.12 * factor)
    with np.errstate(all="raise", under="ignore"):
        band = fit(model, "latent", chains=3, draws=100, tune=300).predict()
    truth = np.sin(6 * data["x"])
    if factor < 1:
        assert np.std(band["estimate"] - truth) < 0.3
    else:  # the rows count for little, and the band must own to it
        assert ((band["lower"] < truth) & (truth < band["upper"])).all()


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("count ~ x", {"family": "poisson"}, "has no latents"),
        ("count ~ s(x, shape='increasing')", {}, "shape"),
        ("event ~ x", {"family": "probit", "weights": "x"}, "fractional"),
    ],
)
def test_a_model_without_the_sweep_is_refused_with_the_way_out(formula, options, reason):
    with pytest.raises(cosreg.InputError, match=f'{reason}.*Use method="gibbs"'):
        cosreg.Model(formula, counts(), **options).fit("latent")


def test_the_command_and_the_comparison_take_it(mcycle, capsys):
    main(["fit", "pima", "type ~ glu", "--family", "probit", "--method", "latent", "--seed", "1"])
    assert "truncated normal latents" in capsys.readouterr().out
    model = cosreg.Model("y ~ s(x, basis=8)", wave())
    table = cosreg.diagnostics.compare_samplers(model, ["latent", "gibbs"], seed=1).table
    assert 0 < table["gap_z"].max() < 4


@pytest.mark.parametrize("method", ["gibbs", "latent", "vb"])
def test_levels_do_not_share_their_random_numbers(method):
    options = {"method": method, "seed": 1, "chains": 2, "draws": 1000}
    fits = cosreg.fit_quantiles("y ~ z", wave(1000), [0.4, 0.6], **options)
    low, high = (
        found.idata.posterior["beta"][..., 1].to_numpy().ravel() for found in fits.values()
    )
    assert abs(np.corrcoef(low, high)[0, 1]) < 0.15
