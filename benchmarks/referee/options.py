"""The options of `Model`: a value for each, and what it does to the table."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import cosreg
from referee.terms import series

CONJUGATE = cosreg.NormalGamma(0, 0.01, 1, 1)


class Option(NamedTuple):
    values: tuple[Any, ...]
    before: Callable | None = None
    """Sets columns and parameters, before the response is drawn."""
    after: Callable | None = None
    """Hides some of the response."""
    asks: str = ""
    """The option of the family's that it needs, if any."""
    excludes: tuple[str, ...] = ()


def _weights(case, rng, family):
    """No row is really repeated, so a table that should suit its model has only a few of 2."""
    table = case.table
    heavy = rng.integers(0, 5, len(table)) * (table["z"] > 0)
    table["w"] = 1 + (heavy if case.flaws else rng.random(len(table)) < 0.05)


def _precisions(case, rng, family):
    case.table["precision"] = rng.uniform(0.3, 3, len(case.table))
    case.at["row_scale"] = 1 / case.table["precision"].to_numpy()


def _trials(case, rng, family):
    case.table["trials"] = rng.integers(2, 5, len(case.table)) * (1 + 3 * (case.table["z"] > 0.5))
    case.at["row_scale"] = 1 / case.table["trials"].to_numpy()


def _spread(case, rng, family):
    usual = case.at.get("spread", np.log(case.at["scale"]) / (family.scale.spread or 1))
    case.at["spread"] = usual + case.table["u"].to_numpy() - 0.5


def _varying(parameter: str, centre: float):
    def before(case, rng, family):
        case.at[parameter] = centre + 0.8 * (case.table["u"].to_numpy() - 0.5)

    return before


def _cluster(case, rng, family):
    unit, share = case.table["unit"].to_numpy(), rng.choice([0, 0.3])
    shared = rng.normal(size=unit.max() + 1)[unit]
    case.table["luck"] = np.sqrt(share) * shared + np.sqrt(1 - share) * case.table["luck"]


def _serial(case, rng, family):
    table, panel = case.table, "cluster" in case.options
    table["luck"] = series(rng, len(table), 0.6 if panel else rng.choice([0.6, 0.9]))
    table["t"] = table.groupby("unit").cumcount() if panel else table["t"]


def _censor(case, rng, family, ways=("right", "right", "left")):
    """At one limit of detection, or at a limit for each row that owes nothing to the row."""
    y, way = case.table["y"].to_numpy(), rng.choice(ways)
    sign, scale = (1 if way == "right" else -1), case.at.get("row_scale", np.ones(len(y)))
    shares = rng.uniform(0.55, 0.8, len(y) if rng.random() < 0.3 else 1)
    limit = np.resize(sign * np.quantile(sign * y, shares, method="higher"), len(y))
    impossible = np.any([0 * y, *family.support.impossible(limit, scale).values()], axis=0)
    hidden = (sign * y >= sign * limit) & (family.support.side(limit, scale) == 0) & ~impossible
    case.table["y"], case.table["side"] = np.where(hidden, limit, y), np.where(hidden, way, "none")


def _event(case, rng, family):
    _censor(case, rng, family, ["right"])
    case.table["seen"] = (case.table["side"] == "none").astype(rng.choice(["bool", "int"]))


def _intervals(case, rng, family):
    table, y = case.table, case.table["y"].to_numpy()
    low, high = np.quantile(y, [0.35, 0.6], method="lower")
    high = np.minimum(high, table.get("trials", np.inf))
    within = (low <= y) & (y <= high) & (low < high) & (low > family.support.ends[0])
    within &= rng.random(len(y)) < 0.5
    table["y"], table["end"] = np.where(within, low, y), high
    table["side"], case.options["censored"] = np.where(within, "interval", "none"), "side"


def _enter(case, rng, family):
    """Half of the rows enter at a time that owes nothing to them, if they last until then."""
    table, y = case.table, case.table["y"].to_numpy()
    late = np.quantile(y, rng.uniform(0, 0.5, len(y)), method="lower")
    table["start"] = np.where(rng.random(len(y)) < 0.5, late, y.min() - 10 * np.ptp(y))
    _keep(case, y > table["start"])


def _keep(case, kept):
    if "time=" in case.formula:  # a row that lost its lags is then refused, and not dropped
        case.options.pop("missing", None)
    case.table = case.table[kept].reset_index(drop=True)


def _hurdle(case, rng, family):
    case.at["zero"] = -1.2


def _survey(case, rng, family):
    """High responses are sampled less often, so a fit that ignores the weights is biased."""
    table = case.table
    high = table["y"] > table["truth"] * table.get("trials", 1)
    high = high if family.support.drawn else table["y"] > table["y"].median()
    chance = np.where(high, 0.5, 1) * rng.uniform(0.7, 1, len(table))
    table["people"] = np.round(3000 / chance)
    _keep(case, rng.random(len(table)) < chance)


RECIPES = {
    "quantile": Option((0.1, 0.25, 0.75, 0.9), asks="quantile"),
    "scale": Option(("estimated",), asks="scale"),
    "df": Option((3, 10), asks="df"),
    "priors": Option((cosreg.Priors(gamma_rate=1.5), cosreg.Priors(beta_cov=9), CONJUGATE)),
    "missing": Option(("drop",)),
    "select": Option((True,)),
    "interactions": Option((True,)),
    "weights": Option(("w",), _weights, excludes=("sampling_weights",)),
    "precisions": Option(("precision",), _precisions, asks="precisions"),
    "trials": Option(("trials",), _trials, asks="trials"),
    "spread": Option(("u", "u", "s(u, basis=8)"), _spread, asks="spread"),
    "skew": Option(("u",), _varying("skew", 0.2), asks="skew"),
    "hurdle": Option((True,), _hurdle, asks="hurdle"),
    "one": Option(("u",), _varying("one", -1.5), asks="one"),
    "zero": Option(("u",), _varying("zero", -1.2), asks="zero"),
    "cluster": Option(("unit",), _cluster),
    "serial": Option(("t",), _serial),
    "censored": Option(("side",), None, _censor, "censored", ("event", "upper", "entry")),
    "upper": Option(("end",), None, _intervals, "censored", ("event", "censored", "entry")),
    "event": Option(("seen",), None, _event, "censored", ("censored", "upper")),
    "entry": Option(("start",), None, _enter, "entry", ("censored", "upper")),
    "sampling_weights": Option(("people",), after=_survey, excludes=("weights",)),
}
"""They are applied in this order, and one that drops rows must come last."""


def model_options() -> list[str]:
    """An option without a recipe is listed too, so that drawing it fails. A term brings the map."""
    names = inspect.signature(cosreg.Model).parameters
    return [name for name in names if name not in ("formula", "data", "family", "neighbours")]
