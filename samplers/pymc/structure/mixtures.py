"""Finding the likelihoods of a PyMC model that are normal, or normal given a latent in each row."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.random.basic import NormalRV

from cosreg.models.basics.arrays import Array, Draws, Tensor
from cosreg.models.families.gaussian import Gaussian
from cosreg.models.families.quantile import Quantile
from cosreg.models.families.student import Student
from cosreg.models.likelihood.mixture import NormalMixture
from cosreg.samplers.pymc.structure.factors import depends, is_log_or_plain, law, parameters, users
from cosreg.samplers.pymc.structure.identities import Trials, with_value
from cosreg.samplers.pymc.structure.values import Function


class Mixture(NamedTuple):
    family: NormalMixture
    observed: Tensor
    mu: Tensor
    scale: Tensor
    """These are the family's parameters, and free of the latents."""
    latent: Tensor | None = None

    def marginal(self, graph: pm.Model) -> Tensor:
        """The log density with the latents integrated out."""
        y = graph.rvs_to_values[self.observed]
        return self.family.log_density(y, {"eta": self.mu, "scale": self.scale})


def find_mixtures(trials: Trials) -> list[Mixture]:
    vectors = (variable for variable in trials.graph.observed_RVs if variable.ndim == 1)
    return [found for variable in vectors if (found := _mixture(trials, variable))]


def _mixture(trials: Trials, observed: Tensor) -> Mixture | None:
    graph = trials.graph
    if isinstance(observed.owner.op, pm.AsymmetricLaplace.rv_type):
        b, kappa, mu = parameters(observed)
        if (value := trials.constant(kappa)) is None or np.ptp(value):
            return None
        p = float(1 / (1 + np.float64(value.flat[0]) ** -2))
        return Mixture(Quantile(p), observed, mu, np.sqrt(p * (1 - p)) / b)
    if not isinstance(observed.owner.op, NormalRV):
        return None
    mu, sd = parameters(observed)
    normal = Mixture(Gaussian(), observed, mu, sd**2)
    for latent in graph.free_RVs:
        if (
            (recogniser := _RECOGNISERS.get(law(latent)))
            and depends(graph, [sd], [latent])
            and trials.example(latent).shape == trials.example(observed).shape
            and is_log_or_plain(graph, latent)
            and not users(graph, [latent], [observed])
            and (found := recogniser(trials, normal, latent))
        ):
            return found
    return normal


def _laplace(trials: Trials, normal: Mixture, u: Tensor) -> Mixture | None:
    """y ~ N(mu + nu u, t2 sigma u), where u is exponential with the mean sigma."""
    (scale,), y = parameters(u), trials.graph.rvs_to_values[normal.observed]
    mu = with_value(normal.mu, u, pt.zeros(y.shape, "float64"))
    nu, t2 = trials.typical((normal.mu - mu) / u), trials.typical(normal.scale / (scale * u))
    p = round(0.5 - nu / t2, 12) if t2 > 0 else np.nan
    if (
        0 < p < 1
        and trials.equal(normal.mu, mu + (1 - 2 * p) / (p * (1 - p)) * u)
        and trials.equal(normal.scale, 2 / (p * (1 - p)) * scale * u)
    ):
        return Mixture(Quantile(p), normal.observed, mu, scale, u)
    return None


def _student(trials: Trials, normal: Mixture, weight: Tensor) -> Mixture | None:
    """y ~ N(mu, sigma2 / lambda), where lambda ~ Gamma(df / 2, rate df / 2)."""
    (shape, inverse_rate), y = parameters(weight), trials.graph.rvs_to_values[normal.observed]
    scale = with_value(normal.scale, weight, pt.ones(y.shape, "float64"))
    half = trials.constant(shape)
    if (
        half is not None
        and not np.ptp(half)
        and trials.equal(shape * inverse_rate, 1.0)
        and not depends(trials.graph, [normal.mu], [weight])
        and trials.equal(normal.scale, scale / weight)
    ):
        scale = scale[0] if trials.equal(scale, scale[0]) else scale
        return Mixture(Student(2 * float(half.flat[0])), normal.observed, normal.mu, scale, weight)
    return None


_RECOGNISERS = {"exponential": _laplace, "gamma": _student}


class MixtureRows:
    """Gives `LatentStep` the rows of a mixture, whatever its parameters depend on."""

    def __init__(self, graph: pm.Model, mixture: Mixture) -> None:
        self.family, self.latent = mixture.family, graph.rvs_to_values[mixture.latent]
        self.variables, y = [self.latent], graph.rvs_to_values[mixture.observed]
        self._positive = graph.rvs_to_transforms[mixture.latent] is not None
        rows = graph.replace_rvs_by_values([y - mixture.mu, 1.0 * mixture.scale])
        self._rows = Function(graph, [], rows)

    def redraw(self, rng: np.random.Generator, point: Draws) -> Draws:
        residual, scale = self._rows(point)
        ones, family = np.ones(len(residual)), self.family
        standard: Array = residual / scale ** (1 / (family.scale.power or 1))
        latent, spare = np.empty((2, len(residual)))
        family.draw_latents(rng, standard, 0 * ones, ones, 1.0, family.constant, latent, spare)
        latent *= scale if family.scale.divides_loss else 1
        return {**point, self.latent.name: np.log(latent) if self._positive else latent}
