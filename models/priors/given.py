"""Priors as users give them, the defaults, and the one place where both meet the data's units."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, check_positive, listing
from cosreg.models.basics.matrices import unit_triangle

# The defaults hold for a response and predictors that have been standardised.
DEFAULT_TAU2 = (1.0, 0.1)
DEFAULT_GAMMA_RATE = 2.0
SELECTED_TAU2 = (0.25, 1e-6)
"""Of a term that may shrink to nothing: most of its mass is near zero, and its tail is heavy."""


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors in the data's own units. A field that is left out keeps its default.

    beta ~ N(beta_mean, beta_cov), where `beta_cov` is a number, a diagonal or a matrix.
    For each smooth, tau2 ~ InvGamma(*tau2) and gamma ~ Exponential(rate gamma_rate).
    The family's scale parameter is InvGamma(*sigma). Each pair is a shape and a rate.
    """

    beta_mean: ArrayLike | None = None
    beta_cov: ArrayLike | None = None
    tau2: tuple[float, float] | None = None
    gamma_rate: float | None = None
    sigma: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name in ("tau2", "sigma"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_shape_and_rate(name, getattr(self, name)))
        if self.gamma_rate is not None:
            object.__setattr__(self, "gamma_rate", check_positive("gamma_rate", self.gamma_rate))


@dataclass(frozen=True)
class NormalGamma:
    """The conjugate prior of the linear model, for the gaussian and student families.

        beta | sigma2 ~ N(mean, sigma2 precision^-1),    1 / sigma2 ~ Gamma(d / 2, rate eta / 2)

    `precision` is a number, a diagonal or a matrix.
    """

    mean: ArrayLike
    precision: ArrayLike
    d: float
    eta: float

    def __post_init__(self) -> None:
        for name in ("d", "eta"):
            object.__setattr__(self, name, check_positive(name, getattr(self, name)))


def check_shape_and_rate(option: str, pair: object) -> tuple[float, float]:
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise InputError(f"{option} must be a pair (shape, rate); got {pair!r}.")
    return check_positive(f"{option}'s shape", pair[0]), check_positive(f"{option}'s rate", pair[1])


@dataclass(frozen=True)
class Selected:
    """A linear term whose standardised coefficients are N(0, tau2), with a tau2 of its own."""

    name: str
    columns: tuple[int, ...]

    @property
    def tau2_name(self) -> str:
        return f"tau2_{self.name}"


@dataclass(frozen=True)
class StandardisedBeta:
    """beta = shift + root b, with b ~ N(mean, I), or N(mean, scale I) if `scaled`.

    Samplers work on b. The shift carries the response's level and the root carries the columns'
    units, so neither reaches a matrix that is factored.
    """

    shift: Array
    root: Array
    mean: Array
    scaled: bool = False
    selected: tuple[Selected, ...] = ()

    def to_beta(self, b: Array) -> Array:
        return self.shift + b @ self.root.T

    def inverse_root(self) -> Array:
        # Rows are balanced first: they are in the units of different columns.
        size = np.abs(self.root).max(axis=1, initial=0)
        return np.asarray(np.linalg.inv(self.root / size[:, None]) / size)


def beta_prior(
    linear: Array,
    labels: list[str],
    weights: Array,
    given: Priors | NormalGamma,
    *,
    centre: float,
    sd: float,
    scaled: bool,
) -> StandardisedBeta:
    """The prior of beta. By default the fit is `centre` and a standardised coefficient has `sd`."""
    standardiser, constant = _standardiser(linear, weights)
    shift, root = centre * constant, None
    mean: ArrayLike | None
    if isinstance(given, NormalGamma):
        option, mean = "mean", given.mean
        root = np.linalg.inv(_cholesky("precision", given.precision, labels)).T
    else:
        option, mean = "beta_mean", given.beta_mean
        if given.beta_cov is not None:
            root = _cholesky("beta_cov", given.beta_cov, labels)
    if root is None:
        root = standardiser * (sd if constant.any() else max(sd, 10 * abs(centre)))
    elif labels:
        # The same covariance, with a root that is triangular for the standardised columns.
        root = root @ np.linalg.qr(np.linalg.solve(standardiser, root).T)[0]
    prior = StandardisedBeta(shift, root, np.zeros(len(labels)), scaled)
    if mean is None:
        return prior
    vector = _finite(option, mean)
    if vector.shape not in ((), (len(labels),)):
        raise InputError(f"{option} needs one number, or one for each of {listing(labels, 20)}.")
    return StandardisedBeta(shift, root, prior.inverse_root() @ (vector - shift), scaled)


def selecting(
    prior: StandardisedBeta, linear: Array, weights: Array, terms: dict[str, list[int]], unit: float
) -> StandardisedBeta:
    """The default prior, with each of these terms' columns standardised apart from the others."""
    constant, root, selected = _constant_combination(linear), prior.root.copy(), []
    anchor = int(np.argmax(np.abs(constant))) if constant.any() else -1
    for name, columns in terms.items():
        if own := tuple(j for j in columns if j != anchor):
            selected.append(Selected(f"linear_{name}".replace("/", "|"), own))
        for j in own:
            centre = np.average(linear[:, j], weights=weights) * constant.any()
            sd = np.sqrt(np.average((linear[:, j] - centre) ** 2, weights=weights))
            root[:, j] = (np.eye(len(root))[j] - centre * constant) * unit / sd
    return replace(prior, root=root, selected=tuple(selected))


def _cholesky(option: str, value: ArrayLike, labels: list[str]) -> Array:
    """The lower factor of a matrix that is given as a number, a diagonal or in full."""
    size = len(labels)
    matrix = _finite(option, value)
    if matrix.shape in ((), (size,)):
        matrix = np.eye(size) * matrix
    if matrix.shape != (size, size):
        raise InputError(
            f"{option} must be a number, {size} numbers or a {size} by {size} matrix, "
            f"for {listing(labels, 20)}; got shape {matrix.shape}."
        )
    sizes = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    try:
        if (np.abs(matrix - matrix.T) <= 1e-8 * sizes).all():
            return np.asarray(np.linalg.cholesky(matrix), dtype=float)
    except np.linalg.LinAlgError:
        pass
    raise InputError(f"{option} must be symmetric and positive definite.")


def _finite(option: str, value: ArrayLike) -> Array:
    try:
        return np.asarray_chkfinite(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{option} must hold finite numbers; got {value!r}.") from error


def _standardiser(linear: Array, weights: Array) -> tuple[Array, Array]:
    """A such that W A is centred, robustly scaled and uncorrelated; and a with W a = 1, or 0.

    Undoing the correlation keeps the prior vague for columns such as year and year squared,
    whose coefficients are large and cancel.
    """
    size = linear.shape[1]
    constant = _constant_combination(linear)
    anchor = int(np.argmax(np.abs(constant))) if constant.any() else -1
    others = [index for index in range(size) if index != anchor]
    standardiser = np.zeros((size, size))
    if constant.any():
        standardiser[:, anchor] = constant
    if not others:
        return standardiser, constant
    columns = linear[:, others]
    if constant.any():
        centres = np.array([robust.median(column, weights) for column in columns.T])
        spreads = np.array([robust.spread(column, weights) for column in columns.T])
        columns = columns - np.average(columns, axis=0, weights=weights)
    else:
        centres = np.zeros(len(others))
        spreads = np.sqrt(np.average(columns**2, axis=0, weights=weights))
    triangle, _ = unit_triangle(columns * np.sqrt(weights)[:, None])
    _, singular, rotation = np.linalg.svd(triangle)
    centred = np.eye(size)[:, others] - np.outer(constant, centres)
    standardiser[:, others] = (centred / spreads) @ (rotation.T / singular) @ rotation
    return standardiser, constant


def _constant_combination(linear: Array) -> Array:
    """The intercept's column, or a factor's full set of indicators, as a vector of 0s and 1s."""
    indicators = np.flatnonzero(((linear == 0) | (linear == 1)).all(axis=0))
    combination = np.zeros(linear.shape[1])
    if len(indicators):
        columns = linear[:, indicators]
        solution = np.linalg.lstsq(columns.T @ columns, columns.sum(axis=0))[0]
        combination[indicators] = np.round(solution) + 0.0
    return combination if (linear @ combination == 1).all() else 0 * combination
