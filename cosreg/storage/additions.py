"""What was added to a fit's `idata`, and how it is kept beside the file's own groups."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import xarray as xr

Groups: TypeAlias = dict[str, "xr.Dataset"]


def additions(found: Groups, built: Groups) -> Groups:
    """The groups that are not among those `built`, and the further variables of those that are."""
    added = {
        name: group.drop_vars(list(built[name].data_vars), errors="ignore")
        if name in built
        else group
        for name, group in found.items()
    }
    return {name: group for name, group in added.items() if name not in built or group.data_vars}


def with_additions(built: Groups, added: Groups) -> Groups:
    return built | {
        name: built[name].assign(group.data_vars) if name in built else group
        for name, group in added.items()
    }


def places(
    added: Sequence[Groups], suffixes: Sequence[str], taken: Collection[str]
) -> list[dict[str, str]]:
    """For each fit, the name under which each of its additions stands in the file."""
    used, found = set(taken), []
    for groups, suffix in zip(added, suffixes, strict=True):
        names = {}
        for name in groups:
            place = name.replace("/", "_") + suffix
            while place in used:
                place += "_added"
            used.add(place)
            names[name] = place
        found.append(names)
    return found
