"""The rota: which property a seed is tried for, and at which size.

A scene fixes only what its property or its route needs. Seeds take the scenes in turn, so that
a rare one comes regularly.
"""

from dataclasses import replace

import numpy as np

from referee import properties as p
from referee.options import CONJUGATE, model_options
from referee.simulation import DRIFT, FLAWS, Scene

NONE, ONE = (0,), (0, 1)
BARE = {"more_terms": NONE, "more_options": NONE}
LEAN = {"more_terms": NONE, "more_options": ONE}
QUANTILE, GAUSSIAN = ("quantile",), ("gaussian",)
DEPENDENT = "cluster", "serial", "sampling_weights"
NOT_VB = "shape", "adaptive"
GROUPED = "groups", "small groups", "slopes", "group curves", "crossed", "finely crossed", "nested"
MARKS = "censored", "upper", "event", "entry"
LAGGED = "lag", "distributed lag"
NOT_DASK = (*DEPENDENT, *NOT_VB, *GROUPED[1:], "sites", "ar", "ar by", *LAGGED)
# Both sides of 500 rows are among every scene's usual sizes.
AROUND_3000, WIDE = (2999, 3000, 4500), ("smooth",) * 7
# An effect can be seen to vanish only where it is plain, so these take families that show one.
SELECTING = BARE | {
    "rows": (300,),
    "families": ("gaussian", "gamma", "student"),
    "terms": ("smooth", "idle smooth"),
    "sizes": (0.4, 0.6),
}
FAINTER = {"families": GAUSSIAN, "sizes": (0.3, 0.45), "flaws": ()}
OUTER = {"quantile": 0.98, "scale": "estimated"}
HIDING = BARE | {"rows": (2000,), "families": ("gaussian", "weibull"), "sizes": (0.5, 0.8)}
DRIFTING = BARE | {
    "rows": (1500,),
    "families": ("poisson",),
    "terms": ("seasonal",),
    "sizes": (0.2, 0.3),
    "flaws": (DRIFT,),
}
VB = p.by_method("vb", p.APPROXIMATE)


def _unneeded(variant, **fixed) -> Scene:
    usual = {"terms": ("smooth",), "more_terms": ONE, "more_options": ONE, "flaws": ()}
    spare = "interactions", "select", "spread", "zero", "hurdle", *DEPENDENT
    return Scene(p.unneeded(variant), variant=variant, without=spare, **usual | fixed)


def _adaptive(case):
    return replace(
        case, terms=[term.replace("s(x1)", "s(x1, adaptive=True)") for term in case.terms]
    )


def _dependence(*options: str, **fixed) -> Scene:
    return Scene(p.dependence, options=options, **{"terms": ("smooth",)} | LEAN | fixed)


def _method(name: str, tolerance=p.SAME, **fixed) -> Scene:
    usual = {"rows": (200,), "families": ("quantile", "gaussian", "student", "probit")}
    return Scene(p.by_method(name, tolerance), without=("trials",), **usual | BARE | fixed)


def by_pymc(hearing, first):
    """Each compiles a graph, which is dear, so they share one place in the rota."""
    method = ("nuts", "steps", "textbook")[first.case.seed // len(ROTA) % 3]
    return p.by_method(method)(hearing, first)


# With how often each comes in one turn of the rota.
PROPERTIES = [
    (4, Scene(p.check_loss, (1200, 3000), QUANTILE, flaws=FLAWS, **BARE)),
    (2, Scene(p.check_loss, (500, 3000), QUANTILE, ("line",), **BARE)),
    (3, _dependence("cluster", more_terms=ONE)),
    (2, _dependence("serial", more_terms=ONE)),
    (3, _dependence("cluster", "select", **SELECTING | FAINTER)),
    (1, _dependence("serial", "select")),
    (3, _dependence("cluster", "censored", "spread", **HIDING)),
    (4, _dependence("serial", **DRIFTING)),
    (1, _dependence("cluster", terms=("shape",), **BARE)),
    (1, _dependence("cluster", terms=("trend",), rows=(500, 1200))),
    (1, _dependence("serial", terms=("trend",), rows=(500, 1200))),
    (2, Scene(p.among_levels, (200, 400), QUANTILE, ("smooth",), **LEAN)),
    (1, Scene(p.among_levels, (200,), QUANTILE, ("shape",), **BARE)),
    (2, Scene(p.many_levels, (300, 1200), QUANTILE, more_terms=ONE, more_options=ONE,
              without=MARKS)),
    (2, Scene(p.search, (2000,), ("quantile", "gaussian", "gamma", "poisson"), ("smooth",),
              ("interactions",), flaws=FLAWS[:1], **LEAN)),
    (2, _unneeded(lambda case: case.but(interactions=True))),
    (2, _unneeded(lambda case: case.but(select=True))),
    (2, _unneeded(lambda case: case.but(spread="u"))),
    (2, _unneeded(lambda case: case.but(zero="1"))),
    (2, _unneeded(lambda case: case.but(cluster="unit"))),
    (2, _unneeded(lambda case: case.but(serial="t"))),
    (1, _unneeded(_adaptive)),
    (5, Scene(p.repeated_rows, (200, 300, 499), options=("weights",))),
    (3, Scene(p.single_trials, (200,), ("logit", "probit"), options=("trials",),
              without=(*MARKS, "zero", "hurdle", *DEPENDENT))),
    (5, Scene(p.row_order)),
    (5, Scene(p.units, without=("priors", "offset", "periodic", "bounds"))),
    (2, Scene(p.nested_labels, terms=("sites",), more_terms=ONE)),
    (2, Scene(p.as_polars)),
    (3, Scene(p.as_dask, (1200, 3000), more_terms=ONE, without=NOT_DASK)),
    (6, Scene(VB, without=NOT_VB)),
    (3, Scene(VB, options=("select",), **SELECTING)),
    (1, Scene(VB, terms=("smooth",), options=("cluster",), **LEAN)),
    (2, Scene(p.event_as_censored, options=("event",), more_terms=ONE)),
    (3, Scene(p.weights_scale, (500, 1200), options=("sampling_weights",), more_terms=ONE)),
    *((1, Scene(terms=(name,), more_terms=ONE)) for name in ("ar", "ar by", "areal", *LAGGED)),
    (1, Scene(p.row_order, terms=("ar", "lag"), **LEAN)),
    (1, Scene(VB, terms=("areal",), **LEAN)),
    (2, Scene(p.class_order, families=("multinomial",), more_terms=ONE)),
    (2, Scene(p.split_rows, (500, 1200), ("cox", "weibull"), ("smooth",), ("event",), **BARE)),
    (2, Scene(None, (500, 1200), QUANTILE, options=("event",), more_terms=ONE)),
    (9, Scene()),
]  # fmt: skip
SIZES = [
    (2, Scene(None, (60, 100), ("quantile", "gaussian", "gamma"), ("smooth",), **BARE)),
    (4, Scene(None, AROUND_3000, more_terms=(1,), without=GROUPED[1:])),
    (2, Scene(None, (2999, 3000, 4500, 4500), terms=("shape",), **BARE)),
    (2, Scene(VB, AROUND_3000, terms=("smooth",), **LEAN)),
    (1, Scene(None, (20_000, 21_000, 21_000), terms=("smooth",), without=DEPENDENT, **LEAN)),
    (1, Scene(p.as_dask, (51_000,), terms=("line",), without=NOT_DASK, **BARE)),
    # Blocks begin at 130 coefficients, and those of vb at 260, or at 300 crossed levels.
    (1, Scene(None, (600,), terms=WIDE[:3], **BARE)),
    (1, Scene(VB, (600, 1200), GAUSSIAN, WIDE, **BARE)),
    (1, Scene(None, (600,), terms=WIDE, **BARE)),
    (1, Scene(VB, (2400,), ("gaussian", "poisson"), ("finely crossed",), **BARE)),
    # A quantile borrows in small groups, and a stand-in fails in them.
    (2, Scene(None, (300, 1200), QUANTILE, ("small groups",), **LEAN)),
    (1, Scene(None, (500, 1200), ("logit", "poisson", "gamma"), ("groups",), **BARE)),
    # Selection moves the chains away from their stand-in. Paths that meet many kinks gain latents.
    (1, Scene(None, (500,), ("logit",), ("smooth",), ("select",), without=("trials",), **BARE)),
    (2, Scene(None, (600,), QUANTILE, ("small groups",), values=OUTER, flaws=FLAWS[:1], **BARE)),
    (1, _method("exact", families=GAUSSIAN, values={"priors": CONJUGATE})),
    (
        1,
        _method(
            "latent", families=("quantile", "student", "probit"), terms=("smooth",), rows=(1200,)
        ),
    ),
    (1, _method("meanfield", (0.5, (0.2, 1.1)))),
    (1, replace(_method("nuts"), check=by_pymc)),
]


def _rota() -> list[Scene]:
    scenes = [scene for count, scene in PROPERTIES + SIZES for _ in range(count)]
    return [scenes[index] for index in np.random.default_rng(0).permutation(len(scenes))]


ROTA = _rota()


def scene_of(seed: int) -> Scene:
    """A scene for an option that `Model` lacks is left open, so that other seeds keep theirs."""
    scene = ROTA[seed % len(ROTA)]
    return scene if set(scene.options) <= set(model_options()) else Scene()
