"""From each released format's JSON to the next one's. Nothing here may depend on a class."""

from collections.abc import Callable
from typing import Any

_FORMAT_1_TAGS = {
    "Column": "column",
    "Priors": "priors",
    "NormalGamma": "normal-gamma",
    "BetaPrior": "beta",
    "Smooth": "smooth",
    "Periodic": "periodic",
    "Shaped": "shaped",
    "Group": "group",
    "By": "by",
    "Warp": "warp",
    "Quantile": "family:quantile",
    "Gaussian": "family:gaussian",
    "Student": "family:student",
    "Probit": "family:probit",
}


def _with_tags(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_with_tags, value))
    if isinstance(value, dict) and "items" in value:
        return {"items": {key: _with_tags(item) for key, item in value["items"].items()}}
    if isinstance(value, dict) and "class" in value:
        return {"tag": _FORMAT_1_TAGS[value["class"]], "fields": _with_tags(value["fields"])}
    return value


def _from_format_1(description: Any) -> Any:
    """It named Python classes, and had one predictor and one column of precisions."""
    description = _with_tags(description)
    data = description["items"]["data"]["items"]
    column = data.pop("precision_column")
    data["row_columns"] = {"items": {"precisions": column} if column else {}}
    data.setdefault("mentioned", list(data["values"]["items"]))
    data.setdefault("reserved", [])
    for fit in description["items"]["fits"]:
        regression = fit["items"]["regression"]["items"]
        predictor = {key: regression.pop(key) for key in ("labels", "terms")}
        regression["predictors"] = [{"tag": "predictor", "fields": {"items": predictor}}]
    return description


def _from_format_2(description: Any) -> Any:
    """A family with spread or censoring had a tag of its own, and comparisons were not numbers."""
    for column in description["items"]["data"]["items"]["columns"]["items"].values():
        column["fields"]["items"]["logical"] = True
    for fit in description["items"]["fits"]:
        family = fit["items"]["regression"]["items"]["family"]
        family["tag"] = family["tag"].removesuffix("-varying")
        family["fields"]["items"].pop("varying", None)
    return description


def _from_format_3(description: Any) -> Any:
    """Format 4 has more keys, which have defaults, but which an older release could not read."""
    return description


_MIGRATIONS: list[Callable[[Any], Any]] = [_from_format_1, _from_format_2, _from_format_3]
FORMAT_VERSION = len(_MIGRATIONS) + 1


def migrate(description: Any, version: int) -> Any:
    for step in _MIGRATIONS[version - 1 :]:
        description = step(description)
    return description
