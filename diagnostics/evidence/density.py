"""A PyMC model as one function on the real line, with its draws mapped there."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph.replace import clone_replace

from cosreg.diagnostics.evidence.normalisation import improper
from cosreg.models.basics.arrays import Array, Draws
from cosreg.models.basics.errors import InputError, listing
from cosreg.samplers.pymc.compatibility import dataset

_FOREIGN = "The draws are not of this model"


class ModelDensity:
    """The log density with all its constants and Jacobians, compiled once."""

    def __init__(self, graph: pm.Model) -> None:
        if discrete := [rv.name for rv in graph.free_RVs if not rv.dtype.startswith("float")]:
            raise InputError(
                f"The evidence needs continuous free variables, but {listing(discrete)} is "
                "discrete. Sum it out of the model first."
            )
        if not graph.free_RVs:
            raise InputError("The model has no free variables; its logp() is its evidence.")
        self.graph = graph
        given = {rv.name: graph.rvs_to_values[rv] for rv in graph.observed_RVs}
        self.observed = {k: np.asarray(v.eval(mode="FAST_COMPILE")) for k, v in given.items()}
        shapes = graph.eval_rv_shapes()
        self._shapes = {rv.name: tuple(map(int, shapes[rv.name])) for rv in graph.free_RVs}
        point = {value.name: np.zeros(shapes[value.name]) for value in graph.value_vars}
        logs = [graph.logp(), graph.datalogp]
        outputs, flat = join_nonshared_inputs(point, logs, graph.value_vars)
        self._evaluate = compile_function([flat], pt.stack(outputs), on_unused_input="ignore")
        self._evaluate.trust_input, self._dtype = True, flat.dtype
        self._forward = _compile_forward(graph)
        transforms = [graph.rvs_to_transforms[rv] for rv in graph.free_RVs]
        circular = [isinstance(transform, CircularTransform) for transform in transforms]
        self._angles = np.repeat(circular, [values.size for values in point.values()])
        self._middle = np.zeros(self._angles.sum())

    def __call__(self, points: Array, *, likelihood_only: bool = False) -> Array:
        """The values at a batch of points; minus infinity where there is none."""
        rows = np.ascontiguousarray(points.reshape(-1, points.shape[-1]), dtype=self._dtype)
        values = np.full(len(rows), -np.inf)
        # An angle's density repeats for ever, so only one turn of it counts.
        within = (np.abs(rows[:, self._angles] - self._middle) <= np.pi).all(axis=1)
        with np.errstate(all="ignore"):
            for index in np.flatnonzero(np.isfinite(rows).all(axis=1) & (within | likelihood_only)):
                values[index] = self._evaluate(rows[index])[int(likelihood_only)]
        return np.where(values < np.inf, values, -np.inf).reshape(points.shape[:-1])

    def posterior_points(self, idata: Any) -> Array:
        """The draws by chain, draw and coordinate, after checking that they are of this model."""
        if not hasattr(idata, "posterior"):
            raise InputError("idata has no posterior group; pass what pm.sample returned.")
        posterior, draws = dataset(idata, "posterior"), {}
        for name, shape in self._shapes.items():
            if name not in posterior:
                raise InputError(f"{_FOREIGN}: they have no variable {name!r}.")
            values = posterior[name].transpose("chain", "draw", ...).to_numpy()
            if values.shape[2:] != shape:
                raise InputError(
                    f"{_FOREIGN}: {name!r} has the shape {values.shape[2:]} "
                    f"in the draws and {shape} in the model."
                )
            draws[name] = values.reshape(-1, *shape)
        recorded = dataset(idata, "observed_data") if hasattr(idata, "observed_data") else {}
        for name, values in self.observed.items():
            if name in recorded and not np.array_equal(np.ravel(recorded[name]), values.ravel()):
                raise InputError(f"{_FOREIGN}: its data {name!r} differs.")
        points = self._unconstrain(draws)
        turns = np.exp(1j * points[:, self._angles])
        self._middle = np.angle(turns.sum(axis=0))
        points[:, self._angles] = self._middle + np.angle(turns * np.exp(-1j * self._middle))
        return points.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)

    def prior_points(self, rng: np.random.Generator, count: int) -> Array:
        if flat := [name for name in improper(self.graph) if name in self._shapes]:
            raise InputError(f"The naive method draws from the prior, but {listing(flat)} is flat.")
        values = pm.draw(self.graph.free_RVs, count, random_seed=rng)
        return self._unconstrain(dict(zip(self._shapes, values, strict=True)))

    def _unconstrain(self, draws: Draws) -> Array:
        typed = [draws[rv.name].astype(rv.dtype) for rv in self.graph.free_RVs]
        with np.errstate(all="ignore"):
            return np.array(list(map(self._forward, *typed)), dtype=float)


def _compile_forward(graph: pm.Model) -> Any:
    """From the variables to one vector of their transformed values.

    A transform may depend on other variables, as an interval does on its bounds.
    """
    inputs = {rv: rv.type() for rv in graph.free_RVs}
    pieces = []
    for rv, given in inputs.items():
        transform = graph.rvs_to_transforms[rv]
        pieces.append((transform.forward(given, *rv.owner.inputs) if transform else given).ravel())
    vector = clone_replace(pt.concatenate(pieces), inputs)
    return pytensor.function(list(inputs.values()), vector, on_unused_input="ignore")
