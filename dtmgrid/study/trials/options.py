"""The options of `extract` that a comparison takes and sweeps, and their values for each scene."""

import os
from collections.abc import Mapping
from typing import Any, get_args

from dtmgrid.api.evidence import several
from dtmgrid.engines.base import Source
from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io.masks.chosen import Chosen
from dtmgrid.storage.locating import as_folder, files_in

FILE_ENDINGS = {
    "prior": "_prior",
    "canopy_height": "_canopy",
    "ground_points": "_points",
    "breaklines": "_breaklines",
    "ground_mask": "_ground",
    "object_mask": "_objects",
    "water_mask": "_water",
    "image": "_image",
    "by": "_classes",
}
"""In a folder, a scene's file has the scene's name, with this ending or without."""
READING = ("resolution", "percentile", "bounds", "like")
"""Those that decide how a scene is gridded or cut."""
DEFAULTS: dict[str, Any] = {
    **dict.fromkeys((*READING, *list(FILE_ENDINGS)[:-1], "ground_points_crs", "ground_points_offset", "chunk_size")),
    "source": "auto",
    "screening": True,
    "use_classes": False,
}

_SIDECARS = (".shx", ".dbf", ".prj", ".cpg", ".tfw", ".xml", ".qix", ".sbn", ".sbx")


def checked(name: str, value: Any) -> Any:
    """The value as `extract` takes it."""
    if name == "source" and value not in ("auto", *get_args(Source)):
        raise ParameterError(f"there is no source {value!r}; choose auto, lidar or stereo")
    if isinstance(DEFAULTS[name], bool):
        if value not in (True, False):
            raise ParameterError(f"{name} is on or off, not {value!r}")
        return bool(value)
    return int(value) if name in ("chunk_size", "ground_points_crs") and isinstance(value, float) else value


def paths_in(options: Mapping[str, Any]) -> list[str]:
    values = (value for name in (*FILE_ENDINGS, "like") for value in several(options.get(name)))
    return [os.fspath(value) for value in values if isinstance(value, str | os.PathLike)]


def for_scene(name: str, value: Any, stem: str) -> Any:
    """A folder that has files named after the scene gives one of them. Any other serves as it is, as tiles may."""
    if isinstance(value, list | tuple) and name in FILE_ENDINGS:
        return [for_scene(name, one, stem) for one in value]
    if name not in FILE_ENDINGS or not isinstance(value, str | os.PathLike):
        return value
    chosen = Chosen.of(value)
    if not (folder := as_folder(chosen.source)):
        return value
    files = [path for path in files_in(folder) if path.suffix.lower() not in _SIDECARS]
    for wanted in (stem + FILE_ENDINGS[name], stem):
        if found := [path for path in files if path.stem == wanted]:
            return f"{found[0]}{os.fspath(value).removeprefix(os.fspath(chosen.source))}"
    if any(path.stem.endswith(FILE_ENDINGS[name]) for path in files):
        raise InputError(f"{chosen.source} has no {stem}{FILE_ENDINGS[name]}; add it, or leave the scene out")
    return value
