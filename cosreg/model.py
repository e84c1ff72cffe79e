"""`Model`: checked input, and the one posterior that it fixes."""

import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosreg.diagnostics.problems.checks import warn_of_problems
from cosreg.exact import ExactFit
from cosreg.fit import Fit
from cosreg.models.basics.errors import InputError, suggestion
from cosreg.models.columns.frames import is_dask
from cosreg.models.priors.given import NormalGamma, Priors
from cosreg.printing.report import describe_model
from cosreg.samplers.methods.dispatch import sample_posteriors
from cosreg.samplers.partitioned.survey import survey
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.runtime.progress import progress_bar
from cosreg.samplers.runtime.sample import Run
from cosreg.samplers.specification import Specification, specify
from cosreg.storage.additions import Groups

PER_ROW = "weights precisions trials censored upper cluster serial sampling_weights event entry"


class Model:
    """A regression of one column on others, with smooth terms.

    Parameters
    ----------
    formula
        Such as ``"y ~ s(x) + z + (1 | group)"``: linear terms and factors, smooths ``s(x)``,
        surfaces ``s(x, z)``, random effects as in lme4, and ``offset(...)``. For a series,
        ``ar(t)``, ``lag(x, k, time=t)`` and ``s(x, lags=k, time=t)``; for a map, ``areal(g)``.
    data
        A pandas or polars DataFrame, or a dict of arrays. A Dask DataFrame is fitted where its
        partitions are, by the current client or else by Dask's local scheduler.
    family
        ``"quantile"``; for a mean or centre ``"gaussian"`` or ``"student"``; for skewed noise
        ``"shash"``; for a probability ``"probit"`` or ``"logit"``; for a count ``"poisson"`` or
        ``"negative_binomial"``; for an amount ``"gamma"`` or ``"tweedie"``; for a duration
        ``"cox"`` or ``"weibull"``; for a share ``"beta"``; for ordered levels ``"ordinal"``; for
        unordered classes ``"multinomial"``.
    quantile, scale
        For the quantile family: the level, and the asymmetric Laplace's scale. That is
        ``"calibrated"`` so that bands cover, ``"estimated"``, or a number.
    df
        For the student family: the degrees of freedom.
    priors
        A `Priors` or a `NormalGamma`, in the data's units. The defaults follow the data's scale.
    weights
        A column's name or an array: how many identical observations each row stands for.
    sampling_weights
        A column's name or an array of a survey's weights, on any scale. The estimate is the
        population's, and the bands are design-based, with `cluster` as the sampling unit.
    missing
        ``"raise"``, or ``"drop"`` to leave out, with a warning, the rows that are incomplete or
        in which a function such as ``log(x)`` is not finite.
    precisions
        For gaussian and student: a column's name or an array. Row i has the variance
        sigma2 / precision_i, and still counts as one row.
    trials
        For logit, probit and beta: a column's name or an array. The response counts successes.
    spread, skew, zero
        Right-hand sides, such as ``"s(age) + sex"``: for the log of the noise's width or of the
        dispersion; for its skew (shash); and for the log odds of an extra zero among counts, or of
        any zero among amounts or shares.
    hurdle
        For counts: `zero` is then for any zero, and the family describes the counts above 0.
    one
        For beta: a right-hand side for the log odds of a one, among the rows that are not zero.
    censored, upper
        Columns' names or arrays. `censored` holds ``"left"``, ``"none"``, ``"right"`` or
        ``"interval"``. In a censored row the response holds the limit, or the interval's lower
        end; `upper` holds its other end. An end that is blank or infinite is open.
    event
        A column's name or an array: true or 1 where the event was seen, and false or 0 where the
        response is right-censored.
    entry
        A column's name or an array: the time from which each row was at risk, in the units of the
        response's column. The row is in the table only because its response exceeds that.
    cluster, serial
        A column whose equal values mark rows that depend on each other; a column that puts the
        rows of a series in order. The bands then allow for the dependence, and a smooth does not
        follow it. Give both for a panel.
    select
        Lets each smooth, its line and each linear term shrink to nothing. `Fit.terms` then says
        which of them matter.
    neighbours
        For ``areal(g)``: a dict of lists, a table of pairs, or a libpysal or networkx graph, whose
        labels are the values of g.
    interactions
        Searches the pairs of the formula's smooths, lines and factors, and adds to it those that
        the data support. The printed model and fit give the whole formula.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str = "quantile",
        quantile: float = 0.5,
        scale: str | float = "calibrated",
        df: float = 4,
        priors: Priors | NormalGamma | None = None,
        weights: str | ArrayLike | None = None,
        missing: str = "raise",
        precisions: str | ArrayLike | None = None,
        trials: str | ArrayLike | None = None,
        spread: str | None = None,
        skew: str | None = None,
        censored: str | ArrayLike | None = None,
        cluster: str | ArrayLike | None = None,
        serial: str | ArrayLike | None = None,
        select: bool = False,
        zero: str | None = None,
        upper: str | ArrayLike | None = None,
        sampling_weights: str | ArrayLike | None = None,
        event: str | ArrayLike | None = None,
        neighbours: Any = None,
        interactions: bool = False,
        entry: str | ArrayLike | None = None,
        hurdle: bool = False,
        one: str | None = None,
    ) -> None:
        given = locals()
        options = {name: given[name] for name in MODEL_OPTIONS if name != "missing"}
        per_row = {name: options.pop(name) for name in PER_ROW.split()}
        read = survey if is_dask(data) else specify
        self._specification = read(formula, data, options, per_row, missing)

    def __specification__(self) -> Specification:
        return self._specification

    def __repr__(self) -> str:
        return describe_model(self._specification)

    def to_pymc(self, latent: bool = False, *, deterministic: bool = False) -> Any:
        """The `pm.Model` that defines this model; with `latent`, as a mixture over latents.

        With `deterministic`, the predictor is recorded as the variable `eta`.
        `cosreg.models.set_data` points the graph without latents at a new table.
        """
        from cosreg.models.graphs.graph import build_graph
        from cosreg.models.graphs.outcomes import Outcomes

        specification = self._specification
        specification.require_independence("PyMC graph", "Leave that option out.")
        regression = specification.regression
        design, frame, named = specification.design, specification.frame, specification.row_columns
        # A calibrated scale differs by row, and new rows take a typical one.
        scale = 1 if specification.scale == "estimated" else float(np.median(regression.row_scale))
        outcomes = Outcomes(regression, design, frame, named, scale, specification.censoring_sign)
        return build_graph(
            regression, latent=latent, deterministic=deterministic, outcomes=outcomes
        )

    def fit(
        self,
        method: str = "auto",
        *,
        draws: int = 1000,
        tune: int = 500,
        chains: int = 4,
        cores: int | None = None,
        seed: int | None = None,
        progressbar: bool = True,
        target_accept: float | None = None,
    ) -> Fit:
        """Draw from the posterior, and warn if the result cannot be trusted.

        `method` is "gibbs", "latent", "steps", "textbook", "nuts", "vb", "meanfield" or "exact".
        "auto" takes "gibbs" if it can, which chooses its moves; "latent" is the Gibbs sweep alone.
        `draws` and `tune` count per chain. The draws depend on `seed` and not on `cores`.
        Chains that mix well after 200 tuning draws stop there, unless `tune` is above 500.
        `target_accept` is for "nuts" only. Raise it from 0.95 if there are divergences.
        """
        run = Run(draws, tune, chains, cores, seed, progressbar, target_accept)
        with progress_bar(progressbar, "Starting") as bar:
            (posterior,) = sample_posteriors([self._specification], method, run)
            bar.restart("Checking")
            warn_of_problems(posterior)
        return as_fit(posterior, self)


def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


MODEL_OPTIONS, FIT_OPTIONS = _defaults(Model), _defaults(Model.fit)


def check_names(owner: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in set(names).difference(known):
        raise InputError(f"{owner} has no option {name!r}. {suggestion(name, sorted(known))}")


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of `Model`, and those of `Model.fit`."""
    return (
        {name: value for name, value in options.items() if name in MODEL_OPTIONS},
        {name: value for name, value in options.items() if name in FIT_OPTIONS},
    )


def as_fit(posterior: Posterior, model: Model | None = None, added: Groups | None = None) -> Fit:
    if model is None:
        model = Model.__new__(Model)  # its input has been checked already
        model._specification = posterior.specification  # noqa: SLF001
    return (ExactFit if posterior.method == "exact" else Fit)(model, posterior, added)
