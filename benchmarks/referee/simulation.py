"""From a seed and a scene to a case: its family, terms, options, flaws and table."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import cosreg
from cosreg.models.families import FAMILIES, choose_family
from cosreg.models.likelihood.supports import Classes, Counts, Times
from referee.case import Case
from referee.options import RECIPES, model_options
from referee.terms import MAP, series, term_recipes

FLAWS = "an omitted interaction", "a line through a curve", "the wrong noise"
DRIFT = "drift"
_FLAWED = 0.55  # of the scenes that leave it open; with the others, about half of all tables
_FAVOURED = {"quantile": 5, "gaussian": 2, "smooth": 5, "shape": 2}  # the rest count once
_COPIES = 40  # of each response, among which a row's luck chooses
_ATTEMPTS = 200


@dataclass(frozen=True)
class Scene:
    """What a case must have. The rest is drawn."""

    check: Callable | None = None
    """The property that needs a second fit."""
    rows: tuple[int, ...] = (200, 300, 499, 500, 1200)
    families: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    values: dict[str, Any] = field(default_factory=dict)
    sizes: tuple[float, float] = (0.2, 0.6)
    """The range of each term's sd, where the noise has about 0.6."""
    more_terms: tuple[int, ...] = (0, 1, 1, 2)
    more_options: tuple[int, ...] = (0, 1, 1, 2, 2, 3)
    without: tuple[str, ...] = ()
    """Terms and options."""
    flaws: tuple[str, ...] | None = None
    variant: Callable[[Case], Case] | None = None
    """Another model that the package must accept, or else the case is drawn again."""


def draw_case(seed: int, scene: Scene, refusals: list[str]) -> Case:
    """Adds to `refusals` the reason for each combination that was turned down."""
    rng = np.random.default_rng(seed)
    rows, flaws = rng.choice(scene.rows), scene.flaws
    if flaws is None:
        count = rng.integers(1, 3) * (rng.random() < _FLAWED)
        flaws = tuple(rng.choice(FLAWS, count, replace=False).tolist())
    for _ in range(_ATTEMPTS):
        try:
            options = _draw_options(rng, scene, refusals)
            case = Case(seed, _covariates(rng, rows), options, flaws=flaws)
            _simulate(case, rng, scene)
            with warnings.catch_warnings(action="ignore"):
                for own in [case, scene.variant(case)] if scene.variant else [case]:
                    cosreg.Model(own.formula, own.data, **own.options)
            return case
        except cosreg.InputError as error:
            refusals.append(str(error))
    raise RuntimeError(f"Every model of this scene was refused; the last: {refusals[-1]}")


def _pick(rng, names, count: int) -> list[str]:
    odds = np.array([_FAVOURED.get(name, 1) for name in names])
    return rng.choice(names, count, replace=False, p=odds / odds.sum()).tolist()


def _family(options: dict[str, Any]):
    asked = {RECIPES[k].asks: v for k, v in options.items() if k != "family" and RECIPES[k].asks}
    return choose_family(options["family"], asked)


def _draw_options(rng, scene: Scene, refusals: list[str]) -> dict[str, Any]:
    def valued(name):
        return {name: RECIPES[name].values[rng.integers(len(RECIPES[name].values))]}

    (family,) = _pick(rng, scene.families or list(FAMILIES), 1)
    free = [name for name in model_options() if name not in scene.without]
    # What only this family takes would seldom be drawn among all the options.
    own = {each.name for each in fields(FAMILIES[family])}
    own = [name for name in free if name in own or (name == "trials" and "counted" in own)]
    options = {"family": family}
    for name in [*scene.options, *(name for name in own if rng.random() < 0.6)]:
        options |= valued(name)
    options |= scene.values
    wanted = len(options) + rng.choice(scene.more_options)
    _family(options)
    for name in rng.permutation(free).tolist():
        if len(options) < wanted and not options.keys() & {name, *RECIPES[name].excludes}:
            try:
                _family(wider := options | valued(name))
                options = wider
            except cosreg.InputError as error:
                refusals.append(str(error))
    return options


def _covariates(rng, rows: int) -> pd.DataFrame:
    """Every model has a skewed number z and a factor f. The options use the other columns."""
    t = np.arange(rows)
    z = (6.4 * rng.beta(1.5, 4.5, rows) - 1.6).round(1 if rows < 2000 else 9)  # ties make cells
    f = rng.choice(list("abc"), rows, p=[0.45, 0.35, 0.2])
    unit = t * np.clip(rows // 10, 30, 100) // rows
    luck = rng.normal(size=rows)
    return pd.DataFrame({"z": z, "f": f, "u": rng.random(rows), "t": t, "unit": unit, "luck": luck})


def _simulate(case: Case, rng, scene: Scene) -> None:
    family = _family(case.options)
    counts = isinstance(family.support, Counts)
    level = (4 if DRIFT in case.flaws else rng.choice([0.5, 2])) if counts else 0.5
    case.at = _constants(family) | {"eta": level + _add_terms(case, rng, scene)}
    if isinstance(family.support, Classes):
        case.at |= {"class2": 0.5 - case.at["eta"] / 2, "class3": 0.0}
    recipes = [recipe for name, recipe in RECIPES.items() if name in case.options]
    for recipe in filter(lambda recipe: recipe.before, recipes):
        recipe.before(case, rng, family)
    _respond(case, rng, family)
    for recipe in filter(lambda recipe: recipe.after, recipes):
        recipe.after(case, rng, family)
    if isinstance(family.support, Times):  # a hazard is relative to that of the average row
        table = case.table
        weights = table.get("w", table.get("people"))
        table["truth"] /= np.exp(np.average(np.log(table["truth"]), weights=weights))


def _constants(family) -> dict[str, float]:
    scale = family.scale
    if not family.believed:  # its noise widens towards the outer levels
        value = 1.5 * family.constant * (1 - family.constant)
    elif scale.power:
        value = scale.of_width(0.6)
    else:
        value = 8.0 if scale.spread < 0 else 0.3 if scale.spread and scale.prior else 1.0
    return {"scale": value} | dict.fromkeys([*family.further, *family.uniform], -0.3)


def _add_terms(case: Case, rng, scene: Scene) -> np.ndarray:
    table, recipes = case.table, term_recipes()
    free = [name for name in recipes if name not in scene.without]
    names = [*scene.terms, *_pick(rng, free, rng.choice(scene.more_terms))]
    case.terms = ["z", "f"]
    eta = 0.25 * table["z"] + table["f"].map({"a": 0, "b": 0.3, "c": -0.3}).astype(float)
    for number, name in enumerate(names, 1):
        table[x := f"x{number}"] = rng.random(len(table))
        text, effect = recipes[name](table, rng, x)
        effect = np.asarray(effect, dtype=float)
        if name != "offset" and effect.any():
            size = rng.uniform(*scene.sizes) * min(1, np.sqrt(3 / len(names)))
            effect = size * (effect - effect.mean()) / max(effect.std(), np.ptp(effect) / 5)
            table[f"effect_{x}"] = effect
        case.terms.append(text)
        case.options |= {"neighbours": MAP} if name == "areal" else {}
        eta += effect
    return eta.to_numpy()


def _respond(case: Case, rng, family) -> None:
    table, at, rows = case.table, case.at, len(case.table)
    z, b = table["z"].to_numpy(), (table["f"] == "b").to_numpy()
    table["truth"] = np.broadcast_to(family.estimate(at), rows)
    far = z if family.scale.power else np.minimum(z, 1.5)  # a link would blow up the largest z
    added = dict(zip(FLAWS, [0.7 * far * b, 0.25 * far * far - 0.25, 0], strict=True))
    added[DRIFT] = 0.4 * series(rng, rows, 0.98)
    at["eta"] = eta = at["eta"] + sum(added[flaw] for flaw in case.flaws)
    wrong = "the wrong noise" in case.flaws
    if wrong and not family.scale.power:
        at = at | {"eta": eta + np.exp(0.3 * z) * rng.normal(0, 0.6, rows)}
    # An order statistic of uniform rank has the family's own law, whatever ties the ranks together.
    copies = np.sort(family.simulate(rng, at, (_COPIES, rows)), axis=0)
    y = copies[(ndtr(table["luck"].to_numpy()) * _COPIES).astype(int), np.arange(rows)]
    if not family.believed and not case.options.keys() & {"scale", "spread"} and rng.random() < 0.7:
        y = eta + 0.6 * (table["luck"].to_numpy() - ndtri(family.constant))  # any noise should do
    if wrong and family.scale.power:
        y = eta + (y - eta) * np.exp(0.7 * z + 0.5 * b) * np.where(y > eta, 1.5, 0.6)
    table["y"] = y
