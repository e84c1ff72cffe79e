"""The plain Gibbs sampler, one conditional to a step method.

It is exact, and slow to mix: given theta, gamma's conditional has a standard deviation near
sqrt(6 / J^3). It is here for teaching, and as an independent check of the tuned sweep.
"""

import numpy as np

from cosreg.models.basics.arrays import Array, Draws
from cosreg.samplers.gaussian.blocks import cut
from cosreg.samplers.gaussian.factor import Gaussian
from cosreg.samplers.gaussian.quadratic import sum_quadratic
from cosreg.samplers.mcmc.moves.scales.rescaling import draw_variance
from cosreg.samplers.pymc.steps.point import Adapter, GibbsStep, Step
from cosreg.samplers.pymc.structure.mixtures import MixtureRows
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.problem import State


class LatentStep(Step):
    """Each row's latent from its conditional, which the family's `draw_latents` states."""

    adapter: Adapter | MixtureRows

    def advance(self, point: Draws) -> Draws:
        return self.adapter.redraw(self.rng, point)


class _TermStep(GibbsStep):
    @property
    def place(self) -> tuple[int, int]:
        """The term that this step's variable belongs to, or -1 for beta; and its place in that."""
        for index, variables in enumerate(self.adapter.terms):
            for place, variable in variables.items():
                if variable.name == self.var_names[0]:
                    return index, place
        return -1, -1

    def whitened(self, layout: Layout, state: State, point: Draws) -> Array:
        """theta_j over its prior standard deviation, whose square cannot overflow."""
        span = layout.span(self.place[0])
        return state.coefficients[span] / self.adapter.prior(point, state)[1][span]


class CoefficientStep(_TermStep):
    """beta, or one term's theta, given all the others.

    With X its columns, W and z the latents' precisions and targets, and the prior N(m, V):
    N(S (X'W(z - the other terms) + V^-1 m), S), where S = (X'WX + V^-1)^-1.
    """

    _block: Layout

    def start(self, point: Draws, disperse: bool) -> Draws:
        point, layout, index = super().start(point, disperse), self.adapter.layout(), self.place[0]
        no_beta = np.zeros((0, layout.prior.bounds[0]))
        given = ([layout.terms[index].name], no_beta) if index >= 0 else ([], None)
        self._block = cut(layout, *given).layout
        return point

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        span = layout.span(self.place[0])
        mean, sd = (part[span] for part in self.adapter.prior(point, state))
        state.coefficients[span] = 0
        precision, residual = _working_rows(self, layout, state, point)
        sums = sum_quadratic(self._block, precision[None, None], (precision * residual)[None])
        prior = self._block.prior._replace(mean=mean)
        gaussian = Gaussian(prior, sums, layout.factor(state.scale[0]), sd)
        state.coefficients[span] = gaussian.colour(self.rng.standard_normal(len(sd)))


class Tau2Step(_TermStep):
    """tau2 ~ InvGamma(A + J/2, B + sum_j exp(j gamma) theta_j^2 / 2)."""

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        index, white = self.place[0], self.whitened(layout, state, point)
        _, shape, rate = layout.terms[index].prior.tau2
        rate += np.exp(state.hyper[index, 0]) * (white @ white) / 2
        state.hyper[index, 0] = np.log(rate / self.rng.standard_gamma(shape + len(white) / 2))


class GammaStep(_TermStep):
    """gamma by Metropolis-Hastings, with an Exponential(1) proposal g. The log ratio is

    (J(J+1)/4 - w0 + 1) (g - gamma) - sum_j (exp(j g) - exp(j gamma)) theta_j^2 / (2 tau2).
    """

    def rates(self) -> list[str]:
        return [f"{self._graph.values_to_rvs[self.vars[0]].name}_acceptance"]

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        (index, place), white = self.place, self.whitened(layout, state, point)
        _, rate, order = layout.terms[index].prior.gammas[place - 1]
        candidate = self.rng.standard_exponential()
        change = candidate - np.exp(state.hyper[index, place])
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.expm1(order * change) @ white**2
            log_ratio = (order.sum() / 2 - rate + 1) * change - squares / 2
        accepted = np.log(self.rng.random()) < log_ratio
        self.statistics[self.rates()[0]] = float(accepted)
        if accepted:
            state.hyper[index, place] = np.log(candidate)


class ScaleStep(GibbsStep):
    """The scale from its inverse-gamma conditional.

    The quantile family's is drawn with the latents integrated out, so `LatentStep` must follow.
    """

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        family, prior = layout.regression.family, layout.prior
        if family.scale.divides_loss:
            loss = layout.loss(state.coefficients, 1.0)
            shape = prior.scale_shape + layout.regression.weights.sum()
            state.scale[0] = (prior.scale_rate + loss) / self.rng.standard_gamma(shape)
        else:
            precision, residual = _working_rows(self, layout, state, point)
            squares = float(precision @ residual**2)
            white = state.coefficients / self.adapter.prior(point, state)[1]
            draw_variance(self.rng, layout.likelihood(), prior, squares, white, state)


def _working_rows(
    step: GibbsStep, layout: Layout, state: State, point: Draws
) -> tuple[Array, Array]:
    """The precisions at the point's latents, and the targets less the state's fit."""
    rows, family = layout.rows, layout.regression.mixture
    assert family
    latent = step.adapter.latents(step.rng, point) if family.latent_name else rows.y
    precision, target = np.empty((2, len(rows.y)))
    family.working_rows(rows.y, rows.weight, family.constant, latent, precision, target)
    return precision, target - rows.offset - layout.fitted(state.coefficients)[0]
