"""The families, one to a file. Each is found by itself, and its options follow from its parts."""

import pkgutil
from dataclasses import fields
from importlib import import_module
from typing import Any

import numpy as np

from cosreg.models.basics.errors import InputError, check_choice, check_switch
from cosreg.models.likelihood.family import FAMILIES, Family
from cosreg.models.likelihood.ones import WithOnes
from cosreg.models.likelihood.supports import Counts, OrZero, Times, UnitInterval
from cosreg.models.likelihood.zeros import WithZeros

__all__ = ["FAMILIES", "choose_family"]

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

_DEFAULTS: dict[str, Any] = {"quantile": 0.5, "scale": "calibrated", "df": 4, "hurdle": False}
_CALLED = {  # in other packages
    "binomial bernoulli logistic": "'logit' here; for counts, add trials",
    "cumulative ocat ordered": "'ordinal' here",
    "lognormal": "'gaussian' here, with log(y) as the response",
    "zip zero_inflated_poisson": "'poisson' here, with zero=\"1\"",
    "zinb zero_inflated_negbinomial": "'negative_binomial' here, with zero=\"1\"",
    "hurdle_poisson truncated_poisson": "'poisson' here, with hurdle=True",
    "hurdle_negbinomial truncated_nbinom2": "'negative_binomial' here, with hurdle=True",
    "zero_one_inflated_beta zoib": '\'beta\' here, with zero="1" and one="1"',
    "coxph cox.ph": "'cox' here",
    "categorical multinom softmax": "'multinomial' here",
    "hurdle_gamma": "'gamma' here, with zero=\"1\"",
}


def choose_family(name: str, options: dict[str, Any]) -> Family:
    """An option that the family has no use for must be at its default."""
    for names, ours in _CALLED.items():
        if isinstance(name, str) and name not in FAMILIES and name.lower() in names.split():
            raise InputError(f"family={name!r} is called {ours}.")
    kind = FAMILIES[check_choice("family", name, FAMILIES)]
    if kind.with_trials and options.get("trials") is not None:
        kind = FAMILIES[kind.with_trials]
    given = [
        option
        for option, value in options.items()
        if value is not None and not np.array_equal(value, _DEFAULTS.get(option, np.nan))
    ]
    for option in given:
        if reason := _obstacle(kind, option):
            takers = (repr(n) for n, other in FAMILIES.items() if not _obstacle(other, option))
            raise InputError(
                f"family={name!r} has no use for {option}. {reason} "
                f"Leave it out, or use family={' or '.join(takers)}."
            )
    if "trials" not in given and "counted" in (own.name for own in fields(kind)):
        if kind.scale.spread:
            raise InputError(
                f"One trial cannot show a dispersion, so family={name!r} needs trials."
            )
        for option in {"censored", "event", "entry", "zero"}.intersection(given):
            raise InputError(f"A response with two values has no tail, so {option} needs trials.")
    if "event" in given and "censored" in given:
        raise InputError("event and censored both say which rows are censored; give one of them.")
    if "upper" in given and "censored" not in given:
        raise InputError('upper needs censored, which marks its rows with "interval".')
    options = options | {"counted": "trials" in given}
    family = kind(**{own.name: options[own.name] for own in fields(kind) if own.name in options})
    family = WithOnes(family) if "one" in given else family
    hurdle = check_switch("hurdle", options.get("hurdle", False))
    return WithZeros(family, hurdle) if "zero" in given or hurdle else family


def _obstacle(kind: type[Family], option: str) -> str | None:
    """Why the family has no use for this option, if it has none."""
    names = {field.name for field in fields(kind)} | set(kind.further)
    support = kind().support
    if option == "zero" and isinstance(support, OrZero):
        return "It has a chance of a zero already, which its mean and dispersion fix."
    if option == "zero" and isinstance(support, Times):
        return "It takes a time of 0 as the earliest of the others."
    if option == "upper" and not kind.believed:
        return (
            "A quantile is placed by the rows near it, and an interval does not say if it is one."
        )
    option = "censored" if option in ("upper", "event", "entry") else option
    takes, lack = {
        "censored": (
            kind.log_tails is not Family.log_tails or not kind.believed,
            "It states no tail probabilities.",
        ),
        "zero": (support.ends[0] == 0, "Zero is not the least of its values."),
        "hurdle": (
            isinstance(support, Counts),
            "It is for counts without trials; for amounts and shares, zero= alone gives one.",
        ),
        "one": (isinstance(support, UnitInterval), "Its response is not a share."),
        "trials": (
            "counted" in names or kind.with_trials,
            "Its response is not a count of successes.",
        ),
        "precisions": (kind.scale.power == 2, "It has no variance parameter for them to divide."),
        "scale": (not kind.believed, "Only a working likelihood has a scale to be set."),
        "spread": (kind.scale.spread, "Its mean fixes its variance."),
    }.get(option, (False, "Its distribution has no such parameter."))
    return None if takes or option in names else lack
