"""From a name to the object that reads or writes it."""

import os
from collections.abc import Iterable
from pathlib import Path

from dtmgrid.errors import InputError, OutputError
from dtmgrid.storage.addresses import Address, AnyPath
from dtmgrid.storage.archives import ARCHIVE, Member
from dtmgrid.storage.client import WEB
from dtmgrid.storage.names import PathLike, as_url, is_on_disk


def locate(name: PathLike) -> AnyPath | None:
    """None if only GDAL can read it."""
    if isinstance(name, Address):
        return name
    if is_on_disk(text := os.fspath(name)):
        return Path(text)
    if ARCHIVE.fullmatch(text):
        return Member.named(text, locate)
    return Address(url) if (url := as_url(text)) else None


def container_of(name: PathLike) -> AnyPath | None:
    """The file itself, or the outermost archive that holds it."""
    path = locate(name)
    return container_of(path.archive) if isinstance(path, Member) else path


def remote(name: PathLike) -> Address | None:
    """None if it is on this machine, packed or not."""
    path = locate(name)
    return path if isinstance(path, Address) and isinstance(container_of(path), Address) else None


def listable_path(name: PathLike) -> AnyPath | None:
    """For a name on disk or in a store, which may be a folder's."""
    path = locate(name)
    return None if isinstance(path, Member) or (isinstance(path, Address) and path.protocol in WEB) else path


def as_folder(name: object) -> AnyPath | None:
    """None unless this names a folder: on disk, in a store or in an archive."""
    path = locate(name) if isinstance(name, str | os.PathLike) else None
    if isinstance(path, Address):
        return path if path.is_dir() else None
    return path if path and os.path.isdir(path) else None  # noqa: PTH112 (Path.is_dir raises for a long name)


def files_in(folder: AnyPath) -> list[AnyPath]:
    """In the order of their names. A broken link counts, so that a tile isn't left out without a word."""
    if isinstance(folder, Address):
        return list(folder.iterdir())
    try:
        return [path for path in sorted(folder.iterdir()) if not path.is_dir()]
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}; check the folder") from error


def writable_path(name: PathLike) -> AnyPath:
    if path := listable_path(name):
        return path
    if not os.fspath(name).startswith("/vsi") and "://" not in os.fspath(name):
        return Path(name)  # A colon in a new file's name.
    raise OutputError(f"cannot write to {os.fspath(name)}; name a place on disk or in a store, such as s3://bucket/...")


def on_disk(name: PathLike, companions: Iterable[str] = ()) -> Path:
    """The file itself or a short-lived copy, for libraries that read only from a disk."""
    return path.on_disk(companions) if isinstance(path := locate(name), Address) else Path(name)
