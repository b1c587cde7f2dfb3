"""Decoding a cloud while the libraries of the later stages load, which would leave all cores but one idle."""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module

import dask.config
import dask.threaded

from dtmgrid.clouds.buckets import Buckets
from dtmgrid.engines.catalogue import ENGINES
from dtmgrid.io.points.cloud import open_cloud
from dtmgrid.io.points.files import CloudSource
from dtmgrid.io.points.selection import Selection

_TURN_SECONDS = 0.0002  # That the importing thread may keep a decoding one waiting. Shorter slows the imports.


@contextmanager
def decoded_ahead(cloud: CloudSource, crs: str | None, z_unit: str | None, engine: str) -> Iterator[None]:
    """Within, opening the whole cloud finds its points decoded. Other schedulers than threads get no head start."""
    if dask.config.get("scheduler") is not dask.threaded.get:
        yield
        return
    files = open_cloud(cloud, crs=crs, z_unit=z_unit).files
    with _importing("dtmgrid.api.extract", ENGINES[engine].module):
        _held = Buckets.of(files, Selection())  # They are shared only while something holds them.
    yield


@contextmanager
def _importing(*modules: str) -> Iterator[None]:
    """A failure shows when a module is imported for use."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_TURN_SECONDS)
    try:
        with ThreadPoolExecutor(1) as importer:
            for module in modules:
                importer.submit(import_module, module)
            yield
    finally:
        sys.setswitchinterval(usual)
