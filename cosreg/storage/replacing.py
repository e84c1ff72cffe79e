"""Writing a file so that the old one stays whole, and as private as it was."""

import contextlib
import os
import shutil
import stat
import sys
import uuid
from pathlib import Path


def write_whole(path: Path, content: bytes | memoryview) -> None:
    """The content takes the place of an older file only once it is all on disk."""
    target = path.resolve()
    temporary = target.with_name(f".cosreg-{uuid.uuid4().hex}.tmp")
    overwriting = target.exists()
    if overwriting and not target.is_file():  # a pipe or a device must stay one
        path.write_bytes(content)
        return
    try:
        temporary.touch(0o600 if overwriting else 0o666, exist_ok=False)
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if overwriting:
            _copy_access(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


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
