"""Where chains with shapes start: around the mode that is reached from a constant Z."""

from collections.abc import Sequence

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.terms.turning import Turning
from cosreg.samplers.gaussian.factor import Gaussian
from cosreg.samplers.gaussian.newton import climb, line_search
from cosreg.samplers.gaussian.prior import prior_sd
from cosreg.samplers.shapes.layout import ShapedLayout
from cosreg.samplers.shapes.metric import fit_metric, linearise
from cosreg.samplers.target.problem import State
from cosreg.samplers.target.sums import Sums

_NEWTON_STEPS = 25
_NEAR = 0.02  # the squared distance from the mode, in posterior sds


def start_shapes(
    layout: ShapedLayout, rngs: Sequence[np.random.Generator], sums: Sums, draws: State
) -> tuple[ShapedLayout, list[State]]:
    """The layout with a first metric, and a state for each chain. `draws` have free values."""
    centre = State(*(field.mean(axis=0) for field in draws))
    flat, prior, scale = _flat_start(layout, centre), layout.parameter_prior, centre.scale[0]
    sd = prior_sd(prior, centre)

    def gaussian_at(p: Array) -> Gaussian:
        metric = linearise(layout, sums, p[None], scale)
        return Gaussian(prior, metric, layout.factor(scale), sd, centre.hyper)

    white = gaussian_at(flat).white

    def height(p: Array) -> float:
        (c,), (extra,), _ = layout.expand(p[None])
        return -float(layout.loss(c, scale) + extra + np.sum(white(p) ** 2) / 2)

    def step_at(p: Array) -> Array | None:
        gaussian = gaussian_at(p)
        return gaussian.mean - p if np.sum(gaussian.whiten(p) ** 2) > _NEAR else None

    mode = climb(height, step_at, flat, _NEWTON_STEPS)
    gaussian, least = gaussian_at(mode), height(mode) - len(mode) - 10
    points, states = [mode], []
    for rng in rngs:
        away = 1.5 * gaussian.deviations(rng, ())
        points.append(mode + away * line_search(lambda s: height(mode + s * away) > least))  # noqa: B023
        (c,), hyper = layout.expand(points[-1][None])[0], centre.hyper.copy()
        c[layout.curves.stored] = points[-1]
        hyper[:, 0] += rng.uniform(-1, 1, len(hyper))
        states.append(State(c, hyper, centre.scale.copy()))
    return fit_metric(layout, sums, np.array(points), draws), states


def _flat_start(layout: ShapedLayout, centre: State) -> Array:
    """Parameters with each Z constant. It also gives `centre` a typical smoothness for them."""
    from scipy.special import ndtri

    p = centre.coefficients[layout.curves.stored]
    for term, shape in zip(layout.shapes, layout.curves.shapes, strict=True):
        centre.hyper[layout.terms.index(term), :2] = np.log([term.typical**2, 0.7])
        p[shape.constant : shape.theta + shape.cosines] = 0
        p[shape.constant] = term.typical / shape.spread
        if isinstance(term, Turning) and not shape.slope:  # turn where the free curve does
            turn = np.cumsum(centre.coefficients[shape.values : shape.line]).argmin()
            p[shape.omega] = ndtri(np.clip(term.shares[turn], 0.05, 0.95))
    return p
