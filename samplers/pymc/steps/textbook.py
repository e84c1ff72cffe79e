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
from cosreg.samplers.pymc.steps.point import Adapter, GibbsStep, Step
from cosreg.samplers.pymc.structure.mixtures import MixtureRows
from cosreg.samplers.target.layout import Layout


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

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        span, dense = layout.span(self.place[0]), layout.cells.dense
        mean, sd = (part[span] for part in self.adapter.prior(point, state))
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
        index, white = self.place[0], self.whitened(layout, state, point)
        shape, rate, _ = layout.prior.smoothness[index]
        rate += np.exp(state.smoothness[index, 0]) * (white @ white) / 2
        state.smoothness[index, 0] = np.log(rate / self.rng.standard_gamma(shape + len(white) / 2))


class GammaStep(_TermStep):
    """gamma by Metropolis-Hastings, with an Exponential(1) proposal g. The log ratio is

    (J(J+1)/4 - w0 + 1) (g - gamma) - sum_j (exp(j g) - exp(j gamma)) theta_j^2 / (2 tau2).
    """

    def rates(self) -> list[str]:
        return [f"{self._graph.values_to_rvs[self.vars[0]].name}_acceptance"]

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        (index, place), white = self.place, self.whitened(layout, state, point)
        order = layout.prior.order[place - 1, layout.span(index)]
        rate = layout.prior.smoothness[index, 2]
        candidate = self.rng.standard_exponential()
        change = candidate - np.exp(state.smoothness[index, place])
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.expm1(order * change) @ white**2
            log_ratio = (order.sum() / 2 - rate + 1) * change - squares / 2
        accepted = np.log(self.rng.random()) < log_ratio
        self.statistics[self.rates()[0]] = float(accepted)
        if accepted:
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
            sd = self.adapter.prior(point, state)[1]
            draw_variance(self.rng, layout.likelihood(), prior, squares, sd, state)


def _residual_sums(step: GibbsStep, layout: Layout, state: State, point: Draws) -> Sums:
    """The sums at the point's latents, with the residuals from `state` as the target."""
    rows, family, sums = layout.rows, layout.regression.mixture, new_sums(layout.cells)
    assert family
    predict_cells(layout.cells, state.coefficients, sums.eta)
    latent = step.adapter.latents(step.rng, point) if family.latent_name else rows.y
    precision, target = np.empty((2, len(rows.y)))
    family.working_rows(rows.y, rows.weight, family.constant, latent, precision, target)
    residual = target - rows.offset - sums.eta[rows.cell]
    sum_rows_given(layout.cells, rows, precision, precision * residual, sums)
    sums.square[0] = precision @ residual**2
    return sums
