"""Refusing a request that cannot fit in memory, before any of it is allocated."""

import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from cosreg.models.basics.errors import InputError

_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
_TRIFLE = 2**22  # floats; far less than the libraries themselves take
_WORKING = 2**25  # floats; for the pieces from which a large array is filled


def memory_limit() -> int:
    """The machine's memory in bytes, or the least of the limits set on this process."""
    return min(
        [int(psutil.virtual_memory().total), *_cgroup_limits(), *_resource_limits().values()]
    )


def require_memory(numbers: float, request: str, way_out: str) -> None:
    """Refuse a `request` that needs this many floats at once."""
    if numbers > _TRIFLE and 8 * (numbers + min(4 * numbers, _WORKING)) > (free := _free_memory()):
        raise InputError(
            f"{request} would need about {8 * numbers / 2**30:,.1f} GiB of memory. "
            f"The limit here is {memory_limit() / 2**30:,.1f} GiB, of which "
            f"{max(free, 0) / 2**30:,.1f} are left. {way_out}"
        )


def _free_memory() -> int:
    """The limits less what this process holds. A ulimit counts addresses, even unused ones."""
    held = psutil.Process().memory_info()
    used = {"addresses": held.vms, "data": getattr(held, "data", held.rss)}
    left = (limit - used[kind] for kind, limit in _resource_limits().items())
    return int(min([memory_limit() - held.rss, *left]))


def _resource_limits() -> dict[str, int]:
    """What ulimit -v and ulimit -d set."""
    if sys.platform == "win32":
        return {}
    import resource

    kinds = {"addresses": resource.RLIMIT_AS, "data": resource.RLIMIT_DATA}
    limits = {name: resource.getrlimit(kind)[0] for name, kind in kinds.items()}
    return {name: limit for name, limit in limits.items() if limit != resource.RLIM_INFINITY}


def _cgroup_limits() -> Iterator[int]:
    """Containers, Slurm and systemd limit the process's own cgroup, or one above it."""
    own = {}
    for line in _read(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(_PROCESS / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        if (version := system.partition(" ")[0]) not in own:
            continue
        # A container may see only the part of the hierarchy below `root`.
        root, folder = mount.split(" ")[3:5]
        below = own[version].relative_to(root) if own[version].is_relative_to(root) else Path()
        for group in (below, *below.parents):
            if (text := _read(Path(folder, group, _LIMIT_FILES[version]))).isdigit():
                yield int(text)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""
