"""The distribution of noise that is seen only through normal errors of known variances.

It is a mixture of five normals, fitted by EM (Bovy, Hogg and Roweis 2011).
"""

from dataclasses import dataclass

import numpy as np

from cosreg.models.basics.arrays import Array

_MOST_ROWS = 20_000
_WIDEST = 30.0  # a wilder value counts as this one
_PRIOR_ROWS = 1.0  # in each component, so that none collapses


@dataclass(frozen=True)
class NoiseMixture:
    """Each array is a column, with a row for each component."""

    shares: Array
    means: Array
    variances: Array

    def below(self, values: Array, blur: Array | float = 0.0) -> Array:
        """The distribution function of the noise plus an error with the variance `blur`."""
        from scipy.special import ndtr

        scores = (values - self.means) / np.sqrt(self.variances + blur)
        return np.asarray(np.sum(self.shares * ndtr(scores), axis=0))

    def parts(self, values: Array, blur: Array | float = 0.0) -> Array:
        """What each component adds to the density."""
        total = self.variances + blur
        height = self.shares / np.sqrt(2 * np.pi * total)
        return np.asarray(height * np.exp(-((values - self.means) ** 2) / (2 * total)) + 1e-300)

    def quantiles(self, levels: Array, blur: Array | float = 0.0) -> Array:
        values, step = np.zeros_like(levels), 2 * _WIDEST
        for _ in range(24):
            values += np.where(self.below(values, blur) < levels, step, -step)
            step /= 2
        return values


def deconvolve(values: Array, blur: Array, weights: Array) -> NoiseMixture:
    """For noise with a spread near 1. `blur` is the variance of each value's error."""
    kept = np.argsort(values)[:: 1 + len(values) // _MOST_ROWS]
    values, blur, weights = np.clip(values[kept], -_WIDEST, _WIDEST), blur[kept], weights[kept]
    start = np.array(
        [[0.1, 0.38, 0.38, 0.1, 0.04], [-1.5, -0.5, 0.5, 1.5, 0], [0.4, 0.3, 0.3, 0.4, 4]]
    )
    mixture = NoiseMixture(*start[..., None])
    for _ in range(150):
        parts = mixture.parts(values, blur)
        parts *= weights / parts.sum(axis=0)
        kept_share = mixture.variances / (mixture.variances + blur)
        noise = mixture.means + kept_share * (values - mixture.means)
        counts = parts.sum(axis=1, keepdims=True) + _PRIOR_ROWS
        means = np.sum(parts * noise, axis=1, keepdims=True) / counts
        squares = np.sum(parts * ((noise - means) ** 2 + kept_share * blur), axis=1, keepdims=True)
        mixture = NoiseMixture(counts / counts.sum(), means, (squares + 0.5 * _PRIOR_ROWS) / counts)
    return mixture
