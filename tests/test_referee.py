"""The referee of benchmarks/referee: a quick slice of it, and that it finds what is planted."""

import operator
import os
import re
from dataclasses import replace
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from hinges import hinge_terms

import cosreg
from cosreg.models.families import FAMILIES
from cosreg.models.terms.base import BUILDERS
from cosreg.models.terms.options import _OPTIONS
from referee import classical, properties, real, report, routes, scenes, workers
from referee.judging import judge
from referee.options import RECIPES, model_options
from referee.simulation import FLAWS, Scene, draw_case
from referee.terms import term_recipes
from referee.verdicts import Verdict

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")

SMALL = Scene(rows=(200,), families=("gaussian",), flaws=(), **scenes.BARE)
SLICE = {
    "check loss": Scene(properties.check_loss, (1200,), ("quantile",), flaws=FLAWS, **scenes.BARE),
    "select with cluster": Scene(
        properties.dependence, options=("select", "cluster"), **scenes.SELECTING | scenes.FAINTER
    ),
    "select by vb": Scene(scenes.VB, options=("select",), **scenes.SELECTING),
    "trials": replace(
        SMALL,
        check=properties.single_trials,
        families=("logit",),
        options=("trials",),
        without=("event", "censored", "upper", "zero"),
    ),
    "nested labels": replace(SMALL, check=properties.nested_labels, terms=("sites",)),
    "levels": replace(SMALL, check=properties.among_levels, families=("quantile",)),
    "a shape on many rows": replace(SMALL, rows=(3000,), terms=("shape",)),
}
SEEDS = {"select with cluster": 2, "select by vb": 20061}  # tables on which a curve was erased
# Each is a fact about the model, and none a limit of the engine.
REASONS = (
    "Its mean fixes its variance",
    "Its distribution has no such parameter",
    "Its response is not a count of successes",
    "It has no variance parameter",
    "Only a working likelihood has a scale to be set",
    "A quantile is placed by the rows near it",
    "pinball loss, which censoring or delayed entry hides",
    "It takes a time of 0 as the earliest",
    "It is for counts without trials",
    "Its response is not a share",
    "has no ones",  # a limit below 1 hides them all
    "two values has no tail",
    "One trial cannot show a dispersion",
    "Zero is not the least of its values",
    "It has a chance of a zero already",
    "It states no tail probabilities",
    "cannot also be fixed or calibrated",
    "a prior for one noise variance",
    "gamma_rate need a smooth",
    "select gives the linear terms their prior",
    "event and censored both say",
)


def kinds(verdict):
    return {(finding.kind, finding.check) for finding in verdict.findings}


@pytest.mark.parametrize("name", SLICE)
def test_a_slice_of_the_referee_finds_nothing(name):
    verdict = judge(SEEDS.get(name, 1), SLICE[name])
    assert not verdict.failed, report.describe(verdict)
    assert len(verdict.checks) == 4 + bool(SLICE[name].check)


def test_every_option_of_a_model_has_a_recipe_that_the_model_takes():
    for name in model_options():
        case = draw_case(0, replace(SMALL, families=(), options=(name,)), [])
        assert case.options[name] in RECIPES[name].values


def test_every_term_and_every_option_of_a_smooth_is_written():
    cases = [draw_case(0, replace(SMALL, terms=(name,)), []) for name in term_recipes()]
    written = " ".join(case.formula for case in cases)
    assert [name for name in BUILDERS if name.isalnum() and f" {name}(" not in written] == []
    assert [option for option in _OPTIONS if f" {option}=" not in written] == []


def test_every_family_is_simulated_and_a_case_depends_only_on_its_seed():
    for family in FAMILIES:
        scene = Scene(rows=(200,), families=(family,))
        one, again, other = (draw_case(seed, scene, []) for seed in (1, 1, 2))
        assert str(one) == str(again)
        assert one.table.equals(again.table)
        assert not one.table["z"].equals(other.table["z"])


def test_a_new_term_is_enrolled(monkeypatch):
    monkeypatch.setitem(BUILDERS, "hinges", hinge_terms)
    assert "hinges(x1)" in draw_case(0, replace(SMALL, terms=("hinges",)), []).formula


@pytest.mark.slow
def test_any_two_options_are_taken_or_refused_for_a_reason_of_the_model():
    refusals = []
    for seed, (one, other) in enumerate(combinations(model_options(), 2)):
        if other not in RECIPES[one].excludes:
            try:
                draw_case(seed, replace(SMALL, families=(), options=(one, other)), refusals)
            except RuntimeError:  # no family takes both
                continue
    assert refusals
    assert {own for own in refusals if not re.search("|".join(REASONS), own)} == set()


def plant(monkeypatch, change, warning=None):
    """Makes `Model` change what it is given."""
    made = cosreg.Model.__init__

    def faulty(self, formula, data, **options):
        if warning:
            cosreg.models.basics.errors.warn(warning)
        made(self, formula, change(data), **options)

    monkeypatch.setattr(cosreg.Model, "__init__", faulty)


def test_weights_that_are_ignored_are_found(monkeypatch):
    scene = replace(SMALL, check=properties.repeated_rows, options=("weights",), flaws=FLAWS[:1])
    assert not judge(1, scene).findings
    plant(monkeypatch, lambda data: data.assign(w=1))
    assert kinds(judge(1, scene)) == {("silent", "repeated_rows")}


@pytest.mark.parametrize(
    ("warning", "kind"),
    [(None, "silent"), ("A column is misspelt.", "silent"), ("The prior decides it.", "warned")],
)
def test_a_bias_is_found_and_only_a_relevant_warning_excuses_it(monkeypatch, warning, kind):
    plant(monkeypatch, lambda data: data.assign(y=data["y"] + 0.5), warning)
    verdict = judge(1, SMALL)
    assert kinds(verdict) == {(kind, "truth")}
    assert verdict.failed == (kind == "silent")
    assert verdict.routes == {"method gibbs", "Gibbs sweep, no latents"}


def test_an_error_after_the_model_is_made_is_a_crash(monkeypatch):
    monkeypatch.setattr(cosreg.Fit, "plot", lambda fit: fit.effect("no such term"))
    assert kinds(judge(1, SMALL)) == {("crash", "use_and_file")}


def test_a_worker_that_dies_or_never_ends_is_a_finding_and_the_run_goes_on():
    tasks = [partial(os._exit, 3), partial(sum, range(10**15)), partial(Verdict, "sound")]
    found = [kinds(verdict) for verdict in workers.run(operator.call, tasks, jobs=1, limit=1)]
    assert found == [{("crash", "process")}, {("hang", "process")}, set()]


def test_a_whole_run_is_judged_by_coverage_false_alarms_and_routes():
    sound = [Verdict(k, coverage=0.9, routes=set(routes.ROUTES)) for k in range(report.FULL_RUN)]
    assert not list(report.pooled_findings(sound))
    assert "0 of 500 well-specified" in report.summary(sound)
    for change, expected in [
        ({"coverage": 0.8}, "cover 0.80"),
        ({"coverage": 1.0}, "cover 1.00"),
        ({"warnings": ["Beware."]}, "got a warning"),
        ({"routes": set(routes.ROUTES[1:])}, routes.ROUTES[0]),
    ]:
        (found,) = report.pooled_findings([replace(verdict, **change) for verdict in sound])
        assert expected in found


def test_the_functions_by_which_routes_are_told_still_exist():
    root = Path(__file__).parents[1]
    files = [path for layer in ("models", "samplers") for path in (root / layer).rglob("*.py")]
    defined = set(re.findall(r"(?:def|class) (\w+)", "".join(map(Path.read_text, files))))
    assert set(re.findall(r"\w+", " ".join(routes.BY_FUNCTIONS.values()))) - defined == set()


def test_the_classical_median_of_a_constant_is_the_median_with_its_standard_error():
    table = draw_case(0, replace(SMALL, rows=(2001,)), []).table
    table["y"] = 1000 * table["luck"]
    estimate, error = classical.minimise_check_loss("y ~ 1", table, 0.5, count=60)
    assert estimate.item() == pytest.approx(table["y"].median(), abs=1)
    assert error.item() == pytest.approx(1000 * np.sqrt(np.pi / 2 / 2001), rel=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("which", real.TABLES)
def test_the_real_tables_load_and_have_classical_fits(which):
    for name, options in real.trials(which):
        given = real.TABLES[which][name].formula, real.load(name)
        if "quantile" in options:
            estimate, error = classical.minimise_check_loss(*given, **options, count=3)
        else:
            estimate, error = classical.maximise_likelihood(*given, **options)
        assert 1000 <= len(given[1]) <= 30_000
        assert np.isfinite(estimate).all()
        assert (error > 0).all()
