"""The general update as a step method, for any likelihood that PyTensor can differentiate."""

import ctypes
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array, Draws
from cosreg.models.basics.errors import InputError
from cosreg.samplers.gaussian.factor import Gaussian
from cosreg.samplers.gaussian.newton import climb
from cosreg.samplers.gaussian.prior import prior_sd
from cosreg.samplers.mcmc.chain import Chain
from cosreg.samplers.mcmc.moves.base import Move
from cosreg.samplers.mcmc.moves.group_variance import GroupVariance
from cosreg.samplers.mcmc.moves.hamiltonian import Hamiltonian
from cosreg.samplers.mcmc.moves.smoothness import Smoothness
from cosreg.samplers.mcmc.starts import dispersed_hyper
from cosreg.samplers.pymc.steps.density import Density
from cosreg.samplers.pymc.steps.point import Step
from cosreg.samplers.pymc.steps.quadratic import Quadratic, fit_quadratic
from cosreg.samplers.pymc.structure.parameters import FLAT
from cosreg.samplers.target.cells import plain_cells
from cosreg.samplers.target.layout import Arrays
from cosreg.samplers.target.problem import Likelihood, Rows
from cosreg.samplers.target.sums import Sums, new_sums

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p)
_FIRST_CLIMB = 20  # Newton steps
_TRIES = 100
_LAST_CLIMB = 32  # tuning draws, while the other variables are still far from where they belong
_ACCEPTANCE = 0.3


@dataclass(frozen=True)
class _Outside(Arrays):
    """A posterior with no rows, whose loss comes from a function."""

    function: Any

    def likelihood(self) -> Likelihood:
        return Likelihood(
            0, 0, 0.0, 0.0, False, ctypes.cast(self.function, ctypes.c_void_p).value or 0
        )


class GeneralStep(Step):
    """The smoothness, all coefficients and the likelihood's parameters, given the rest."""

    adapter: Density
    _quadratic: Quadratic

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_chain", "_started_with")}

    def rates(self) -> list[str]:
        return [str(move.statistic) for move in self._moves()]

    def _moves(self) -> list[Move]:
        moves: list[Move] = [GroupVariance()] if self.adapter.level_variance else []
        moves += [Smoothness()] if self.adapter.prior.bounds[0] < self.adapter.dense else []
        return [*moves, Hamiltonian()]

    def start(self, point: Draws, disperse: bool) -> Draws:
        density, none = self.adapter, np.zeros(0)
        density.restart(point)
        cells = plain_cells(np.zeros((0, density.dense)), count=density.size - density.dense)
        rows = Rows(none, none, none[None], none.astype(np.intp))
        arrays = _Outside(cells, rows, density.prior, _CALLBACK(self._call))
        state = arrays.new_state()
        point = self._possible(point)
        self._given, state.coefficients[:], logs = density.read(point)
        if disperse:
            logs = dispersed_hyper(self.rng, density.prior)[density.smoothness]
        state.hyper[density.smoothness] = logs
        self._chain = Chain(arrays, self.rng, state, self._moves())
        self._error: BaseException | None = None
        self._seen: list[Array] = []
        self._widths = dict.fromkeys(density.above, 0.5)
        self._sums = new_sums(density.dense, arrays.pattern)
        self._written: Draws = {}
        own = np.arange(density.parameters)
        self._sds = 0.1 * np.maximum(np.abs(state.coefficients[own]), 1 / FLAT)
        self._sums.gram[own, own] = self._sds**-2.0
        top = self._climb(_FIRST_CLIMB)
        return density.write(self._given, top, logs) if disperse else point

    def _possible(self, point: Draws) -> Draws:
        """A point nearby whose density is not zero, as that of PyMC's default start can be."""
        density, trial = self.adapter, point
        for width in np.linspace(1, 5, _TRIES):
            if density.loss(*density.read(trial)[:2])[0] < np.inf:
                return trial
            trial = point | {
                name: np.asarray(point[name] + self.rng.uniform(-width, width, point[name].shape))
                for name in self.var_names
            }
        raise InputError(
            "The model's density is zero at its start, and at all points tried nearby. "
            "See model.debug(), and give pm.sample initvals."
        )

    def advance(self, point: Draws) -> Draws:
        density, chain, state = self.adapter, self._chain, self._chain.state
        moved = any(value is not self._written.get(name) for name, value in point.items())
        if moved:  # by another step
            self._given, state.coefficients[:], logs = density.read(point)
            state.hyper[density.smoothness] = logs
        with np.errstate(all="ignore"):
            if (self.tuning and self._tune()) or moved or density.above:
                self._sums = self._quadratic.sums(density, self._given)
                for name in density.above:
                    self._move_above(name)
                chain.reshape(self._sums)
            rates = chain.advance(1, 1, self.tuning).statistics
        if self._error:
            raise self._error
        self.statistics |= {name: rate[0] for name, rate in rates.items()}
        logs = state.hyper[density.smoothness]
        self._written = density.write(self._given, state.coefficients, logs)
        return dict(self._written)

    def _call(self, coefficients: int, gradient: int) -> float:
        try:
            vector = ctypes.c_double * self.adapter.size
            c, room = map(np.frombuffer, map(vector.from_address, (coefficients, gradient)))
            loss, room[:] = self.adapter.loss(self._given, c)
        except BaseException as error:  # Ctrl-C too, which cannot pass through compiled code
            self._error, loss = error, np.inf
        return loss

    def _gaussian(self, sums: Sums) -> Gaussian:
        return Gaussian(
            self.adapter.prior, sums, 1, prior_sd(self.adapter.prior, self._chain.state)
        )

    def _tune(self) -> bool:
        """Fit the surrogate again each time that the number of draws has doubled, and say so."""
        given, c = self._given, self._chain.state.coefficients
        self._seen.append(given.stretch * (given.mean + given.sd * c))
        count = len(self._seen)
        if count < 2 or count & (count - 1):
            return False
        if count <= _LAST_CLIMB:
            c[:] = self._climb(3)
            return True
        centre = (np.mean(self._seen[count // 2 :], axis=0) / given.stretch - given.mean) / given.sd
        centre = centre if self.adapter.loss(given, centre)[0] < np.inf else c.copy()
        spread = self._gaussian(self._quadratic.sums(self.adapter, given))
        design = self.adapter.design(given, centre)
        self._quadratic = fit_quadratic(
            self.rng, self.adapter, given, design, centre, spread, self._sds
        )
        self._quadratic.gradient[: self.adapter.parameters] = 0  # its mean over the posterior
        return True

    @np.errstate(all="ignore")
    def _climb(self, steps: int) -> Array:
        """Damped Newton steps, which leave a surrogate. Gives a random point near the top."""
        density, given, start = self.adapter, self._given, self._chain.state.coefficients.copy()
        design, gaussian = density.design(given, start), self._gaussian(self._sums)

        def height(c: Array) -> float:
            return -density.loss(given, c)[0] - float(np.sum(gaussian.white(c) ** 2)) / 2

        def step_at(c: Array) -> Array:
            nonlocal gaussian
            self._quadratic = fit_quadratic(
                self.rng, density, given, design, c, gaussian, self._sds
            )
            self._sums = self._quadratic.sums(density, given)
            gaussian = self._gaussian(self._sums)
            return gaussian.mean - c

        top = climb(height, step_at, start, steps)
        near = top + gaussian.deviations(self.rng, ())
        return near if height(near) > height(top) - 5 * len(top) else top

    def _move_above(self, name: str) -> None:
        """A random walk for a variable of the prior, with the whitened coefficients held.

        NUTS may move it too, but given the coefficients, which can pin it.
        """
        density, point = self.adapter, self._given.point
        c = self._chain.state.coefficients
        step = self._widths[name] * self.rng.choice([-1, 1]) * self.rng.uniform(0.5, 1.5)
        given = density.read({**point, name: np.asarray(point[name] + step)})[0]
        old, new = map(self._gaussian, (self._sums, sums := self._quadratic.sums(density, given)))
        moved = new.colour(old.whiten(c))
        ratio = density.loss(self._given, c)[0] - density.loss(given, moved)[0]
        squares = np.sum(old.white(c) ** 2 - new.white(moved) ** 2)
        ratio += (squares + old.log_determinant - new.log_determinant) / 2
        accepted = bool(np.log(self.rng.random()) < ratio)
        if accepted:
            self._given, self._sums, c[:] = given, sums, moved
        if self.tuning:
            gain = 2 / np.sqrt(len(self._seen) + 4)
            self._widths[name] *= np.exp(gain * (accepted - _ACCEPTANCE))
