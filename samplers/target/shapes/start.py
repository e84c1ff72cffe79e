"""Where chains with shapes start: around the mode that is reached from a constant Z."""

from collections.abc import Sequence

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.terms.turning import Turning
from cosreg.samplers.kernels.coefficients import fill_prior_sd
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.kernels.sums import Sums
from cosreg.samplers.target.shapes.layout import ShapedLayout
from cosreg.samplers.target.shapes.metric import fit_metric, linearise
from cosreg.samplers.variational.coefficients import CoefficientFactor

_NEWTON_STEPS = 25


def start_shapes(
    layout: ShapedLayout, rngs: Sequence[np.random.Generator], sums: Sums, draws: State
) -> tuple[ShapedLayout, list[State]]:
    """The layout with a first metric, and a state for each chain. `draws` have free values."""
    centre = State(*(field.mean(axis=0) for field in draws))
    mode, prior, scale = _flat_start(layout, centre), layout.parameter_prior, centre.scale[0]
    sd, factor = np.empty(len(mode)), 1 / scale if layout.scaled else 1.0
    fill_prior_sd(prior, centre, sd)

    def energy(p: Array) -> float:
        (c,), (extra,), _ = layout.expand(p[None])
        total = layout.loss(c, scale) + extra + np.sum(((p - prior.mean) / sd) ** 2) / 2
        return float(total) if np.isfinite(total) else np.inf

    for _ in range(_NEWTON_STEPS):  # damped Gauss-Newton
        metric, height = linearise(layout, sums, mode[None], scale), energy(mode)
        gaussian = CoefficientFactor(metric, factor, -2 * np.log(sd), prior.mean)
        trials = mode + 0.5 ** np.arange(12)[:, None] * (gaussian.mean - mode)
        mode = next((trial for trial in trials if energy(trial) < height), mode)
        if height - energy(mode) < 0.01:
            break
    points, states = [mode], []
    for rng in rngs:
        away = 1.5 * gaussian.deviations(rng, ())
        while energy(mode + away) > energy(mode) + len(mode) + 10:
            away /= 2
        points.append(mode + away)
        (c,), smoothness = layout.expand(points[-1][None])[0], centre.smoothness.copy()
        c[layout.curves.stored] = points[-1]
        smoothness[:, 0] += rng.uniform(-1, 1, len(smoothness))
        states.append(State(c, smoothness, centre.scale.copy()))
    return fit_metric(layout, sums, np.array(points), draws), states


def _flat_start(layout: ShapedLayout, centre: State) -> Array:
    """Parameters with each Z constant. It also gives `centre` a typical smoothness for them."""
    from scipy.special import ndtri

    p = centre.coefficients[layout.curves.stored]
    for term, shape in zip(layout.shapes, layout.curves.shapes, strict=True):
        centre.smoothness[layout.terms.index(term), :2] = np.log([term.typical**2, 0.7])
        p[shape.constant : shape.theta + shape.cosines] = 0
        p[shape.constant] = term.typical / shape.spread
        if isinstance(term, Turning) and not shape.slope:  # turn where the free curve does
            turn = np.cumsum(centre.coefficients[shape.values : shape.line]).argmin()
            p[shape.omega] = ndtri(np.clip(term.shares[turn], 0.05, 0.95))
    return p
