"""Compiled kernels on disk.

numba's own cache fails on import where nothing is writable, ignores a folder that it can only read, misses changes to
the kernels that a kernel calls, and numbers its files, so that two first runs can swap them. Here a file is named after
all that went into it, and appears whole or not at all.
"""

import functools
import hashlib
import inspect
import os
import pickle
import sys
import uuid
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from dtmgrid.errors import DtmgridWarning
from dtmgrid.kernels.jit.folders import SUFFIX, cache_folders

_CHECKSUM_BYTES = 4


class KernelCache(NullCache):
    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self.function, self._options = function, options

    def load_overload(self, sig: Any, target_context: Any) -> CompileResult | None:
        name = self._file_name(sig, target_context)
        for folder in cache_folders():
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                stored = (folder / name).read_bytes()
                if stored[:_CHECKSUM_BYTES] != _checksum(stored[_CHECKSUM_BYTES:]):  # Damaged machine code would crash.
                    continue
                parts = pickle.loads(stored[_CHECKSUM_BYTES:])
                # Machine code needs only numba's runtime. Loading the whole compiler would slow every start.
                rtsys.initialize(target_context)
                return CompileResult._rebuild(target_context, *parts)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses, which hold for this process alone
            return
        name, content = self._file_name(sig, cres.target_context), dumps(cres._reduce())
        if not any(_write(folder / name, _checksum(content) + content) for folder in cache_folders()):
            _warn_once()

    def _file_name(self, sig: Any, context: Any) -> str:
        machine = sys.implementation.cache_tag, numba.__version__, np.__version__, context.codegen().magic_tuple()
        options = self._options, *(str(vars(numba.config)[name]) for name in ("BOUNDSCHECK", "OPT"))
        key = repr((_CHECKSUM_BYTES, machine, options, str(sig), list(_ingredients(self.function, set()))))
        return f"{self.function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:32]}{SUFFIX}"


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES)


@functools.cache
def _warn_once() -> None:
    message = "kernels can't be kept, so every run compiles them; set NUMBA_CACHE_DIR to a writable folder"
    warnings.warn(message, DtmgridWarning, stacklevel=1)


def _ingredients(function: Any, seen: set[Any]) -> Iterator[object]:
    """A function's source file, the constants that it uses, and the same for the functions that it calls."""
    seen.add(function)
    yield function.__module__, function.__qualname__, _digest(inspect.getfile(function))
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    for value in [*map(function.__globals__.get, function.__code__.co_names), *enclosed]:
        called = getattr(value, "__dict__", {}).get("__wrapped__", value)
        if isinstance(value, int | float | tuple | np.generic):
            yield value
        elif isinstance(value, np.ndarray):
            yield value.tobytes()
        elif inspect.isfunction(called) and called not in seen:
            yield from _ingredients(called, seen)


@functools.cache
def _digest(source: str) -> str:
    try:
        return hashlib.sha256(Path(source).read_bytes()).hexdigest()
    except OSError:  # without a source to compare, nothing kept can be trusted
        return uuid.uuid4().hex


def _write(path: Path, content: bytes) -> bool:
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError:
        with suppress(OSError):
            partial.unlink()
    return os.path.isfile(path)  # noqa: PTH113 (Path.is_file raises in a forbidden folder)
