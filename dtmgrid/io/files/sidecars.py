"""The files that other programs keep beside a raster or a cloud, and would apply to its successor."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from dtmgrid.errors import InputError
from dtmgrid.storage.addresses import AnyPath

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
    spellings = (f"{path}{spelling}" for added in _ADDED for spelling in (added, added.upper()))
    names = [Path(name) for name in spellings if os.path.lexists(name)]
    for suffix, owners in _REPLACING.items():
        found = [name for name in map(path.with_suffix, (suffix, suffix.upper())) if os.path.lexists(name)]
        if found and path.suffix.lower() in owners and not _suffixes_of_namesakes(path).intersection(owners):
            names += found
    return names + [name for name in map(path.with_suffix, (".aux", ".AUX", ".rrd")) if _is_pyramid_of(path, name)]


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
