"""What every family must do. A new file in `families/` is tested here with no further edit."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import fit, quick_only
from scipy import stats

import cosreg
from cosreg.models.families import FAMILIES, choose_family
from cosreg.models.likelihood.supports import Positive, Ranks, Times
from cosreg.samplers.gaussian.quadratic import row_slopes
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")
EXTRAS = {"trials": "trials", "spread": "x", "censored": "side", "upper": "upper", "entry": "start"}
EXTRAS |= {"zero": "x", "one": "x", "hurdle": True}


def takes(name, options):
    try:
        return bool(choose_family(name, options))
    except cosreg.InputError:
        return False


def forms(name):
    """The family alone, and with all of the options that it takes, without and with zeros."""
    base = {} if FAMILIES[name].believed else {"quantile": 0.3, "scale": "estimated"}
    base = base if takes(name, base) else {"trials": "trials"}
    options, seen = dict(base), [base]
    for option, value in EXTRAS.items():
        if option in ("censored", "entry") and not FAMILIES[name].believed:
            continue  # it has no likelihood for them, and test_censored_quantiles.py tries them
        seen += [dict(options)] if option in ("zero", "hurdle") and options not in seen else []
        options |= {option: value} if takes(name, options | {option: value}) else {}
    for own in seen + [options] * (options not in seen):
        # All families share the options' code, so two stand for the rest in a quick run.
        slow = own != base and name not in ("gaussian", "poisson")
        label = "-".join([name, *filter(own.get, EXTRAS)])
        yield pytest.param((name, own), id=label, marks=[pytest.mark.slow] * slow)


def true_eta(x):
    return 0.3 + 0.8 * np.sin(4 * x)


def truth(family, options, table):
    at = {"eta": true_eta(table["x"].to_numpy()), "scale": 0.7}
    others = [*family.further, *family.uniform, *getattr(family.support, "parameters", [])[1:]]
    at |= {name: np.full(len(table), -0.2) for name in others}
    at |= {"spread": -0.6 + 0.4 * table["x"].to_numpy()} if "spread" in options else {}
    return at | ({"row_scale": 1 / table["trials"].to_numpy()} if "trials" in options else {})


def simulated(name, options, rows, seed=0):
    """A fifth of the rows are censored on each side, at limits that are drawn apart from y."""
    rng, family = np.random.default_rng(seed), choose_family(name, options)
    table = pd.DataFrame({"x": rng.random(rows), "trials": rng.integers(4, 12, rows)})
    at = truth(family, options, table)
    y, side = family.simulate(rng, at, (rows,)), np.full(rows, "none", dtype=object)
    if "entry" in options:  # half of the rows are drawn given that they exceed a low quantile
        late = (rng.random(rows) < 0.5) & (family.noise(at).sf(start := family.ppf(0.1, at)) > 0.1)
        for _ in range(60):
            y = np.where(late & (y <= start), family.simulate(rng, at, (rows,)), y)
        table["start"] = np.where(late, start, -1e6)
    if "censored" in options:
        limits = family.ppf(rng.uniform(0.2, 0.8, rows), at)
        usable = family.support.side(limits, at.get("row_scale", 1)) == 0
        usable &= limits > table.get("start", -np.inf)
        way = rng.choice([-1, 1], rows) * usable
        beyond = usable & (way * (y - limits) >= 0)
        y, side[beyond] = np.where(beyond, limits, y), np.where(way > 0, "right", "left")[beyond]
        # Some other rows are known only to lie between two neighbouring quantiles.
        ends = np.array([family.ppf(level, at) for level in (0.3, 0.6)])
        ends[0] += family.support.discrete
        within = (ends[0] <= y) & (y <= ends[1]) & (ends[0] > 0) & ("upper" in options)
        within &= (ends[0] > table.get("start", -np.inf)) & (ends[1] < family.support.ends[1])
        within &= ~beyond & ((limits < ends[0]) | (limits > ends[1]))
        y, side[within], table["upper"] = np.where(within, ends[0], y), "interval", ends[1]
    return table.assign(y=y, side=side, expected=family.estimate(at))


@pytest.fixture(scope="module", params=[form for name in FAMILIES for form in forms(name)])
def case(request):
    name, options = request.param
    table = simulated(name, options, 400)
    with warnings.catch_warnings(action="ignore"):
        model = cosreg.Model("y ~ s(x, basis=6)", table, family=name, **options)
    regression = specification_of(model).regression
    at = truth(regression.family, options, table) | regression.marks
    return model, regression, at, table


def test_the_density_and_the_tails_are_scipy_s(case):
    _, regression, at, _ = case
    family, y = regression.family, regression.y
    frozen = family.scipy(stats, family.resolve(at))
    before = family.support.before(y)
    if hasattr(frozen, "logpdf"):
        expected = frozen.logpdf(y)
    else:
        step, atom = 1e-5 * np.minimum(np.abs(y), 1), before < y
        low, high = np.where(atom, before, y - step), np.where(atom, y, y + step)
        mass = np.where(
            frozen.cdf(y) < 0.5,
            frozen.cdf(high) - frozen.cdf(low),
            frozen.sf(low) - frozen.sf(high),
        )
        expected = np.log(mass / np.where(atom, 1, high - low))
    side, width = at.get("censored", 0 * y), at.get("width", 0 * y)
    within = np.log(np.where(width, frozen.cdf(y + width) - frozen.cdf(before), 1))
    entry = np.maximum(at.get("entry", -np.inf), -1e6)
    with np.errstate(divide="ignore", invalid="ignore"):
        tails = [within, np.log(frozen.cdf(y) - frozen.cdf(entry)), frozen.logsf(before)]
    expected = np.select([width > 0, side < 0, side > 0], tails, expected) - frozen.logsf(entry)
    np.testing.assert_allclose(family.log_density(y, at), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", [k for k in FAMILIES if isinstance(FAMILIES[k].support, Positive)])
def test_a_positive_familys_scale_has_no_units(name):
    table, found = simulated(name, {}, 50), []
    for unit in 1, 1000:
        model = cosreg.Model("y ~ x", table.assign(y=unit * table["y"]), family=name)
        family, y = specification_of(model).regression.family, unit * table["y"].to_numpy()
        at = truth(family, {}, table)
        at["eta"] += np.log(unit)
        found.append(family.log_density(y, at) + np.log(unit) * (y > 0))
    np.testing.assert_allclose(*found, err_msg="The scale's prior would depend on y's units.")


def test_simulation_follows_the_distribution_function(case):
    _, regression, at, _ = case
    family, rng = regression.family, np.random.default_rng(1)
    drawn = family.simulate(rng, at, (25, len(regression.y)))
    frozen = family.scipy(stats, family.resolve(at))
    high = frozen.cdf(drawn)
    low = frozen.cdf(family.support.before(drawn))
    quantile = frozen.ppf(0.7)
    assert (frozen.cdf(family.support.before(quantile)) < 0.70001).all()
    assert (frozen.cdf(quantile) > 0.69999).all()
    assert stats.kstest(rng.uniform(low, high).ravel(), "uniform").pvalue > 1e-3
    assert not any(
        rows.any() for rows in family.support.impossible(drawn, regression.row_scale).values()
    )


@pytest.mark.parametrize("reach", [0.3, 2.5])
def test_the_kernels_follow_the_density_and_its_differences(case, reach):
    layout, family, rng = lay_out(case[1]), case[1].family, np.random.default_rng(2)
    count, y = len(case[1].predictors), layout.rows.y

    def losses(eta, scale):
        at = dict(zip(layout.input_names, layout.inputs(eta), strict=True))
        return -family.log_density(y, at | {"scale": scale})

    one, other = rng.uniform(-1, 1, (2, count, len(y))) * np.r_[reach, [0.3] * (count - 1)][:, None]
    uniform = np.s_[len(case[1].varying) :]  # which are the same in all rows
    one[uniform], other[uniform] = one[uniform, :1], other[uniform, :1]
    found = [
        layout.rows_loss(*own) + layout.scale_loss(own[1]) for own in ((one, 0.6), (other, 1.3))
    ]
    expected = losses(one, 0.6).sum() - losses(other, 1.3).sum()
    assert found[0] - found[1] == pytest.approx(expected, rel=1e-9, abs=1e-8)
    steps = 1e-6 * np.eye(count)[:, :, None]
    slopes = [(losses(one + step, 0.6) - losses(one - step, 0.6)) / 2e-6 for step in steps]
    np.testing.assert_allclose(row_slopes(layout, one, 0.6), slopes, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("levels", [2, 3, 12])
def test_the_ordinal_kernels_serve_any_number_of_levels_and_rows(levels):
    rng = np.random.default_rng(levels)
    data = {"x": rng.normal(size=700), "y": rng.integers(levels, size=700)}
    regression = specification_of(cosreg.Model("y ~ x", data, family="ordinal")).regression
    test_the_kernels_follow_the_density_and_its_differences((None, regression), 2.5)


def test_the_graph_has_the_same_density_a_finite_gradient_and_the_same_draws(case):
    model, regression, _, _ = case
    graph = model.to_pymc()
    (observed,) = graph.observed_RVs
    rng, point = np.random.default_rng(3), graph.initial_point(0)
    point = {name: value + 0.3 * rng.normal(size=np.shape(value)) for name, value in point.items()}
    outputs = [*graph.logp(observed, sum=False), *graph.replace_rvs_by_values(graph.free_RVs)]
    options = {"inputs": graph.value_vars, "on_unused_input": "ignore", "mode": "FAST_COMPILE"}
    density, gradient, *values = graph.compile_fn(
        [outputs[0], graph.dlogp([graph["beta"]]), *outputs[1:]], **options
    )(point)
    draws = {rv.name: value[None] for rv, value in zip(graph.free_RVs, values, strict=True)}
    np.testing.assert_allclose(density, regression.log_likelihood(draws)[:, 0], 1e-6, 1e-14)
    assert np.isfinite(gradient).all()

    fixed = pm.do(graph, {name: value[0] for name, value in draws.items()})
    drawn = pm.draw(fixed[observed.name], 10, random_seed=1, mode="FAST_COMPILE")
    at = regression.parameters(regression.covariates, draws, regression.row_scale)
    ours = regression.family.simulate(rng, at, (len(regression.y), 10))
    assert stats.ks_2samp(drawn.ravel(), ours.ravel(), method="asymp").pvalue > 1e-3


def test_a_fit_finds_the_curve_and_is_predicted_printed_plotted_and_saved(case, tmp_path):
    model, regression, _, table = case
    expected, support = table["expected"].copy(), regression.family.support
    if isinstance(support, Times):  # relative to the average row
        expected /= np.exp(np.log(expected).mean())
    sampled, rough = (
        fit(model, method, chains=2, draws=300, tune=200) for method in ("auto", "vb")
    )
    first = np.s_[:: len(regression.classes)]
    band, quick = (own.predict()[first].set_axis(table.index) for own in (sampled, rough))
    sd = (band["upper"] - band["lower"]) / 3.29
    assert np.sqrt(np.mean(((band["estimate"] - expected) / sd) ** 2)) < 2.5
    assert np.sqrt(np.mean(((quick["estimate"] - band["estimate"]) / sd) ** 2)) < 0.6
    assert 0.7 < np.mean((quick["upper"] - quick["lower"]) / (3.29 * sd)) < 1.3
    assert sd.mean() < expected.std()

    assert regression.family.describe() in str(sampled)
    axes = sampled.plot(terms="x").axes[0]
    lines = (line for line in axes.lines if line.get_linestyle() != "None")  # not a rug
    curve = max(lines, key=lambda line: len(line.get_xdata()))
    if type(support) is Ranks:  # the lowest boundary of the stack
        band = 1 - sampled.probability(above=1)
    np.testing.assert_allclose(
        np.interp(table["x"], *curve.get_data()), band["estimate"], atol=0.01
    )
    sampled.save(tmp_path / "fit.nc")
    loaded = cosreg.load(tmp_path / "fit.nc")
    for kind in "curve", "probabilities" if regression.classes[1:] else "observation":
        pd.testing.assert_frame_equal(
            *(own.predict(table[:5], kind=kind) for own in (loaded, sampled))
        )


@pytest.mark.parametrize("name", quick_only(FAMILIES, "beta_binomial"))
def test_clusters_of_independent_rows_leave_the_bands_as_they_are(name):
    options = {"trials": "trials"} if takes(name, {"trials": "trials"}) else {}
    rng, family = np.random.default_rng(0), choose_family(name, options)
    table = pd.DataFrame({"x": rng.random(600), "trials": rng.integers(2, 17, 600)})
    at = truth(family, options, table) | {"scale": 6.0 if family.scale.spread < 0 else 0.7}
    at["eta"] = 2 * at["eta"]
    table = table.assign(y=family.simulate(rng, at, (600,)), g=np.arange(600) // 6)
    models = (
        cosreg.Model("y ~ s(x, basis=6)", table, family=name, **options, cluster=cluster)
        for cluster in (None, "g")
    )
    plain, clustered = (fit(model, "vb").predict() for model in models)
    ratios = (clustered["upper"] - clustered["lower"]) / (plain["upper"] - plain["lower"])
    assert 0.75 < ratios.mean() < 1.35
