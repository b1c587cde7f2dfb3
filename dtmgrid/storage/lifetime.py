"""When a temporary folder may be removed: once no result needs it, and no thread is writing to it."""

import sys
import threading
import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dtmgrid.errors import OutputError

# Folders whose result was dropped while a cluster may still be computing it, as after `result = result.persist()`.
_lingering: list[object] = []

_changed = threading.Condition()
_writers = Counter[str]()
_closed: set[str] = set()


def own(owner: object, folder: object) -> None:
    """Keep `folder` alive as long as `owner`, and beyond that while a cluster is at work."""
    if not _cluster_is_busy():
        _lingering.clear()
    weakref.finalize(owner, _drop, folder)


@contextmanager
def writing_to(place: str) -> Iterator[None]:
    """dask's threads finish their tasks after a failure or Ctrl-C, and must not write behind the clean-up."""
    with _changed:
        if place in _closed:
            raise OutputError("the run has ended, and its files were removed; run it again")
        _writers[place] += 1
    try:
        yield
    finally:
        with _changed:
            _writers[place] -= 1
            _changed.notify_all()


def close(place: str) -> None:
    """Refuse further `writing_to` it in this process, and wait for what has begun."""
    with _changed:
        _closed.add(place)
        _changed.wait_for(lambda: not _writers[place])
        del _writers[place]


def _drop(folder: object) -> None:
    if _cluster_is_busy():
        _lingering.append(folder)


def _cluster_is_busy() -> bool:
    with suppress(KeyError, ValueError, AttributeError):
        return bool(sys.modules["distributed"].Client.current().futures)
    return False
