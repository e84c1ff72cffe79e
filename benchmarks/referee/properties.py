"""What must hold. Each property takes the hearing and the first fit, and yields what is broken."""

import re
import tempfile
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cosreg
from cosreg.models.likelihood.supports import Classes, Ranks
from cosreg.samplers.posterior import posterior_of
from referee.case import QUIET, SHORT, Answer, Hearing
from referee.classical import distances, minimise_check_loss
from referee.measures import centre_and_sd, differences, erasures, rms

UNSETTLED = r"R-hat is (1\.0[5-9]|1\.[1-9]|[2-9])|sample size is \d\d? for|is unreliable"
"""Warnings that the numbers are not the model's answer. Milder ones are Monte Carlo error."""
SAME = 0.1, (0.95, 1.05)
APPROXIMATE = 0.5, (0.75, 1.25)
"""A gap in posterior sds, and ratios of widths. Monte Carlo error is allowed on top of them."""
_WRONG = 3.0  # sds from the truth, as a root mean square over the rows
_LEVELS = np.linspace(0.05, 0.95, 7)
_MOST_REPLICATED = 1500  # rows


def excused_by(*patterns: str):
    """Marks a property with the warnings that tell of its breach. The default is `UNSETTLED`."""

    def mark(check):
        check.excuses = patterns
        return check

    return mark


def _family(answer: Answer):
    return posterior_of(answer.fit).regression.family


def _agree(one: Answer, other: Answer, tolerance=SAME, *, questions: bool = True):
    yield from differences("curve", one.curve, other.curve, *tolerance)
    for name in one.questions if questions else ():
        yield from differences(name, one.questions[name], other.questions[name], *tolerance)


# Of every fit.


def coverage(first: Answer) -> float:
    low, high = np.quantile(first.curve, [0.05, 0.95], axis=(0, 1))
    return float(first.rows["truth"].between(low, high).mean())


@excused_by(UNSETTLED, "too narrow|band is wrong|basis of|prior|separat|among ties|not identified")
def truth(hearing: Hearing, first: Answer):
    centre, sd = centre_and_sd(first.curve)
    if not first.case.flaws and not (error := rms((centre - first.rows["truth"]) / sd)) <= _WRONG:
        yield f"the curve is {error:.1f} sds from the truth"


@excused_by()
def use_and_file(hearing: Hearing, first: Answer):
    fit, rows = first.fit, first.rows[:10]
    fit.terms(linear=True)
    plt.close(fit.plot())
    numbers = {"summary": fit.summary()["mean"], "curve": first.curve, **first.questions}
    yield from (f"the {k} is not finite" for k, v in numbers.items() if not np.isfinite(v).all())
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.nc")
        loaded = cosreg.load(Path(folder) / "fit.nc")
    for before, after in zip_longest(*(str(own).splitlines() for own in (fit, loaded))):
        if before != after:
            yield f"the loaded fit prints {after!r} for {before!r}"
    if not np.allclose(loaded.predict(rows), fit.predict(rows), rtol=1e-9, atol=0):
        yield "the loaded fit predicts differently"


@excused_by(
    UNSETTLED,
    "residual|noise|dispersed|below|zeros|share|Kaplan|surviv|ties|shape|lack|proportional",
)
def own_table(hearing: Hearing, first: Answer):
    """The share below a quantile in each level of f; the zeros; the classes; Kaplan-Meier."""
    case, family = first.case, _family(first)
    table = case.table[:_MOST_REPLICATED] if family.believed else case.table
    y, weights = (
        table["y"].to_numpy(),
        np.asarray(table.get("w", table.get("people", 1 + 0 * table["z"]))),
    )
    shares = []
    if posterior_of(first.fit).regression.is_redistributed:
        return  # its shares are not seen
    if not family.believed:
        below = y < posterior_of(first.fit).mean_eta(posterior_of(first.fit).rows(table))
        for level in "abc":
            own = weights * (table["f"] == level).to_numpy()
            found = np.average(below, weights=own)
            shares.append((f"below the fit where f is {level}", found, family.constant, own))
    elif cuts := _cuts(family, table, case.options):
        drawn = first.fit.predict_draws(table, kind="observation", seed=0).to_numpy()
        seen = np.asarray(table.get("side", "none") == "none")
        for cut in cuts:
            expected = np.average((drawn <= cut).mean(axis=(0, 1)), weights=weights)
            shares.append((f"up to {cut:.3g}", _share(y, seen, weights, cut), expected, weights))
    for where, found, expected, own in shares:
        error = np.sqrt(expected * (1 - expected) * (own @ own)) / own.sum()
        if abs(found - expected) > 4 * error + 0.01:
            yield f"{found:.1%} of the rows are {where}, and the fit says {expected:.1%}"


def _cuts(family, table: pd.DataFrame, options) -> list[float]:
    sides = set(table.get("side", ["none"]))
    if options.keys() & {"cluster", "serial", "entry"} or sides - {"none", "right"}:
        return []  # the errors would not be binomial, or the shares not seen
    if isinstance(family.support, Ranks):
        return sorted(set(table["y"]))[:-1]
    zeros = [0.0] * int(family.support.ends[0] == 0 and (table["y"] == 0).any())
    times = table["y"].quantile([0.1, 0.3, 0.5], interpolation="lower")
    return zeros + ("right" in sides) * [t for t in times if t < table["y"].max()]


def _share(y, seen, weights, cut: float) -> float:
    """Kaplan-Meier's, up to the cut. A censored y may equal its limit, so it leaves just before."""
    times = np.unique(y[seen & (y <= cut)])[:, None]
    ended = ((y == times) & seen) @ weights
    return 1 - np.prod(1 - ended / (ended + (y > times) @ weights))


@excused_by()
def whole_distribution(hearing: Hearing, first: Answer):
    """`above`, `marginal` and `score` agree with the fit's own new observations."""
    fit, family = first.fit, _family(first)
    if family.believed and not (posterior_of(fit).is_binary or isinstance(family.support, Classes)):
        yield from _as_simulated(fit, first.rows[:40])


def _as_simulated(fit, rows: pd.DataFrame):
    drawn = fit.predict_draws(rows, kind="observation", seed=0, extrapolate="allow").to_numpy()
    weights = np.asarray(rows.get("w", rows.get("people", np.ones(len(rows)))))
    asked = {"data": rows, "extrapolate": "allow"}
    if (cut := float(np.median(fit.average(marginal=0.7, **asked).draws))) == np.inf:
        if np.isinf(drawn).mean() < 0.2:
            yield "the marginal 0.7 quantile is not reached, though most new observations are"
        return
    chances = fit.average(above=[cut, cut - 1e-4 * drawn[drawn < np.inf].std()], **asked).draws
    chance, (beyond, reached) = float(chances[..., 0].mean()), np.median(chances, axis=(0, 1))
    found = np.average((drawn > cut).mean(axis=(0, 1)), weights=weights)
    if abs(found - chance) > 0.03:
        yield f"{found:.1%} of the new observations exceed {cut:.3g}, and above says {chance:.1%}"
    if not beyond - 0.02 <= 0.3 <= reached + 0.02:
        yield f"the marginal 0.7 quantile is exceeded with the chance {beyond:.1%}"
    if not np.isfinite(scores := fit.score(rows)).all():
        yield f"the scores are {scores.to_dict()}"


@excused_by(UNSETTLED, "among ties")
def many_levels(hearing: Hearing, first: Answer):
    """Together they agree with themselves, and give back the table's own quantiles."""
    case = first.case
    options = {name: value for name, value in case.options.items() if name != "quantile"}
    fits = cosreg.fit_quantiles(
        case.formula, case.data, _LEVELS, seed=0, **options, **SHORT, **QUIET
    )
    plt.close(fits.plot())
    yield from _as_simulated(fits, first.rows)
    table, levels = case.table, np.array([0.25, 0.5, 0.75])
    weights = np.asarray(table.get("w", table.get("people", np.ones(len(table)))), float)
    cuts = fits.average(marginal=levels).table["estimate"].to_numpy()
    shares = weights @ (table["y"].to_numpy()[:, None] <= cuts) / weights.sum()
    if np.abs(shares - levels).max() > 0.02 + np.sqrt(weights @ weights) / weights.sum():
        yield f"the marginal quartiles have {shares.round(3)} of the rows below them"


@excused_by()
def search(hearing: Hearing, first: Answer):
    """It finds the table's interaction, and its formula gives the same fit without a search."""
    terms = re.split(r": |, \w+ ~", str(first.fit))[0].removeprefix("y ~ ")
    if "s(z, f, " not in terms:
        yield f"the interaction of z and f is not in {terms}"
    pasted = replace(first.case, terms=[terms]).but(interactions=None)
    yield from _agree(first, hearing.fit(pasted))


# An option changes what it says, and nothing else.


@excused_by(UNSETTLED, "among ties")
def check_loss(hearing: Hearing, first: Answer):
    case = first.case
    reference = minimise_check_loss(case.formula, case.table, _family(first).constant, count=40)
    yield from distances(first.fit, *reference, limit=3.0)[1]  # so few resamples are a rough ruler


def dependence(hearing: Hearing, first: Answer):
    plain = hearing.fit(first.case.but(cluster=None, serial=None))
    # A smooth of time that followed the noise must move, but only towards the truth.
    errors = [rms(centre_and_sd(own.curve)[0] - own.rows["truth"]) for own in (first, plain)]
    freed = "sandwich, a smooth held" in hearing.routes and errors[0] < errors[1]
    yield from differences("curve", plain.curve, first.curve, np.inf if freed else 1, (0.6, np.inf))
    yield from erasures(plain, first)


def among_levels(hearing: Hearing, first: Answer):
    case = first.case
    options = {name: value for name, value in case.options.items() if name != "quantile"}
    level = _family(first).constant
    levels = sorted({level, 0.4, 0.6})
    fits = cosreg.fit_quantiles(
        case.formula, case.data, levels, seed=0, **options, **SHORT, **QUIET
    )
    among = replace(first, fit=fits[level])
    yield from _agree(first, among)
    # The formula is straight in z, and so is any draw that is still one curve.
    line = case.table.iloc[[0, 0, 0]].assign(z=[-1, 0, 1]).reset_index(drop=True)
    drawn = replace(among, rows=line).curve
    if (bend := rms(np.diff(drawn, 2)) / drawn[..., 1].std()) > 1e-6:
        yield f"the draws are pieced from different curves: a line bends by {bend:.2f} sds"


def unneeded(variant):
    def unneeded_option(hearing: Hearing, first: Answer):
        other = hearing.fit(variant(first.case))
        broken = differences("curve", first.curve, other.curve, 1.0, (0.5, 1.6))
        if broken := [*broken, *erasures(first, other)]:
            yield from [*broken, f"in {other.case}"]

    return unneeded_option


# One thing said two ways gives one answer.


def repeated_rows(hearing: Hearing, first: Answer):
    table = first.case.table
    long = table.loc[table.index.repeat(table["w"])].reset_index(drop=True)
    yield from _agree(first, hearing.fit(first.case.but(long, weights=None), rows=first.rows))


def single_trials(hearing: Hearing, first: Answer):
    table = first.case.table
    long = table.loc[table.index.repeat(table["trials"])]
    long = long.assign(y=1 * (long.groupby(level=0).cumcount() < long["y"])).reset_index(drop=True)
    yield from _agree(first, hearing.fit(first.case.but(long, trials=None), rows=first.rows))


def row_order(hearing: Hearing, first: Answer):
    table = first.case.table.sort_values("y")
    yield from _agree(first, hearing.fit(first.case.but(table), rows=first.rows))


def units(hearing: Hearing, first: Answer):
    table, support = first.case.table.copy(), _family(first).support
    factor = 1 if support.discrete or np.isfinite(support.ends[1]) else 1000
    shift = 0 if support.discrete or np.isfinite(support.ends[0]) else 1e5
    for name in table.columns.intersection(["y", "end", "start"]):
        table[name] = shift + factor * table[name]
    for name in filter(re.compile(r"x\d+b?|u").fullmatch, table.select_dtypes("number")):
        table[name] = table[name] / 500
    other = hearing.fit(first.case.but(table.assign(z=2000 + 10 * table["z"])))
    curve = (other.curve - shift) / factor if support.drawn else other.curve
    yield from differences("curve", first.curve, curve, *SAME)


def class_order(hearing: Hearing, first: Answer):
    """The first class stays, and is now the last."""
    table = first.case.table
    other = hearing.fit(first.case.but(table.assign(y=-table["y"])))
    curve = other.fit.predict_draws(first.rows, extrapolate="allow").to_numpy()[..., -1]
    yield from differences("curve", first.curve, curve, *SAME)


def split_rows(hearing: Hearing, first: Answer):
    """A row that is censored early, and enters again then, is still one row."""
    table = first.case.table
    early = (table["y"] * np.random.default_rng(0).uniform(0.1, 0.5, len(table))).to_numpy()
    parts = (
        table.assign(y=early, seen=0, start=0.0),
        table.assign(seen=1 * table["seen"], start=early),
    )
    other = hearing.fit(
        first.case.but(pd.concat(parts, ignore_index=True), entry="start"), rows=first.rows
    )
    yield from _agree(first, other, (0.25, (0.9, 1.1)), questions=False)


@excused_by(UNSETTLED, 'groups="typical"')
def nested_labels(hearing: Hearing, first: Answer):
    table = first.case.table
    unique = table.assign(x1site=table["f"] + table["x1site"])
    yield from _agree(first, hearing.fit(first.case.but(unique)))


def as_polars(hearing: Hearing, first: Answer):
    import polars

    yield from _agree(first, hearing.fit(first.case, data=polars.from_pandas(first.case.data)))


def as_dask(hearing: Hearing, first: Answer):
    import dask.dataframe

    if posterior_of(first.fit).regression.is_redistributed:
        return  # which needs its rows in one place
    with dask.config.set(scheduler="synchronous"):
        parts = dask.dataframe.from_pandas(first.case.data, npartitions=3)
        other = hearing.fit(first.case, data=parts)
    yield from _agree(first, other, (0.3, (0.85, 1.15)), questions=False)


def event_as_censored(hearing: Hearing, first: Answer):
    yield from _agree(first, hearing.fit(first.case.but(event=None, censored="side")))


def weights_scale(hearing: Hearing, first: Answer):
    table = first.case.table
    shares = table.assign(people=table["people"] / table["people"].sum())
    yield from _agree(first, hearing.fit(first.case.but(shares)))


def by_method(method: str, tolerance=SAME):
    def check(hearing: Hearing, first: Answer):
        other = hearing.fit(first.case, method)
        yield from _agree(first, other, tolerance, questions=False)
        yield from erasures(first, other)

    check.__name__ = f"by_{method}"
    return check
