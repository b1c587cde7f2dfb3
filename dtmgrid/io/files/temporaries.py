"""Names for outputs that are still being written. They end in ".partial", so that none can pass for a result."""

import glob
import os
import platform
import secrets
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

from dtmgrid.storage.disk_folder import DiskFolder
from dtmgrid.storage.locating import ListablePath


def temporary_for(path: ListablePath) -> Path:
    """Beside a file on disk, where those that killed runs left are removed. For a store, in a local scratch folder."""
    if not isinstance(path, Path):
        if not _uploads(os.getpid()).is_visible:
            _uploads.cache_clear()
        return _uploads(os.getpid()).path / f"{secrets.token_hex(8)}.partial"
    prefix = f".{path.name[:50]}."
    for other in filter(_is_abandoned, path.parent.glob(f"{glob.escape(prefix)}*.partial")):
        with suppress(OSError):
            other.unlink()
    return path.with_name(f"{prefix}{_machine()}-{os.getpid()}-{secrets.token_hex(4)}.partial")


@cache
def _uploads(_process: int) -> DiskFolder:
    return DiskFolder()


def _machine() -> str:
    return f"{zlib.crc32(platform.node().encode()):08x}"


def _is_abandoned(temporary: Path) -> bool:
    """Whether a process of this machine left the file behind when it was killed."""
    machine, _, rest = temporary.suffixes[-2][1:].partition("-")
    process = rest.partition("-")[0]
    if os.name != "posix" or machine != _machine() or not process.isdigit():
        return False
    try:
        os.kill(int(process), 0)  # sends nothing: only asks whether the process exists
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
