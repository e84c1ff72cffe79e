"""What was added to a fit's `idata`, and how it is kept beside the file's own groups."""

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
