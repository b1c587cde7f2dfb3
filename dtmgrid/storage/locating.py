"""From a name to the object that reads or writes it."""

import os
import shutil
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from dtmgrid.errors import InputError, OutputError
from dtmgrid.storage.addresses import Address, AnyPath, identity
from dtmgrid.storage.archives import Member
from dtmgrid.storage.disk_folder import DiskFolder
from dtmgrid.storage.names import Location, PathLike, as_url, location_of
from dtmgrid.storage.stores import StorePath

ListablePath = Path | StorePath

_downloading = threading.Lock()
_downloads: dict[str, tuple[tuple, DiskFolder]] = {}  # By address: the version that was copied, and where it is.


def locate(name: PathLike) -> AnyPath | None:
    """None if only GDAL can read it."""
    if isinstance(name, Address):
        return name
    match location_of(name):
        case Location.DISK:
            return Path(name)
        case Location.STORE:
            return StorePath(as_url(name))
        case Location.WEB:
            from dtmgrid.storage.http import Remote  # Its imports would slow every start.

            return Remote(as_url(name))
        case Location.ARCHIVE:
            return Member.named(os.fspath(name), locate)
    return None


def listable_path(name: PathLike) -> ListablePath | None:
    """For a name on disk or in a store, which may be a folder's."""
    if isinstance(name, StorePath):
        return name
    where = location_of(name)
    return Path(name) if where is Location.DISK else StorePath(as_url(name)) if where is Location.STORE else None


def as_folder(name: object) -> ListablePath | None:
    """None unless this names a folder, on disk or in a store."""
    path = listable_path(name) if isinstance(name, str | os.PathLike) else None
    if isinstance(path, StorePath):
        return path if path.is_dir() else None
    return path if path and os.path.isdir(path) else None  # noqa: PTH112 (Path.is_dir raises for a long name)


def files_in(folder: ListablePath) -> list[ListablePath]:
    """In the order of their names. A broken link counts, so that a tile isn't left out without a word."""
    if isinstance(folder, StorePath):
        return list(folder.iterdir())
    try:
        return [path for path in sorted(folder.iterdir()) if not path.is_dir()]
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}; check the folder") from error


def writable_path(name: PathLike) -> ListablePath:
    if path := listable_path(name):
        return path
    if location_of(name) is Location.GDAL and not os.fspath(name).startswith("/vsi") and "://" not in os.fspath(name):
        return Path(name)  # A colon in a new file's name.
    raise OutputError(f"cannot write to {os.fspath(name)}; name a place on disk or in a store, such as s3://bucket/...")


def on_disk(name: PathLike, companions: Iterable[str] = ()) -> Path:
    """The file itself, or a copy that lasts until the process ends, for libraries that read only from a disk.

    The files with the suffixes in `companions` are copied too, where they exist.
    """
    address = locate(name)
    if not isinstance(address, Address):
        return Path(name)
    version, key = identity(address), os.fspath(name)
    with _downloading:
        if key not in _downloads or _downloads[key][0] != version or not _downloads[key][1].is_visible:
            _download(address, folder := DiskFolder())
            for suffix in companions:
                with suppress(InputError):
                    _download(_companion(address, suffix), folder)
            _downloads[key] = version, folder
        return _downloads[key][1].path / address.name


def origin_of(file: str) -> str:
    """The address that a file from `on_disk` is a copy of. Any other name is its own origin."""
    folder = Path(file).parent.name
    return next((address for address, (_, copy) in list(_downloads.items()) if copy.name == folder), file)


def _companion(address: Address, suffix: str) -> Address:
    path, mark, query = os.fspath(address).partition("?")
    companion = locate(path.removesuffix(address.suffix) + suffix + mark + query)
    assert isinstance(companion, Address)
    return companion


def _download(address: Address, folder: DiskFolder) -> None:
    with address.stream() as source, folder.writing(address.name) as target:
        shutil.copyfileobj(source, target)
