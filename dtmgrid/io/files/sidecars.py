"""The files that other programs keep beside a raster or a cloud, and would apply to its successor."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from dtmgrid.errors import InputError
from dtmgrid.storage.locating import ListablePath

# Statistics, a CRS, overviews, masks and attribute tables, which are named after the whole file name.
_ADDED = (".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml", ".vat.dbf", ".vat.cpg")
# World files and spatial indexes, which replace the suffix. So each may belong to a file with any of these.
_TIFF = (".tif", ".tiff")
_REPLACING = {".tfw": _TIFF, ".tifw": (".tif",), ".tiffw": (".tiff",), ".lax": (".las", ".laz")}
_ERDAS_START, _ERDAS_HEAD = b"EHFA_HEADER_TAG", 2**20


def sidecars_of(path: ListablePath) -> Sequence[ListablePath]:
    """Those that may exist, in either case, and can belong to no other file."""
    if not isinstance(path, Path):
        with suppress(InputError):  # A user may be allowed to write a store, and not to list it.
            beside = path.parent.names(path.name)
            return [path.with_name(name) for name in beside if name[len(path.name) :].lower() in _ADDED]
        return []
    names = [path.with_name(path.name + spelling) for added in _ADDED for spelling in (added, added.upper())]
    own, others = path.suffix.lower(), _suffixes_of_namesakes(path)
    for suffix, owners in _REPLACING.items():
        if own in owners and not others.intersection(owners):
            names += [path.with_suffix(suffix), path.with_suffix(suffix.upper())]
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
