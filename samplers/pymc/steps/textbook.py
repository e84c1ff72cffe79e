"""The plain Gibbs sampler, one conditional to a step method.

It is exact, and slow to mix: given theta, gamma's conditional has a standard deviation near
sqrt(6 / J^3). It is here for teaching, and as an independent check of the tuned sweep.
"""

import numpy as np

from cosreg.models.arrays import Array, Draws
from cosreg.samplers.kernels.passes import predict_cells
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.kernels.sums import Sums, new_sums, sum_rows_given
from cosreg.samplers.kernels.variance import draw_variance
from cosreg.samplers.pymc.steps.point import GibbsStep
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.surrogate import prior_sd


class LatentStep(GibbsStep):
    """Each row's latent from its conditional; for the quantile family, u_i ~ GIG(1/2)."""

    def advance(self, point: Draws) -> Draws:
        layout, state = self.adapter.at(point)
        rows, family = layout.rows, layout.regression.mixture
        assert family
        eta = rows.offset + _fitted(layout, state).eta[rows.cell]
        latent, spare = np.empty((2, len(eta)))
        family.draw_latents(
            self.rng, rows.y, eta, rows.weight, state.scale[0], family.constant, latent, spare
        )
        return self.adapter.write_latent(point, latent)


class _TermStep(GibbsStep):
    def term_index(self) -> int:
        """The term that this step's variable belongs to; -1 for beta."""
        for index, variables in enumerate(self.adapter.terms):
            if self.var_names[0] in [variable.name for variable in variables]:
                return index
        return -1

    def whitened(self, layout: Layout, state: State) -> Array:
        """theta_j over its prior standard deviation, whose square cannot overflow."""
        span = layout.span(self.term_index())
        return state.coefficients[span] / prior_sd(layout, state)[span]


class CoefficientStep(_TermStep):
    """beta, or one term's theta, given all the others.

    With X its columns, W and z the latents' precisions and targets, and the prior N(m, V):
    N(S (X'W(z - the other terms) + V^-1 m), S), where S = (X'WX + V^-1)^-1.
    """

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        span, dense = layout.span(self.term_index()), layout.cells.dense
        sd, mean = prior_sd(layout, state)[span], layout.prior.mean[span]
        state.coefficients[span] = 0
        sums = _residual_sums(self, layout, state, point)
        factor = 1 / state.scale[0] if layout.scaled else 1.0
        target = factor * sd * sums.moment[span] + mean / sd
        noise = self.rng.standard_normal(len(sd))
        if span.start >= dense:
            precision = 1 + factor * sd**2 * sums.diagonal[span.start - dense : span.stop - dense]
            state.coefficients[span] = sd * (target / precision + noise / np.sqrt(precision))
            return
        precision = np.eye(len(sd)) + factor * np.outer(sd, sd) * sums.gram[span, span]
        lower = np.linalg.cholesky(precision)
        white = np.linalg.solve(lower, target) + noise
        state.coefficients[span] = sd * np.linalg.solve(lower.T, white)


class Tau2Step(_TermStep):
    """tau2 ~ InvGamma(A + J/2, B + sum_j exp(j gamma) theta_j^2 / 2)."""

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        index, white = self.term_index(), self.whitened(layout, state)
        shape, rate, _ = layout.prior.smoothness[index]
        rate += np.exp(state.smoothness[index, 0]) * (white @ white) / 2
        state.smoothness[index, 0] = np.log(rate / self.rng.standard_gamma(shape + len(white) / 2))


class GammaStep(_TermStep):
    """gamma by Metropolis-Hastings, with an Exponential(1) proposal g. The log ratio is

    (J(J+1)/4 - w0 + 1) (g - gamma) - sum_j (exp(j g) - exp(j gamma)) theta_j^2 / (2 tau2).
    """

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        index, white = self.term_index(), self.whitened(layout, state)
        place = [value.name for value in self.adapter.terms[index]].index(self.var_names[0]) - 1
        order = layout.prior.order[place - 1, layout.span(index)]
        rate = layout.prior.smoothness[index, 2]
        candidate = self.rng.standard_exponential()
        change = candidate - np.exp(state.smoothness[index, place])
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.expm1(order * change) @ white**2
            log_ratio = (order.sum() / 2 - rate + 1) * change - squares / 2
        if np.log(self.rng.random()) < log_ratio:
            state.smoothness[index, place] = np.log(candidate)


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
            squares = _residual_sums(self, layout, state, point).square[0]
            draw_variance(
                self.rng, layout.likelihood(), prior, squares, prior_sd(layout, state), state
            )


def _fitted(layout: Layout, state: State) -> Sums:
    sums = new_sums(layout.cells)
    predict_cells(layout.cells, state.coefficients, sums.eta)
    return sums


def _residual_sums(step: GibbsStep, layout: Layout, state: State, point: Draws) -> Sums:
    """The sums at the point's latents, with the residuals from `state` as the target."""
    rows, family, sums = layout.rows, layout.regression.mixture, _fitted(layout, state)
    assert family
    latent = step.adapter.read_latent(point) if family.latent_name else rows.y
    precision, target = np.empty((2, len(rows.y)))
    family.working_rows(rows.y, rows.weight, family.constant, latent, precision, target)
    residual = target - rows.offset - sums.eta[rows.cell]
    sum_rows_given(layout.cells, rows, precision, precision * residual, sums)
    sums.square[0] = precision @ residual**2
    return sums
