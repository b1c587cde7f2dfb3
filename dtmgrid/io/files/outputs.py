"""Outputs that are checked before the work begins, and then appear whole and together or not at all."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from dtmgrid.errors import DtmgridError, InputError, OutputError
from dtmgrid.storage.addresses import Address, AnyPath
from dtmgrid.storage.locating import container_of, writable_path
from dtmgrid.storage.names import PathLike
from dtmgrid.storage.temporary import DiskFolder, draft_of, remove_abandoned_drafts

# Statistics, a CRS, overviews, masks and attribute tables, which are named after the whole file name.
_ADDED = (".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml", ".vat.dbf", ".vat.cpg")
# World files and spatial indexes, which replace the suffix. So each may belong to a file with any of these.
_TIFF = (".tif", ".tiff")
_REPLACING = {".tfw": _TIFF, ".tifw": (".tif",), ".tiffw": (".tiff",), ".lax": (".las", ".laz")}
_ERDAS_START, _ERDAS_HEAD = b"EHFA_HEADER_TAG", 2**20


def sidecars_of(path: AnyPath) -> Sequence[AnyPath]:
    """Those that may exist, in either case, and can belong to no other file."""
    if not isinstance(path, Path):
        with suppress(InputError):
            return path.beside(path.name + added for added in _ADDED)
        return []
    stem = str(path).removesuffix(path.suffix)
    names = _existing(str(path), *_ADDED)
    for suffix, owners in _REPLACING.items():
        found = _existing(stem, suffix) if path.suffix.lower() in owners else []
        if found and not _suffixes_of_namesakes(path).intersection(owners):
            names += found
    return names + [name for name in _existing(stem, ".aux", ".rrd") if _is_pyramid_of(path, name)]


def _existing(start: str, *endings: str) -> list[Path]:
    spellings = (start + spelling for ending in endings for spelling in (ending, ending.upper()))
    return [Path(name) for name in spellings if os.path.lexists(name)]


def _suffixes_of_namesakes(path: Path) -> set[str]:
    """In lower case, of the other files that differ from this one only in their suffix or in case."""
    with suppress(OSError):
        namesakes = (other for other in path.parent.iterdir() if other.stem.casefold() == path.stem.casefold())
        return {other.suffix.lower() for other in namesakes if not (other.exists() and other.samefile(path))}
    return {suffix for owners in _REPLACING.values() for suffix in owners}  # Unknown, so none is safe to remove.


def _is_pyramid_of(raster: Path, candidate: Path) -> bool:
    """Erdas pyramids name the raster that they were made from."""
    with suppress(OSError, UnicodeError), candidate.open("rb") as file:
        head = file.read(_ERDAS_HEAD)
        return head.startswith(_ERDAS_START) and b"\0" + raster.name.encode() + b"\0" in head
    return False


@dataclass
class Batch:
    """Files that are to appear together."""

    overwrite: bool
    finals: dict[Path, AnyPath] = field(default_factory=dict)
    """By the temporary files that wait for these names."""
    exclusive: set[Path] = field(default_factory=set)
    """The temporary files that may replace nothing."""
    published: list[AnyPath] = field(default_factory=list)
    endings: dict[AnyPath, Callable[[bool], None]] = field(default_factory=dict)
    """Called at the end, with whether that file has appeared."""

    @cached_property
    def uploads(self) -> DiskFolder:
        return DiskFolder()


_batch: ContextVar[Batch | None] = ContextVar("batch", default=None)


def check_outputs(
    outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None] = (), overwrite: bool = False
) -> None:
    """Refuse outputs that are inputs, are named twice, exist already or can't be written. None is skipped."""
    read = {file_identity(path) for path in inputs if path is not None}
    written, tried = set(), set[AnyPath]()
    for path in (writable_path(path) for path in outputs if path is not None):
        try:
            identity = file_identity(path)
            if identity in read:
                raise OutputError(f"{path} is also an input; choose another name for the output")
            if identity in written:
                raise OutputError(f"{path} is named for two outputs; give each its own file")
            written.add(identity)
            _check_name(path, overwrite)
            if (folder := path.resolve().parent) not in tried:
                _try_writing(path)
                tried.add(folder)
        except OutputError:
            raise
        except OSError as error:
            raise OutputError(f"cannot write {path}: {error.strerror}; choose another place") from error


@contextmanager
def together(overwrite: bool = True) -> Iterator[Batch]:
    """Hold back everything `staged` within, until all of it has succeeded.

    Without `overwrite` nothing is replaced, not even a file that another run has finished since `check_outputs`.
    """
    if batch := _batch.get():
        yield batch
        return
    batch = Batch(overwrite)
    token = _batch.set(batch)
    try:
        yield batch
        _publish(batch)
    finally:
        _batch.reset(token)
        _remove(batch.finals)
        for path, ending in batch.endings.items():
            ending(path.absolute() in batch.published)


@contextmanager
def staged(*paths: PathLike, overwrite: bool | None = None) -> Iterator[list[Path]]:
    """Yield a temporary path on disk for each of `paths`: renamed or uploaded on success, and removed on failure.

    `overwrite` is by default that of the enclosing `together`.
    """
    finals = [writable_path(path).absolute() for path in paths]
    with together() as batch:
        places = (path.resolve() if isinstance(path, Path) else batch.uploads.path / "upload" for path in finals)
        temporaries = list(map(draft_of, places))
        try:
            yield temporaries
            for temporary in temporaries:
                flush(temporary)
        except BaseException as error:
            _remove(temporaries)
            if isinstance(error, OSError) and error.strerror:
                names = ", ".join(map(str, paths))
                raise OutputError(f"cannot write {names}: {error.strerror}; nothing was replaced") from error
            raise
        batch.finals.update(zip(temporaries, finals, strict=True))
        if not (batch.overwrite if overwrite is None else overwrite):
            batch.exclusive.update(temporaries)


@contextmanager
def output_folder(path: AnyPath, *, parents: bool = False) -> Iterator[None]:
    """Make the folder if it is missing, and leave no empty one behind. A store makes its own."""
    if isinstance(path, Address):
        yield
        return
    missing = [folder for folder in (path, *path.parents) if not os.path.lexists(folder)]
    try:
        path.mkdir(parents=parents, exist_ok=True)
    except OSError as error:
        raise OutputError(f"cannot make the folder {path}: {error.strerror}; name a folder for the results") from error
    try:
        yield
    finally:
        with suppress(OSError):
            for folder in missing:
                folder.rmdir()


def file_identity(name: PathLike) -> object:
    """Equal for two names of one file, links included, and for an archive and what it holds."""
    path = container_of(name)
    if not isinstance(path, Path) and not os.fspath(path or name).startswith("file://"):
        return os.fspath(path or name)
    file = Path(os.fspath(path or name).removeprefix("file://"))
    try:
        status = file.stat()
    except OSError:
        return os.path.realpath(file)
    return status.st_dev, status.st_ino


def _check_name(path: AnyPath, overwrite: bool) -> None:
    if isinstance(path, Path):
        with suppress(FileNotFoundError, NotADirectoryError):
            path.stat()  # Raises for a name that is too long, or a loop of links.
    if path.is_dir() or (isinstance(path, Path) and path.exists() and not path.is_file()):
        raise OutputError(f"{path} is {'a folder' if path.is_dir() else 'not a regular file'}; name a file to write")
    if not overwrite and path.exists():
        raise OutputError(f"{path} exists; give --overwrite to replace it")


def _try_writing(path: AnyPath) -> None:
    if isinstance(path, Address):
        (trial := path.with_name(draft_of(Path("trial")).name)).write_bytes(b"")
        return _remove([trial])
    if not (folder := path.resolve().parent).is_dir():
        raise OutputError(f"cannot write {path}: there is no folder {path.parent}; create it first")
    remove_abandoned_drafts(folder)
    (draft := draft_of(folder / path.name)).touch(exist_ok=False)  # On Windows, tempfile would retry for hours.
    draft.unlink()


def flush(path: Path) -> None:
    """Some file systems report a full disk only now."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _publish(batch: Batch) -> None:
    """New files come first, since they can be taken back. Then uploads, which are the likeliest to fail."""
    created: list[AnyPath] = []
    order = sorted(batch.finals.items(), key=lambda pair: (pair[0] not in batch.exclusive, isinstance(pair[1], Path)))
    try:
        for temporary, final in order:
            _put(temporary, final, replace=temporary not in batch.exclusive)
            (created if temporary in batch.exclusive else batch.published).append(final)
    except BaseException:
        _remove(path.resolve() for path in created)
        raise
    batch.published += created
    written = {final.resolve() for final in batch.finals.values()}
    for name in {*batch.finals.values(), *written}:  # a link has sidecars of its own
        _remove(sidecar for sidecar in sidecars_of(name) if sidecar.resolve() not in written)


def _put(temporary: Path, final: AnyPath, *, replace: bool) -> None:
    try:
        if isinstance(final, Address):
            final.upload(temporary, replace=replace)
        elif replace or not _linked(temporary, final.resolve()):
            temporary.replace(final.resolve())
    except FileExistsError:
        raise OutputError(f"{final} has appeared since this run began; give --overwrite, or another name") from None
    except DtmgridError:
        raise
    except OSError as error:
        raise OutputError(f"cannot replace {final}: {error.strerror}; close any program that has it open") from error


def _linked(temporary: Path, final: Path) -> bool:
    """A hard link tests that the name is free and takes it in one step. False where the file system has none."""
    with suppress(OSError):
        os.link(temporary, final)
        return True
    if final.exists():
        raise FileExistsError(final)
    return False


def _remove(paths: Iterable[AnyPath]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()
