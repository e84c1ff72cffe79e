"""The Expectancy Valence model of the Iowa gambling task (Busemeyer and Stout 2002).

utility      v(t) = ((1 - w) win(t) + w loss(t)) / 100,  with losses negative
learning     E_k <- E_k + a (v(t) - E_k) for the chosen deck k, starting from 0
choice       P(deck k on trial t + 1) = softmax_k((t / 10)^c E_k);  1/4 on the first trial
"""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy import special

from cosreg.models.basics.arrays import Array, Indices, Tensor
from cosreg.models.basics.errors import InputError, check_count, listing
from cosreg.models.columns.frames import as_frame
from cosreg.models.columns.table import as_numbers, describe_unusable, select, unusable

_PAYOFF_UNIT = 100
_DECKS = 4
# The usual decks: a sure win, and a loss of some size with some chance.
_WIN = np.array([100, 100, 50, 50])
_LOSS = np.array([-250, -1250, -50, -250])
_LOSS_CHANCE = np.array([0.5, 0.1, 0.5, 0.1])


def expectancy_valence(data: Any, hierarchical: bool = False) -> pm.Model:
    """The PyMC model of a table with the columns subject, trial, deck (1 to 4), win and loss.

    Each subject has w and a in [0, 1] and c in [-2, 2], uniform a priori. If `hierarchical`, the
    probits of w, a and (c + 2) / 4 are N(mu, sigma^2), with mu ~ N(0, 1) and sigma ~ U(0, 1.5).
    """
    table = _read_trials(data)
    subject, subjects = pd.factorize(table["subject"])
    deck = table["deck"].to_numpy(dtype=int) - 1
    start = _likeliest_probits(table, subject, deck)
    coordinates = {"subject": list(subjects), "parameter": ["w", "a", "c"]}
    with pm.Model(coords=coordinates, model=None) as graph:
        if hierarchical:
            centre = start.mean(axis=1)
            mu = _starting_at("mu", centre, "parameter")
            sigma = pm.Uniform("sigma", 0, 1.5, dims="parameter")
            z = _starting_at("z", (start - centre[:, None]) / 0.75, ("parameter", "subject"))
            share = pm.math.invprobit(mu[:, None] + sigma[:, None] * z)
            values = {"w": share[0], "a": share[1], "c": 4 * share[2] - 2}
            w, a, c = (
                pm.Deterministic(name, value, dims="subject") for name, value in values.items()
            )
        else:
            shares = special.ndtr(start)
            w = _starting_at("w", shares[0], "subject", (0, 1))
            a = _starting_at("a", shares[1], "subject", (0, 1))
            c = _starting_at("c", 4 * shares[2] - 2, "subject", (-2, 2))

        # How often each deck was chosen before each trial; and each deck's outcomes in turn.
        chosen = np.eye(_DECKS, dtype=int)[deck]
        before = pd.DataFrame(chosen).groupby(subject).cumsum().to_numpy() - chosen
        turn = before[np.arange(len(deck)), deck] + 1
        wins, losses = np.zeros((2, turn.max() + 1, len(subjects), _DECKS))
        wins[turn, subject, deck] = table["win"] / _PAYOFF_UNIT
        losses[turn, subject, deck] = table["loss"] / _PAYOFF_UNIT
        utility = wins + w[:, None] * (losses - wins)
        learnt = _decayed_sums(a[:, None] * utility, 1 - a[:, None], len(wins))
        place = np.ravel_multi_index((before, subject[:, None], np.arange(_DECKS)), wins.shape)
        # Expectancies are 0 on the first trial, so any finite sensitivity serves there.
        sensitivity = pt.exp(c[subject] * np.log(np.maximum(before.sum(axis=1), 1) / 10))
        logits = sensitivity[:, None] * learnt.ravel()[place.ravel()].reshape(place.shape)
        pm.Categorical("deck", logit_p=logits, observed=deck)
    return graph


def _starting_at(name: str, start: Array, dims: Any, ends: tuple[int, int] | None = None) -> Tensor:
    """Uniform between `ends`, or standard normal. An initval would forbid pm.do."""
    return pm.CustomDist(
        name,
        dist=lambda size: pm.Uniform.dist(*ends, size=size) if ends else pm.Normal.dist(size=size),
        support_point=lambda *_: pt.as_tensor(start),
        default_transform=ends and pm.distributions.transforms.Interval(*ends),
        dims=dims,
    )


def _likeliest_probits(table: pd.DataFrame, subject: Indices, deck: Indices) -> Array:
    """Each subject's best point on a coarse grid: probits of w, a and (c + 2) / 4, by subjects.

    Some people are explained either by slow learning or by erratic choice. NUTS does not cross
    between those modes, so it must start in the greater.
    """
    grid = np.array(list(itertools.product(np.linspace(-3, 3, 17), repeat=3))).T
    w, a, c = special.ndtr(grid)
    scores = np.tile(-np.sum(grid**2, axis=0) / 2, (int(subject.max()) + 1, 1))
    payoffs = table[["win", "loss"]].to_numpy() / _PAYOFF_UNIT
    for person, score in enumerate(scores):
        expectancy = np.zeros((_DECKS, len(w)))
        for done, trial in enumerate(np.flatnonzero(subject == person)):
            choice, (win, loss) = deck[trial], payoffs[trial]
            sensitivity = (max(done, 1) / 10) ** (4 * c - 2)
            score += special.log_softmax(sensitivity * expectancy, axis=0)[choice]
            expectancy[choice] += a * ((1 - w) * win + w * loss - expectancy[choice])
    return grid[:, scores.argmax(axis=1)]


def _decayed_sums(values: Tensor, decay: Tensor, length: int) -> Tensor:
    """s_i = values_i + decay s_(i-1), in log2(length) array steps, so the graph has no loop."""
    reach = 1
    while reach < length:
        values = pt.inc_subtensor(values[reach:], decay**reach * values[:-reach])
        reach *= 2
    return values


def _read_trials(data: Any) -> pd.DataFrame:
    table = select(as_frame(data), ["subject", "trial", "deck", "win", "loss"]).copy()
    if not len(table):
        raise InputError("The data has no rows.")
    if (flags := unusable(table)).any(axis=None):
        raise InputError(describe_unusable(flags))
    for name in table.columns[1:]:
        table[name] = as_numbers(table[name])
    table = table.sort_values(["subject", "trial"])
    rules = {
        "deck": (table["deck"].isin([1, 2, 3, 4]), "be 1, 2, 3 or 4"),
        "win": (table["win"] >= 0, "not be negative"),
        "loss": (table["loss"] <= 0, "be negative or 0"),
        "trial": (
            table.groupby("subject")["trial"].diff().fillna(1) == 1,
            "rise by 1 for each subject",
        ),
    }
    for name, (valid, rule) in rules.items():
        if not valid.all():
            row = listing(table.index[~valid.to_numpy()][:1])
            raise InputError(f"Column {name!r} must {rule}, which fails at row {row}.")
    return table


def simulate_gambling(
    w: ArrayLike, a: ArrayLike, c: ArrayLike, *, trials: int = 100, seed: int | None = None
) -> pd.DataFrame:
    """A table for `expectancy_valence`, with one subject for each set of parameters."""
    parameters: Array = np.array(np.broadcast_arrays(*map(np.atleast_1d, (w, a, c))), dtype=float).T
    if not ((parameters >= [0, 0, -2]) & (parameters <= [1, 1, 2])).all():
        raise InputError("w and a must lie between 0 and 1, and c between -2 and 2.")
    rng, rows = np.random.default_rng(seed), []
    for subject, (attention, rate, consistency) in enumerate(parameters, 1):
        expectancy = np.zeros(_DECKS)
        for trial in range(1, check_count("trials", trials, 1) + 1):
            logits = (max(trial - 1, 1) / 10) ** consistency * expectancy
            deck = int(np.argmax(logits + rng.gumbel(size=_DECKS)))
            win, loss = _WIN[deck], _LOSS[deck] * (rng.random() < _LOSS_CHANCE[deck])
            utility = ((1 - attention) * win + attention * loss) / _PAYOFF_UNIT
            expectancy[deck] += rate * (utility - expectancy[deck])
            rows.append((subject, trial, deck + 1, win, loss))
    return pd.DataFrame(rows, columns=["subject", "trial", "deck", "win", "loss"])
