"""What a file may hold, by tag. The tags and keys are the format; classes may change freely.

To rename a class, change it here. To rename a field, write its key as "key:field". A new key needs
a default in its class. Any other change needs a migration.
"""

from dataclasses import fields
from typing import Any

from cosreg.models.basics.errors import InputError
from cosreg.models.columns.clock import Clock
from cosreg.models.columns.table import Column
from cosreg.models.data.neighbours import Neighbours
from cosreg.models.dependence import Dependence
from cosreg.models.likelihood.family import FAMILIES, Family
from cosreg.models.likelihood.ones import WithOnes
from cosreg.models.likelihood.zeros import WithZeros
from cosreg.models.predictor import Predictor
from cosreg.models.priors.given import NormalGamma, Priors, Selected, StandardisedBeta
from cosreg.models.terms.areal import Areal
from cosreg.models.terms.autoregression import Autoregression
from cosreg.models.terms.contrasts import Contrasts
from cosreg.models.terms.distributed_lag import DistributedLag
from cosreg.models.terms.group import Group
from cosreg.models.terms.local import Local
from cosreg.models.terms.periodic import Periodic
from cosreg.models.terms.shaped import Shaped
from cosreg.models.terms.slopes import Slope, Wave
from cosreg.models.terms.smooth import By, Smooth
from cosreg.models.terms.surface import Surface
from cosreg.models.terms.turning import Turning
from cosreg.models.terms.warp import Warp

_TERM = "name label input tau2 gamma_rate scaled line shared"
_SMOOTH = f"{_TERM} size bounds warp by dated zone margin stretch"
_TAGS: dict[str, tuple[type, str]] = {
    "column": (Column, "name kind levels zone ordered logical"),
    "priors": (Priors, "beta_mean beta_cov tau2 gamma_rate sigma"),
    "normal-gamma": (NormalGamma, "mean precision d eta"),
    "beta": (StandardisedBeta, "shift root mean scaled selected"),
    "selected": (Selected, "name columns"),
    "predictor": (Predictor, "labels terms parameter first offsets title"),
    "smooth": (Smooth, _SMOOTH),
    "periodic": (Periodic, _SMOOTH),
    "local": (Local, f"{_TERM} smooth cuts grids"),
    "shaped": (Shaped, f"{_SMOOTH} shape middle"),
    "turning": (Turning, f"{_SMOOTH} shape middle lean_sd psi_range"),
    "group": (Group, f"{_TERM} scale groups slope previous curve"),
    "autoregression": (
        Autoregression,
        f"{_TERM} scale clock times members series groups least_rho",
    ),
    "distributed-lag": (DistributedLag, f"{_TERM} side means earlier edges waves"),
    "clock": (Clock, "column step even"),
    "areal": (Areal, f"{_TERM} scale neighbours codes scales tree mixed"),
    "neighbours": (Neighbours, "areas pairs"),
    "slope": (Slope, "input label level centre spread"),
    "wave": (Wave, "input label level centre spread smooth weights"),
    "dependence": (Dependence, "cluster serial sampling_weights"),
    "surface": (Surface, f"{_TERM} sides means highest by"),
    "contrasts": (Contrasts, f"{_TERM} levels spread"),
    "by": (By, "input label constant level square"),
    "with-zeros": (WithZeros, "rest hurdle"),
    "with-ones": (WithOnes, "rest"),
    "warp": (Warp, "share knots widths"),
}
_FAMILY = "family:"  # then its public name; the keys are its options, and what it learnt from y


def _entry(tag: str) -> tuple[type, dict[str, str]]:
    """The class, and its fields by key."""
    if tag.startswith(_FAMILY):
        family = FAMILIES[tag.removeprefix(_FAMILY)]
        return family, {field.name: field.name for field in fields(family)}
    kind, keys = _TAGS[tag]
    return kind, {key.partition(":")[0]: key.rpartition(":")[2] for key in keys.split()}


def take_apart(value: Any) -> tuple[str, dict[str, Any]]:
    tags = [tag for tag, (kind, _) in _TAGS.items() if kind is type(value)]
    tag = _FAMILY + value.name if isinstance(value, Family) and not tags else "".join(tags)
    if not tag or {field.name for field in fields(value)} != set(_entry(tag)[1].values()):
        raise InputError(
            f"This fit cannot be saved, as the file format does not know {type(value).__name__}. "
            "List the class and all its fields in cosreg.storage.tags, or save fit.idata alone."
        )
    return tag, {key: getattr(value, name) for key, name in _entry(tag)[1].items()}


def put_together(tag: str, values: dict[str, Any]) -> Any:
    kind, names = _entry(tag)
    return kind(**{names[key]: value for key, value in values.items()})
