"""A folder for intermediate results that lives as long as the lazy result that needs it."""

import io
import math
import mmap
import os
import threading
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import BinaryIO, Self

import numpy as np

from dtmgrid.storage.disk_folder import DiskFolder
from dtmgrid.storage.locating import writable_path
from dtmgrid.storage.store_folder import StoreFolder
from dtmgrid.storage.stores import StorePath

_PARSING = threading.Lock()  # Python 3.11's `ast` can raise SystemError when two threads parse at once.
_MAGIC_BYTES = 8


class Scratch:
    """A private folder under $DTMGRID_SCRATCH, on disk or in an object store.

    Put it in the tasks of a graph: the folder goes when they are dropped, or the process ends. Copies sent to
    workers use the folder without owning it. Files appear whole or not at all, so tasks can safely run twice.
    A name always gets the same content, so readers may cache it.
    """

    def __init__(self) -> None:
        parent = writable_path(os.environ.get("DTMGRID_SCRATCH", ""))
        self.folder = StoreFolder(parent) if isinstance(parent, StorePath) else DiskFolder()

    @property
    def token(self) -> str:
        """Unique to this folder, for the names of dask keys."""
        return self.folder.name

    def has(self, name: str) -> bool:
        return self.folder.has(name)

    def names_in(self, folder: str) -> list[str]:
        """The files that were saved as `folder/...`."""
        return self.folder.names_in(folder)

    def writing(self, name: str) -> AbstractContextManager[BinaryIO]:
        """A stream whose content takes the name if the block succeeds."""
        return self.folder.writing(name)

    def content(self, name: str) -> bytes | mmap.mmap:
        return self.folder.content(name)

    def save(self, name: str, array: np.ndarray) -> None:
        with self.writing(name) as file:
            np.save(file, np.asarray(array, order="C"), allow_pickle=False)

    def load(self, name: str) -> np.ndarray:
        return self.view(name).copy()

    def view(self, name: str) -> np.ndarray:
        """Like `load`, but read-only. From a disk, only the parts that are used are read."""
        content = self.content(name)
        start = _MAGIC_BYTES + 2 + int.from_bytes(content[_MAGIC_BYTES : _MAGIC_BYTES + 2], "little")
        shape, dtype = _parsed(content[_MAGIC_BYTES:start])
        return np.frombuffer(content, dtype, math.prod(shape), start).reshape(shape)

    def remove(self, name: str) -> None:
        self.folder.remove(name)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __dask_tokenize__(self) -> str:
        return self.token


@lru_cache(maxsize=256)
def _parsed(header: bytes) -> tuple[tuple[int, ...], np.dtype]:
    """Of a file from `np.save`. Most tiles have the same header, and parsing one takes longer than reading a halo."""
    with _PARSING:
        shape, _, dtype = np.lib.format.read_array_header_1_0(io.BytesIO(header))
    return shape, dtype
