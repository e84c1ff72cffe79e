"""Writing a file so that the old one stays whole, and as private as it was."""

import contextlib
import os
import shutil
import stat
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file to write, which takes the place of `path` once it is whole and on disk."""
    target = path.resolve()
    temporary = target.with_name(f".cosreg-{uuid.uuid4().hex}.tmp")
    overwriting = target.exists()
    try:
        temporary.touch(0o600 if overwriting else 0o666, exist_ok=False)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if overwriting:
            _copy_access(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_access(old: Path, new: Path) -> None:
    status = old.stat()
    if sys.platform != "win32":
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(new, owner, group)
    with contextlib.suppress(OSError):  # some file systems have no modes
        if new.stat().st_gid == status.st_gid:
            shutil.copystat(old, new)  # unlike chmod, this carries an access control list
            os.utime(new)
        else:  # another group must not gain the old group's rights
            new.chmod(stat.S_IMODE(status.st_mode) & ~stat.S_IRWXG)
