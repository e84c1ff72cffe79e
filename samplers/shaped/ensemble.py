"""The chains of a posterior with shapes: where they start, and what they learn in tuning."""

from collections.abc import Sequence

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.terms.shaped import SHAPES
from cosreg.samplers.gibbs.chain import Chain
from cosreg.samplers.gibbs.ensemble import Ensemble
from cosreg.samplers.gibbs.sweep import general_sweep
from cosreg.samplers.kernels.coefficients import fill_prior_sd
from cosreg.samplers.kernels.loss import sum_loss
from cosreg.samplers.kernels.problem import BLOCK, State
from cosreg.samplers.kernels.sums import Sums
from cosreg.samplers.layout import Layout
from cosreg.samplers.moves.groups import Groups
from cosreg.samplers.moves.hamiltonian import Hamiltonian
from cosreg.samplers.moves.smoothness import Smoothness
from cosreg.samplers.screening import all_rows, no_screen
from cosreg.samplers.shaped.layout import ShapedLayout
from cosreg.samplers.shaped.metric import full_gram, linearise
from cosreg.samplers.shaped.move import ShapedMove
from cosreg.samplers.surrogate import Surrogate, fit_surrogate
from cosreg.samplers.variational.ascent import draw, rough_fit
from cosreg.samplers.variational.coefficients import CoefficientFactor

_DRAWS = 200  # from which a surrogate or a metric is fitted
_JUDGED = 40  # and from which the surrogate's error is judged
_MOST_ERROR = 1.0  # its sd, if the surrogate is to give the kicks
_NEWTON_STEPS = 25


class ShapedEnsemble(Ensemble):
    @classmethod
    def start(
        cls, layout: Layout, rngs: Sequence[np.random.Generator], scale_varies: bool = False
    ) -> "ShapedEnsemble":
        """Around the mode that is reached from a constant Z."""
        assert isinstance(layout, ShapedLayout)
        q = rough_fit(layout.linear)
        draws = draw(q, np.random.default_rng(0), (_DRAWS,), corrected=True)
        surrogate = _unscreened(layout, fit_surrogate(layout.linear, draws, q.variance))
        centre = State(*(field.mean(axis=0) for field in draws))
        for term in layout.shapes:
            centre.smoothness[layout.terms.index(term), :2] = np.log([term.typical**2, 0.7])
        mode, gaussian, sd = _find_mode(layout, surrogate.sums, centre)
        scale, chains, starts = centre.scale[0], [], []
        lowest = _potential(layout, mode, sd, scale)
        for rng in rngs:
            away = 1.5 * gaussian.deviations(rng, ())
            while _potential(layout, mode + away, sd, scale) > lowest + len(mode) + 10:
                away /= 2
            starts.append(mode + away)
            coefficients = layout.expand(starts[-1][None])[0][0]
            coefficients[layout.curves.stored] = starts[-1]
            smoothness = centre.smoothness.copy()
            smoothness[:, 0] += rng.uniform(-1, 1, len(smoothness))
            state = State(coefficients, smoothness, centre.scale.copy())
            moves = [
                m for m in general_sweep(layout) if not isinstance(m, Smoothness | Hamiltonian)
            ]
            chains.append(Chain[Layout](layout, rng, state, moves))
        ensemble = cls(chains)
        for chain in chains:
            chain.adopt(surrogate)
            grouped = (
                layout.cells.size > layout.cells.dense and not layout.regression.family.stacked
            )
            chain.set_extras([*([Groups()] if grouped else []), ShapedMove(layout)])
        ensemble._adopt(surrogate, np.array([mode, *starts]), draws)
        return ensemble

    def review(self) -> None:
        layout = self.layout
        assert isinstance(layout, ShapedLayout)
        self._fit_knees(layout)
        draws = State(*(np.concatenate(field) for field in self.recent()))
        draws = State(*(field[:: max(len(draws.scale) // _DRAWS, 1)].copy() for field in draws))
        surrogate = _unscreened(layout, fit_surrogate(layout.linear, draws))
        self._adopt(surrogate, draws.coefficients[:, layout.curves.stored], draws)

    def _fit_knees(self, layout: ShapedLayout) -> None:
        """Change each slope's coordinate, in the chains and their past, and leave its value."""
        curves = layout.curves
        for term in np.flatnonzero(curves.places[:, 1] >= 0):
            at = curves.stored[curves.places[term, 1]]
            change = np.clip(np.logaddexp(0, self.recent().coefficients[..., at]).std(), 1e-6, 1e3)
            states = [chain.state for chain in self.chains] + [t.states for t in self._history]
            for state in states:
                soft = np.logaddexp(0, state.coefficients[..., at]) / change
                state.coefficients[..., at] = soft + np.log(-np.expm1(-soft))
            knee = curves.knee[term] * change
            for chain in self.chains:  # on an executor, each has a layout of its own
                assert isinstance(chain.layout, ShapedLayout)
                chain.layout.curves.knee[term] = knee

    def _adopt(self, surrogate: Surrogate, points: Array, draws: State) -> None:
        layout, sums, scale = self.layout, surrogate.sums, float(np.median(draws.scale))
        assert isinstance(layout, ShapedLayout)
        metric, gram = linearise(layout, sums, points, scale), np.zeros((0, 0))
        if layout.cells.size == layout.cells.dense and not layout.regression.family.stacked:
            c, full = draws.coefficients[:: max(len(draws.scale) // _JUDGED, 1)], full_gram(sums)
            quadratic = np.sum((c @ full / 2 - sums.moment) * c, axis=1)
            losses = np.array([_loss(layout, own, scale) for own in c])
            if np.std(losses - quadratic / (scale if layout.scaled else 1)) < _MOST_ERROR:
                gram = full
        for chain in self.chains:
            move = chain.moves[-1]
            assert isinstance(move, ShapedMove)
            move.metric, move.gram = metric, gram
            chain.adopt(surrogate)


def _unscreened(layout: Layout, surrogate: Surrogate) -> Surrogate:
    """A screen's region is normal in the coefficients, which a shape's values are not."""
    return surrogate._replace(screen=no_screen(layout), nearest=all_rows(layout))


def _loss(layout: Layout, coefficients: Array, scale: float) -> float:
    room = np.empty(max(len(layout.cells.columns) * BLOCK, layout.cells.size))
    return sum_loss(layout.problem(), no_screen(layout), coefficients, float(scale), room)


def _potential(layout: ShapedLayout, p: Array, sd: Array, scale: float) -> float:
    (c,), (extras,) = layout.expand(p[None])
    white = (p - layout.parameter_prior.mean) / sd
    white[layout.prior.bounds[0] : layout.parameter_prior.bounds[0]] = 0
    total = _loss(layout, c, scale) + extras[0] + white @ white / 2
    return float(total) if np.isfinite(total) else np.inf


def _find_mode(
    layout: ShapedLayout, sums: Sums, centre: State
) -> tuple[Array, CoefficientFactor, Array]:
    """At this smoothness, by damped Gauss-Newton steps. With its normal, and the prior's sds."""
    from scipy.special import ndtri

    curves, prior, scale = layout.curves, layout.parameter_prior, centre.scale[0]
    p, sd = centre.coefficients[curves.stored] * curves.plain, np.empty(len(curves.stored))
    fill_prior_sd(prior, centre, sd)
    for term, place, sizes in zip(layout.shapes, curves.places, curves.sizes, strict=True):
        p[place[0]] = term.typical / term.scalar_priors.spread
        if place[2] >= 0 and SHAPES[term.shape].integrals == 1:  # where the free curve is lowest
            lowest = np.cumsum(centre.coefficients[place[4] : place[4] + sizes[1]]).argmin()
            shares = np.log(curves.growth[layout.shapes.index(term), : sizes[1]])
            p[place[2]] = ndtri(np.clip(shares[lowest] / shares[-1], 0.05, 0.95))
    height = _potential(layout, p, sd, scale)
    for _ in range(_NEWTON_STEPS):
        metric, factor = linearise(layout, sums, p[None], scale), 1 / scale if layout.scaled else 1
        gaussian = CoefficientFactor(metric, factor, -2 * np.log(sd), prior.mean)
        trials = p + 0.5 ** np.arange(12)[:, None] * (gaussian.mean - p)
        heights = ((_potential(layout, trial, sd, scale), trial) for trial in trials)
        new, p = next((found for found in heights if found[0] < height), (height, p))
        if height - new < 0.01:
            break
        height = new
    return p, gaussian, sd
