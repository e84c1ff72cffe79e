"""The surrogate for a loss that other variables keep changing."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from cosreg.models.basics.arrays import Array
from cosreg.models.terms.base import Indicators
from cosreg.samplers.gaussian.factor import Gaussian
from cosreg.samplers.gaussian.quadratic import convex, regress_slopes, sum_rows
from cosreg.samplers.pymc.steps.density import Density, Given
from cosreg.samplers.target.cells import plain_cells
from cosreg.samplers.target.sums import Sums, full_gram, new_sums

_NODES = ndtri((np.arange(4, 8) + 0.5) / 8)  # with their negatives, eight equal parts of a normal
_LEAST_CURVATURE = 0.02  # where it is about 1 along each ridge
_MOST_TRIALS = 12
_WORTHWHILE = 0.02  # the share of a ridge's curvature that a step must promise to remove


@dataclass(frozen=True)
class Quadratic:
    """The loss near `centre`, for the other variables' values at which it was fitted."""

    given: Given
    curvature: Sums
    """Its dense block has both triangles."""
    centre: Array
    gradient: Array
    """At the centre: smoothed, and then plain."""
    plain: Array
    probe: Array
    bend: float
    """The change in the slope along the probe."""

    def sums(self, density: Density, given: Given) -> Sums:
        """The surrogate for other values. The slope at the centre and the bend show what changed.

        It depends on no current coefficient, so moves under it stay exact.
        """
        then, dense = self.given, density.dense
        ratio = given.stretch * given.sd / (then.stretch * then.sd)
        seen = then.stretch * (then.mean + then.sd * self.centre)
        centre = (seen / given.stretch - given.mean) / given.sd
        gradient = self.gradient * ratio
        factor = 1.0
        if density.varies:
            plain, probe = density.loss(given, centre)[1], self.probe / ratio
            bend = float((density.loss(given, centre + probe)[1] - plain) @ probe)
            if 0 < bend < np.inf and 0 < self.bend < np.inf:
                factor = bend / self.bend
                gradient = plain + factor * (gradient - self.plain * ratio)
        sums = self.curvature._replace(
            gram=factor * self.curvature.gram * np.outer(ratio, ratio[:dense]),
            diagonal=factor * self.curvature.diagonal * ratio[dense:] ** 2,
        )
        return sums._replace(moment=_product(sums, centre) - gradient)


def _product(sums: Sums, c: Array) -> Array:
    gram, diagonal, dense = sums.gram, sums.diagonal, sums.gram.shape[1]
    product = gram @ c[:dense]
    product[:dense] += c[dense:] @ gram[dense:]
    product[dense:] += diagonal * c[dense:]
    return np.asarray(product)


def fit_quadratic(
    rng: np.random.Generator,
    density: Density,
    given: Given,
    design: tuple[Array, Indicators | None],
    centre: Array,
    spread: Gaussian,
    widths: Array,
) -> Quadratic:
    """X'WX, with each predictor's slope and curvature averaged over its normal under `spread`.

    `widths` are the parameters' rough sds, which are brought up to date.
    """
    cells, rows = plain_cells(*design, density.size - density.dense), np.arange(len(design[0]))
    sd = np.sqrt(spread.cell_variance(cells)[rows] if len(rows) else rows) + 1e-150
    for _ in range(20):  # a wide spread may reach beyond where the density is finite
        # Signs at random single out the diagonal, where a density couples a predictor's elements.
        shifts = np.outer(_NODES, sd) * rng.choice([-1, 1], (len(_NODES), len(sd)))
        shifts = np.concatenate([shifts, -shifts])
        slopes = np.array([density.slopes(given, centre, shift) for shift in shifts])
        if (np.abs(slopes * sd) < 1e6).all():
            break
        sd = sd / 4
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    masses = np.full(len(shifts), 1 / len(shifts))
    fit = regress_slopes(zip(masses, shifts[:, None], slopes[:, None], strict=True))
    sums = new_sums(density.dense, spread.sums.pattern)
    sum_rows(cells, rows, convex(fit.curvature)[0, 0], fit.slope[0], sums)
    sums.gram[: density.dense], gradient = full_gram(sums), sums.moment
    plain, probe = density.loss(given, centre)[1], 2 * spread.deviations(rng, ())
    if own := density.parameters:
        _add_parameters(partial(density.loss, given), centre, sums, spread, widths)
        gradient[:own] = plain[:own]
    bend = float((density.loss(given, centre + probe)[1] - plain) @ probe)
    return Quadratic(given, sums, centre, gradient, plain, probe, bend)


def _add_parameters(
    loss: Callable[[Array], tuple[float, Array]],
    centre: Array,
    sums: Sums,
    spread: Gaussian,
    widths: Array,
) -> None:
    """Make c'Gc into (c - K p)'G(c - K p) + p'Sp for the parameters p, and update their widths.

    K says how the best coefficients follow p, and S is the curvature along those ridges. This form
    is positive under every prior, as the Hessian need not be.
    """
    own, gram = len(widths), sums.gram
    axes = np.eye(own, len(centre)) * widths[:, None]
    found = [_ridge(loss, centre, sums, spread, axis, own) for axis in axes]
    ridges, changes = (np.array(part) for part in zip(*found, strict=True))
    widths[:], curvature = np.diag(ridges), np.nan_to_num(changes @ ridges.T)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    curvature = (vectors * np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T
    following = ridges / widths[:, None]
    pulls = np.array([_product(sums, ridge) for ridge in following])
    gram[:, :own], gram[:own] = -pulls.T, -pulls[:, : gram.shape[1]]
    gram[:own, :own] = following @ pulls.T + curvature / np.outer(widths, widths)


def _ridge(
    loss: Callable[[Array], tuple[float, Array]],
    centre: Array,
    sums: Sums,
    spread: Gaussian,
    ridge: Array,
    own: int,
) -> tuple[Array, Array]:
    """A step of about one sd in one parameter, and the change in the energy's gradient along it.

    Newton's steps let the coefficients follow, as far as that makes the energy flatter.
    """
    middle, sd = loss(centre)[0], spread.sd

    def along(ridge: Array) -> tuple[float, Array]:
        (high, rising), (low, falling) = loss(centre + ridge), loss(centre - ridge)
        white = ridge / sd
        rise = abs(high + low - 2 * middle + float(white @ white))
        return rise, (rising - falling) / 2 + white / sd

    rise, change = along(ridge)
    for _ in range(_MOST_TRIALS):
        if not 0.3 < rise < 3:
            ridge = ridge * np.clip((rise + 1e-9) ** -0.5, 0.25, 2)
            rise, change = along(ridge)
            continue
        pull = np.r_[np.zeros(own), change[own:]]
        step = Gaussian(spread.prior, sums._replace(moment=pull), 1, sd).mean
        if not pull @ step > _WORTHWHILE * rise or not (trial := along(ridge - step))[0] < rise:
            break
        ridge, (rise, change) = ridge - step, trial
    return ridge, change
