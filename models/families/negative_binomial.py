"""Overdispersed counts, with the mean mu = exp(eta) and the variance mu + mu^2 / alpha."""

from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.families.poisson import Poisson
from cosreg.models.likelihood.family import LARGEST_MEAN, Family, Parameters, Scale
from cosreg.models.likelihood.functions import betaln, exp, expit, log, log_betainc, softplus
from cosreg.models.likelihood.supports import LOG, Counts


class NegativeBinomial(Family):
    name = "negative_binomial"
    support = Counts(LOG)
    # Poisson data bounds alpha only from below. With a shape of 2 its posterior still has a mean,
    # which lies near the largest alpha that the data could tell from infinity.
    scale = Scale("alpha", (2.0, 0.2), "Dispersion alpha (large: Poisson)", spread=-1)

    def logp(self, y: Any, p: Any) -> Any:
        alpha, odds = p.scale, p.eta - log(p.scale)
        return y * odds - (y + alpha) * softplus(odds) - betaln(y + 1, alpha) - log(y + alpha)

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]:
        alpha, odds = p.scale, p.eta - log(p.scale)
        return log_betainc(alpha, y + 1, expit(-odds)), log_betainc(y + 1, alpha, expit(odds))

    def scipy(self, stats: Any, p: Any) -> Any:
        return stats.nbinom(p.scale, p.scale / (p.scale + LOG.inverse(p.eta)))

    def pymc(self, pm: Any, p: Any) -> Any:
        most = log(LARGEST_MEAN * pm.math.minimum(p.scale, 1))  # a small alpha has a long tail
        return pm.NegativeBinomial, {"mu": exp(pm.math.minimum(p.eta, most)), "alpha": p.scale}

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        """As a gamma mixture, which bears the means that a vague prior gives."""
        alpha = self.resolve(at).scale
        factor = rng.gamma(alpha, 1 / alpha, np.broadcast_shapes(np.shape(alpha), size))
        return Poisson().simulate(rng, {"eta": at["eta"] + np.log(factor + 1e-300)}, size)
