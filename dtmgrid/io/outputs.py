"""Outputs that are checked before the work begins, and then appear whole and together or not at all."""

import glob
import os
import platform
import secrets
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from dtmgrid.errors import OutputError
from dtmgrid.io.sidecars import sidecars_of

PathLike = str | os.PathLike[str]


@dataclass
class _Batch:
    """Files that are to appear together."""

    overwrite: bool
    finals: dict[Path, Path] = field(default_factory=dict)
    """By the temporary files that wait for these names."""
    exclusive: set[Path] = field(default_factory=set)
    """The temporary files that may replace nothing."""


_batch: ContextVar[_Batch | None] = ContextVar("batch", default=None)


def check_outputs(
    outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None] = (), overwrite: bool = False
) -> None:
    """Refuse outputs that are inputs, are named twice, exist already or can't be written. None is skipped."""
    read = {_identity(Path(path)) for path in inputs if path is not None}
    written = set()
    for path in (Path(path) for path in outputs if path is not None):
        try:
            identity = _identity(path)
            if identity in read:
                raise OutputError(f"{path} is also an input; choose another name for the output")
            if identity in written:
                raise OutputError(f"{path} is named for two outputs; give each its own file")
            written.add(identity)
            _check_writable(path, overwrite)
        except OutputError:
            raise
        except OSError as error:
            raise OutputError(f"cannot write {path}: {error.strerror}; choose another place") from error


@contextmanager
def together(overwrite: bool = True) -> Iterator[None]:
    """Hold back everything `staged` within, until all of it has succeeded.

    Without `overwrite` nothing is replaced, not even a file that another run has finished since `check_outputs`.
    """
    if _batch.get() is not None:
        yield
        return
    batch = _Batch(overwrite)
    token = _batch.set(batch)
    try:
        yield
        _publish(batch)
    finally:
        _batch.reset(token)
        _remove(batch.finals)


@contextmanager
def staged(*paths: PathLike, overwrite: bool | None = None) -> Iterator[list[Path]]:
    """Yield a temporary path for each of `paths`, renamed to it on success and removed on failure.

    The temporary names end in ".partial", so that what a kill leaves behind can't pass for a result.
    `overwrite` is by default that of the enclosing `together`.
    """
    finals = [Path(path).absolute() for path in paths]
    temporaries = [_temporary_for(path.resolve()) for path in finals]
    with together():
        try:
            yield temporaries
            for temporary in temporaries:
                _flush(temporary)
        except BaseException as error:
            _remove(temporaries)
            if isinstance(error, OSError) and error.strerror:
                names = ", ".join(map(str, paths))
                raise OutputError(f"cannot write {names}: {error.strerror}; nothing was replaced") from error
            raise
        batch = _batch.get()
        assert batch is not None
        batch.finals.update(zip(temporaries, finals, strict=True))
        if not (batch.overwrite if overwrite is None else overwrite):
            batch.exclusive.update(temporaries)


@contextmanager
def draft_beside(path: PathLike) -> Iterator[Path]:
    """A temporary path on the same disk as `path`, removed afterwards."""
    draft = _temporary_for(Path(path).resolve())
    try:
        yield draft
    finally:
        _remove([draft])


def _identity(path: Path) -> object:
    """Equal for two names of one file, links included."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _check_writable(path: Path, overwrite: bool) -> None:
    if path.exists() and not path.is_file():
        raise OutputError(f"{path} is {'a folder' if path.is_dir() else 'not a regular file'}; name a file to write")
    if path.exists() and not overwrite:
        raise OutputError(f"{path} exists; give --overwrite to replace it")
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise OutputError(f"cannot write {path}: there is no folder {path.parent}; create it first")
    trial = _temporary_for(folder / path.name)  # on Windows, tempfile would retry a denied folder 2³¹ times
    trial.touch(exist_ok=False)
    trial.unlink()


def _temporary_for(path: Path) -> Path:
    prefix = f".{path.name[:50]}."
    _remove(other for other in path.parent.glob(f"{glob.escape(prefix)}*.partial") if _is_abandoned(other))
    return path.with_name(f"{prefix}{_machine()}-{os.getpid()}-{secrets.token_hex(4)}.partial")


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


def _flush(path: Path) -> None:
    """Some file systems report a full disk only now."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _publish(batch: _Batch) -> None:
    created: list[Path] = []
    for temporary, final in sorted(batch.finals.items(), key=lambda pair: pair[0] not in batch.exclusive):
        try:
            if temporary in batch.exclusive:
                _create(temporary, final.resolve())
                created.append(final.resolve())
            else:
                temporary.replace(final.resolve())
        except FileExistsError:
            _remove(created)
            raise OutputError(f"{final} has appeared since this run began; give --overwrite, or another name") from None
        except OSError as error:
            _remove(created)
            raise OutputError(
                f"cannot replace {final}: {error.strerror}; close any program that has it open"
            ) from error
    written = {final.resolve() for final in batch.finals.values()}
    for name in {*batch.finals.values(), *written}:  # a link has sidecars of its own
        _remove(sidecar for sidecar in sidecars_of(name) if sidecar.resolve() not in written)


def _create(temporary: Path, final: Path) -> None:
    """Rename, unless `final` exists. A hard link tests and names in one step, where the file system has them."""
    try:
        os.link(temporary, final)
    except OSError:
        if final.exists():
            raise FileExistsError(final) from None
        temporary.replace(final)


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()
