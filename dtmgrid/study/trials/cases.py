"""The scenes of a comparison, each with its reference and other tools' results, found by name."""

import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from dtmgrid.errors import DtmgridWarning, InputError, ParameterError
from dtmgrid.io.points.files import is_cloud, list_files
from dtmgrid.io.vectors.reading import is_vector
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.storage.locating import as_folder, files_in, listable_path
from dtmgrid.storage.names import PathLike, file_name, is_on_disk
from dtmgrid.study.trials.runs import distinct

Item = PathLike | xr.DataArray

_RASTER_SUFFIXES = (".tif", ".tiff", ".gtiff", ".cog", ".vrt", ".asc", ".img")
_REFERENCE = "_ref"


@dataclass(frozen=True)
class Case:
    name: str
    data: Item
    reference: Item | None
    trusts_own_labels: bool
    """Whether a classified cloud is also a reference for itself, as it is unless the user names one."""
    others: Mapping[str, Item | None]
    """By the name of the run. None where a tool's folder has no DTM for this scene."""

    @property
    def stem(self) -> str:
        """By which its files are found in folders."""
        return _stem(self.data)

    @property
    def paths(self) -> list[PathLike]:
        items = [self.data, self.reference, *self.others.values()]
        return [item for item in items if isinstance(item, str | os.PathLike)]


def find_cases(inputs: Sequence[Item], reference: Item | None, others: Mapping[str, Item]) -> list[Case]:
    in_memory = reference is None or isinstance(reference, np.ndarray | pd.DataFrame)
    for item in (*inputs, *others.values(), *([] if in_memory else [reference])):
        _require(item)
    paths = (listable_path(item) for item in (reference, *others.values()) if isinstance(item, str | os.PathLike))
    named = {path.resolve() for path in paths if path}
    scenes = _without_references([scene for item in inputs for scene in _scenes_in(item, named)])
    if not scenes:
        raise ParameterError("there is nothing to compare on; give a DSM, a point cloud or a folder of them")
    cases = [
        Case(
            name,
            scene,
            _beside(scene) if reference is None else _counterpart(scene, reference, _REFERENCE),
            reference is None,
            {tool: _counterpart(scene, place, "_dtm") for tool, place in others.items()},
        )
        for name, scene in zip(_names(scenes), scenes, strict=True)
    ]
    if reference is not None and (lacking := [case.name for case in cases if case.reference is None]):
        message = f"{reference} has no reference for {', '.join(lacking)}; name each NAME or NAME_ref, after its scene"
        if len(lacking) == len(cases):
            raise InputError(message)
        warnings.warn(message, DtmgridWarning, stacklevel=3)
    return cases


def _require(item: object) -> None:
    if not isinstance(item, str | os.PathLike | xr.DataArray):
        raise ParameterError(f"scenes, references and DTMs are paths or DataArrays, not {type(item).__name__}")
    if not isinstance(item, xr.DataArray) and is_on_disk(item) and not Path(os.fspath(item).partition("|")[0]).exists():
        raise InputError(f"{item} does not exist; check the path")


def _scenes_in(item: Item, named: set[AnyPath]) -> list[Item]:
    """A folder's rasters are no scenes if they are `named` as the reference or a result. A cloud can be both."""
    if isinstance(item, xr.DataArray):
        return [item]
    if not (folder := as_folder(item)):
        return [listable_path(item) or item]
    files = [path for path in _files_in(folder) if path.resolve() not in named or is_cloud(path)]
    scenes: list[Item] = [path for path in files if not path.stem.endswith(_REFERENCE)]
    if not scenes:
        raise InputError(f"{item} holds no rasters or point clouds; name the folder that the scenes are in")
    return scenes


def _without_references(scenes: list[Item]) -> list[Item]:
    """A shell's * names the references too. A file named twice counts once."""
    references = {found.resolve() for found in map(_beside, scenes) if found}
    unique = {scene.resolve() if isinstance(scene, AnyPath) else id(scene): scene for scene in scenes}
    return [scene for key, scene in unique.items() if key not in references]


def _files_in(folder: AnyPath) -> list[AnyPath]:
    clouds = list_files(folder) if is_cloud(folder) else []
    rasters = [path for path in files_in(folder) if path.suffix.lower() in _RASTER_SUFFIXES and path.name[0] != "."]
    return sorted({*clouds, *rasters})


def _beside(scene: Item) -> AnyPath | None:
    return _find(scene.parent, [scene.stem + _REFERENCE]) if isinstance(scene, AnyPath) else None


def _counterpart(scene: Item, place: Item, ending: str) -> Item | None:
    """A file serves every scene; a folder has one for each, under the scene's name."""
    folder = as_folder(place)
    return _find(folder, [_stem(scene) + ending, _stem(scene)], but=scene) if folder else place


def _find(folder: AnyPath, stems: list[str], but: Item | None = None) -> AnyPath | None:
    """By the order of the stems, and rasters before clouds."""
    files = [path for path in files_in(folder) if path.stem in stems]
    files = [path for path in files if not (isinstance(but, AnyPath) and path.resolve() == but.resolve())]
    files = [path for path in files if path.suffix.lower() in _RASTER_SUFFIXES or is_cloud(path) or is_vector(path)]
    return min(
        files,
        key=lambda path: (stems.index(path.stem), path.suffix.lower() not in _RASTER_SUFFIXES, path),
        default=None,
    )


def _stem(scene: Item) -> str:
    if isinstance(scene, xr.DataArray):
        return file_name(scene.encoding.get("source", str(scene.name or "scene"))).stem
    return file_name(scene).stem


def _names(scenes: list[Item]) -> list[str]:
    """The stem, with the folder and suffix where two scenes share it."""
    stems = Counter(map(_stem, scenes))
    names = [
        f"{scene.resolve().parent.name}/{scene.name}" if isinstance(scene, AnyPath) and stems[scene.stem] > 1 else stem
        for scene, stem in zip(scenes, map(_stem, scenes), strict=True)
    ]
    # A name that isn't valid UTF-8 could be written to neither the table nor the report.
    return distinct(os.fsencode(name).decode(errors="replace") for name in names)
