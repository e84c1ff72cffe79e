"""Compiled kernels on disk, in the user's cache folder.

numba's own cache writes into the package, overlooks a change to a kernel in another file, and
has an index that two processes can corrupt. Here each compiled kernel is one file that is named
by its fingerprint and appears whole or not at all.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import time
import uuid
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from cosreg.models.compiled.ahead import suggest
from cosreg.models.compiled.fingerprint import fingerprint
from cosreg.models.compiled.linking import callees

_KEPT_SECONDS = 30 * 86400  # since its last use, for a kernel that a newer one has replaced
_CHECKSUM = hashlib.sha256().digest_size


def _folder() -> Path:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen, "cosreg") if chosen else platformdirs.user_cache_path("cosreg")


@cache
def _say_once(message: str) -> None:
    print(f"cosreg: {message}", file=sys.stderr)


class KernelCache(NullCache):  # type: ignore[misc]
    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def load_overload(self, arguments: Any, context: Any) -> Any:
        rtsys.initialize(context)
        # There may be no home, and a callee that was defined in a function cannot be imported.
        with contextlib.suppress(OSError, RuntimeError, ImportError, AttributeError):
            path = self._path(arguments, context.codegen())
            content = path.read_bytes()
            if hashlib.sha256(content[_CHECKSUM:]).digest() == content[:_CHECKSUM]:
                with contextlib.suppress(OSError):
                    path.touch()
                needed, reduced = pickle.loads(content[_CHECKSUM:])
                for callee in needed:
                    callee.declare()
                suggest(needed, fresh=False)
                return CompileResult._rebuild(context, *reduced)  # noqa: SLF001
        _say_once("compiling the kernels that this fit needs; later fits reuse them.")
        return None

    def save_overload(self, arguments: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses, which hold in this process only
            return
        needed = callees(compiled)
        content = dumps((needed, compiled._reduce()))  # noqa: SLF001
        try:
            path = self._path(arguments, compiled.codegen)
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            temporary = path.with_suffix(f".{uuid.uuid4().hex}")
            try:
                temporary.write_bytes(hashlib.sha256(content).digest() + content)
                os.replace(temporary, path)
            finally:
                temporary.unlink(missing_ok=True)
        except (OSError, RuntimeError):
            _say_once(
                "the cache folder cannot be written, so each process compiles the kernels again. "
                "Set NUMBA_CACHE_DIR to a folder that can."
            )
            return
        suggest(needed, fresh=True)
        for other in path.parent.glob(f"{self._dispatcher.__name__}-*"):
            with contextlib.suppress(OSError):
                if other.stat().st_mtime < time.time() - _KEPT_SECONDS:
                    other.unlink()

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments = getattr(signature, "args", signature)
        digest = fingerprint(self._dispatcher, arguments, codegen.magic_tuple())
        return _folder() / f"{self._dispatcher.__name__}-{digest}.kernel"
