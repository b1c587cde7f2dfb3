"""A terrain for each tile of a survey, made in blocks that know nothing of each other.

A raster's tags record its settings and the tiles within its margin, so a run resumes with no other record.
"""

import gc
import hashlib
import inspect
import json
import logging
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from dask.base import tokenize
from scipy import ndimage

from dtmgrid.api.classify_points import classified_name, classify
from dtmgrid.api.dataset import VARIABLES, as_writable
from dtmgrid.api.evidence import several
from dtmgrid.api.extract import extract, settings_as_tags
from dtmgrid.api.scope import Margin, Scope
from dtmgrid.api.tile_index import HEADERS_A_TASK, Reader, Tile, version_of
from dtmgrid.engines.base import Engine
from dtmgrid.engines.classes import Classes
from dtmgrid.engines.registry import make_engine, settings_of
from dtmgrid.errors import InputError, OutputError, ParameterError
from dtmgrid.graphs import cluster_threads, map_apart
from dtmgrid.io.files.outputs import output_folder
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.inputs import files_read, names_clouds
from dtmgrid.io.points.files import list_files
from dtmgrid.io.rasters.gdal import open_raster
from dtmgrid.io.rasters.geotiff.creation import Options, check_options
from dtmgrid.io.rasters.geotiff.writable import Writable
from dtmgrid.io.rasters.geotiff.writing import write_all
from dtmgrid.io.rasters.listing import list_rasters
from dtmgrid.io.rasters.warping.area import GridRequest
from dtmgrid.io.rasters.warping.regridding import onto
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.storage.locating import as_folder, files_in, locate, writable_path
from dtmgrid.storage.names import PathLike, file_name, is_on_disk
from dtmgrid.tiling.tiles import TILE, Window
from dtmgrid.version import __version__

log = logging.getLogger("dtmgrid")

BLOCK_SIZE = 8192
"""Working cells. The margin adds a quarter to the work on such a block. Smaller blocks take less scratch space."""
_OPEN_FILES = 64
_READING, _LABELLING = ("crs", "z_unit", "nodata", "percentile"), ("keep_classes", "height_above_ground")
_FILES = ("image", "ground_mask", "object_mask", "water_mask", "prior", "canopy_height", "breaklines", "ground_points")
_TAG = "survey"

Record = dict[str, Any]
"""What a raster's tag tells: digests of its `settings` and `inputs`, the survey's `cells` and `unit`, and `others`."""


def extract_tiles(
    tiles: PathLike | Sequence[PathLike],
    output: PathLike | Mapping[str, PathLike],
    engine: str | Engine = "crf",
    *,
    resume: bool = False,
    overwrite: bool = False,
    block_size: int | None = None,
    cog: bool = False,
    options: Options | None = None,
    **settings: Any,
) -> dict[str, str]:
    """Write a terrain for each tile of a survey of any size, under the tile's name. They join without seams.

    Args:
        tiles: Rasters or clouds, or folders of either.
        output: The terrains' folder, or folders by name: "dtm", any other grid of `extract`, "classified", "suspects".
        engine: As for `extract`.
        resume: Whether to keep the outputs that are finished, unless their tile or one near it has changed.
        overwrite: Whether earlier outputs may be replaced; with `resume`, those of other settings.
        block_size: Roughly, the side of the blocks that are labelled in one go, in working cells. By default 8,192.
        cog: Whether to write Cloud Optimized GeoTIFFs.
        options: GDAL creation options.
        **settings: Arguments of `extract` but `like` and `align`; `bounds` picks the tiles that it overlaps. Also
            `crs`, `z_unit`, `nodata` and `percentile`, and `keep_classes` and `height_above_ground`.

    Returns:
        "written" or "kept", by the name of each tile.

    Raises:
        DtmgridError: At the end, naming all the tiles that failed. The others are written.

    Example:
        >>> import tempfile, dtmgrid
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     dtmgrid.extract_tiles(["sample_data/dsm.tif"], folder, "mrf")
        {'dsm.tif': 'written'}
    """
    if not (block_size is None or (isinstance(block_size, int) and block_size > 0)):
        raise ParameterError(f"the block size must be a positive number of cells, not {block_size!r}")
    are_clouds = names_clouds(tiles)
    paths = [_absolute(path) for path in (list_files if are_clouds else list_rasters)(tiles)]
    area = GridRequest.of(settings.pop("bounds", None), None, settings.get("resolution"))
    run = _Run.of(are_clouds, output, make_engine(engine, preset=settings.pop("preset", None)), settings, cog, options)
    with ExitStack() as folders:
        for folder in run.folders.values():
            folders.enter_context(output_folder(folder))
        sound, faults = run.reader.index(paths)
        wanted = [tile for tile in sound if _overlaps(tile, area)]
        if sound and not wanted:
            raise ParameterError("--bounds overlap no tile; give W S E N in the tiles' CRS")
        records = run.earlier_records(paths, wanted, resume, overwrite)
        outcomes = dict.fromkeys((tile.path for tile in wanted), "kept")
        blocks = _Block.of_survey(run, sound, wanted, records).split(block_size or BLOCK_SIZE) if sound else []
        for number, (written, damaged) in enumerate(map_apart(_Block.write, blocks), 1):
            outcomes |= dict.fromkeys(written, "written")
            faults |= damaged
            if len(blocks) > 1:
                log.log(logging.INFO + 5, "Finished block %d of %d.", number, len(blocks))
    if faults:
        by_cause = defaultdict(list)
        for path, cause in faults.items():
            by_cause[cause].append(file_name(path).name)
        listed = "; ".join(f"{', '.join(names)} ({cause})" for cause, names in by_cause.items())
        raise InputError(
            f"{len(faults):,} tile(s) failed, and the other {len(outcomes.keys() - faults):,} are finished; mend them "
            f"and run again with --resume: {listed}"
        )
    return {file_name(path).name: outcome for path, outcome in outcomes.items()}


@dataclass(frozen=True)
class _Run:
    """What is asked for."""

    reader: Reader
    folders: Mapping[str, AnyPath]
    engine: Engine
    settings: Mapping[str, Any]
    cog: bool
    options: Options | None

    @classmethod
    def of(
        cls, are_clouds: bool, output: Any, engine: Engine, given: dict[str, Any], cog: bool, options: Any
    ) -> "_Run":
        folders = dict(output) if isinstance(output, Mapping) else {"dtm": output}
        of_clouds = {"dsm", "gridded", "classified", "percentile", *_LABELLING}
        foreign = {"like", "align", "dsm"} | ({"nodata"} if are_clouds else of_clouds)
        usual = {name: one.default for name, one in inspect.signature(extract).parameters.items()}
        usual |= dict.fromkeys(_READING) | dict.fromkeys(_LABELLING, False)
        given = {name: value for name, value in given.items() if name not in usual or not _is(value, usual[name])}
        for name in sorted(given.keys() - (usual.keys() - foreign)):
            raise ParameterError(f"{name} doesn't apply to these tiles with a folder as the output; leave it out")
        outputs = {*VARIABLES, "classified", "suspects"} - (set() if are_clouds else of_clouds)
        if "dtm" not in folders or folders.keys() - outputs:
            raise ParameterError(f"name a folder for dtm, and for any of: {', '.join(sorted(outputs - {'dtm'}))}")
        check_options(options, cog)
        for name in given.keys() & _FILES:
            files = [_absolute(one) for one in several(given[name])]
            given[name] = files if isinstance(given[name], list | tuple) else files[0]
        reader = Reader(are_clouds, {name: given[name] for name in _READING if name in given})
        return cls(
            reader, {name: writable_path(_absolute(one)) for name, one in folders.items()}, engine, given, cog, options
        )

    @cached_property
    def other_files(self) -> list[PathLike]:
        """That are read, besides the tiles."""
        given = [one for name in _FILES for one in several(self.settings.get(name))]
        model = settings_of(self.engine).get("model")
        return [*files_read([os.fspath(one) for one in given if isinstance(one, str | os.PathLike)]), *several(model)]

    @cached_property
    def digest(self) -> str:
        """Of all that the outputs depend on but the tiles."""
        settings = {name: list(map(_described, several(value))) for name, value in sorted(self.settings.items())}
        settings.pop("chunk_size", None)
        writing = self.cog, sorted((self.options or {}).items())
        return _digest(
            [__version__, settings_as_tags(self.engine), settings, writing, *map(version_of, self.other_files)]
        )

    def outputs(self, path: PathLike) -> dict[str, AnyPath]:
        name = file_name(path)
        stem = name.stem.removesuffix(".copc").removesuffix(".hgt")
        raster = name.name if name.suffix.lower() in (".tif", ".tiff") else f"{stem}.tif"
        names = {"classified": classified_name(name), "suspects": f"{stem}.gpkg"}
        return {output: folder / names.get(output, raster) for output, folder in self.folders.items()}

    def earlier_records(
        self, paths: Sequence[PathLike], wanted: Sequence[Tile], resume: bool, overwrite: bool
    ) -> dict[AnyPath, Record]:
        """Check the outputs' names. Returns those that may be kept; a file that is no raster has an empty record."""
        taken = {_identity(one): "an input" for one in (*paths, *self.other_files)}
        for output in (output for path in paths for output in self.outputs(path).values()):
            if clash := taken.get(_identity(output)):
                raise OutputError(
                    f"{output} is also {clash}; give each output its own folder, and each tile its own name"
                )
            taken[_identity(output)] = "another output"
        listed = {file for folder in self.folders.values() if as_folder(folder) for file in files_in(folder)}
        existing = [output for tile in wanted for output in self.outputs(tile.path).values() if output in listed]
        if existing and not (resume or overwrite):
            raise OutputError(f"{existing[0]} exists; give --resume to keep what is finished, or --overwrite")
        rasters = [output for output in existing if output.suffix.lower() in (".tif", ".tiff")]
        records = dict(zip(rasters, map_apart(_record_in, rasters, HEADERS_A_TASK), strict=True))
        for output, record in records.items():
            if record.get("is_foreign"):
                raise OutputError(f"{output} is no terrain of dtmgrid's, and may be an input; name another folder")
            if record.get("settings", self.digest) != self.digest and not overwrite:
                raise OutputError(f"{output} was made with other settings; give those, or add --overwrite to redo it")
        kept = {output: records.get(output, {}) for output in existing if resume}
        return {output: record for output, record in kept.items() if record.get("settings", self.digest) == self.digest}


@dataclass(frozen=True)
class _Block:
    """Tiles to write, with all those in their margins."""

    run: _Run
    digest: str
    whole: GeoGrid
    unit: str | None
    margin: Margin
    tiles: Sequence[Tile]
    windows: np.ndarray
    """Where each tile lies in `whole`."""
    due: Sequence[int]
    """The numbers of the tiles to write."""
    records: Mapping[AnyPath, Record]

    @classmethod
    def of_survey(cls, run: _Run, tiles: list[Tile], wanted: list[Tile], records: dict[AnyPath, Record]) -> "_Block":
        """A resumed run keeps the first one's cells and their alignment, so that new outputs join the old."""
        earlier = next(filter(None, records.values()), None)
        if earlier and run.reader.are_clouds:
            cells, unit = GeoGrid(Affine(*earlier["cells"]), (1, 1), tiles[0].crs), earlier["unit"]
        else:
            cells, unit = run.reader.settle(tiles, run.settings.get("resolution"))
        windows = np.array([cells.window_over(tile.bounds) for tile in tiles])
        extent = _around(windows)
        first = cells.part(Window(*extent[:2], extent.top + 1, extent.left + 1))
        if earlier and (corner := cells.window_of(replace(first, transform=Affine(*earlier["cells"])))):
            first, unit = cells.part(corner), earlier["unit"]
        margin = Margin.of(first, Classes() if run.settings.get("use_classes") else run.engine)
        top, left = (extent[:2] - np.subtract(extent, cells.window_over(first.bounds))[:2] % margin.alignment).tolist()
        whole, numbers = cells.part(Window(top, left, *extent[2:])), {id(one): n for n, one in enumerate(tiles)}
        due = [numbers[id(tile)] for tile in wanted]
        return cls(run, run.digest, whole, unit, margin, tiles, windows - (top, left, top, left), due, records)

    def split(self, size: int) -> "list[_Block]":
        """Into blocks of adjoining tiles that are not finished, and into smaller ones until a cluster has enough."""
        squares, shape = defaultdict(list), np.array(self.whole.shape)
        counts = np.maximum(1, np.round(shape / np.multiply(size, self.margin.joined)))
        for number in self.due:
            centre = np.add(self.windows[number, :2], self.windows[number, 2:]) // 2
            squares[*centre * counts // shape].append(number)
        unfinished = (self._part(due)._unfinished() for due in squares.values())
        blocks = [block._part(due) for block in unfinished for due in block._adjoining()]
        return self.split(size // 2) if 0 < len(blocks) < cluster_threads() and size > TILE else blocks

    def write(self) -> tuple[list[PathLike], dict[PathLike, str]]:
        """Returns the tiles that were written, and what is wrong with others."""
        try:
            if self.due:
                self._write()
            return [self.tiles[number].path for number in self.due], {}
        except InputError as error:
            cause = str(error)
        finally:
            gc.collect()  # A result's graph has cycles, and holds its scratch space.
        damaged = {tile.path: damage for tile in self.tiles if (damage := self.run.reader.damage(tile))}
        if not damaged:
            return [], {self.tiles[number].path: cause for number in self.due}
        sound = [number for number, tile in enumerate(self.tiles) if tile.path not in damaged]
        written, more = self._with(sound)._unfinished().write()
        return written, damaged | more

    def _near(self, window: Window) -> np.ndarray:
        """Whether each tile lies in the window's margin."""
        around = self.margin.around(window)
        return np.asarray(((self.windows[:, :2] < around[2:]) & (self.windows[:, 2:] > around[:2])).all(axis=1))

    def _with(self, numbers: Sequence[int]) -> "_Block":
        due, tiles = set(self.due), [self.tiles[number] for number in numbers]
        kept = [place for place, number in enumerate(numbers) if number in due]
        outputs = (output for place in kept for output in self.run.outputs(tiles[place].path).values())
        records = {output: self.records[output] for output in outputs if output in self.records} if self.records else {}
        return replace(self, tiles=tiles, windows=self.windows[list(numbers)], due=kept, records=records)

    def _part(self, due: Sequence[int]) -> "_Block":
        block = replace(self, due=due)._with(np.flatnonzero(self._near(_around(self.windows[list(due)]))).tolist())
        near = np.any([block._near(Window(*block.windows[number])) for number in block.due], axis=0)
        return block._with(np.flatnonzero(near).tolist())

    def _adjoining(self) -> Iterator[list[int]]:
        """The tiles that are due, in groups with more than a margin between them."""
        if self.due:
            windows = [Window(*self.windows[number].tolist()).coarser(*self.margin.cells) for number in self.due]
            covered = np.zeros((extent := _around(np.array(windows))).shape, bool)
            for window in windows:
                covered[window.within(extent)] = True
            labels, count = ndimage.label(covered, np.ones((3, 3)))
            groups = np.array([labels[window.top - extent.top, window.left - extent.left] for window in windows])
            yield from (np.array(self.due)[groups == group].tolist() for group in range(1, count + 1))

    def _record(self, number: int) -> Record:
        near = np.flatnonzero(self._near(Window(*self.windows[number]))).tolist()
        inputs = _digest(sorted(repr(self.tiles[other].version) for other in near))
        others = sorted(self.run.folders.keys() - VARIABLES)
        return {
            "settings": self.digest,
            "inputs": inputs,
            "cells": self.whole.transform[:6],
            "unit": self.unit,
            "others": others,
        }

    def _unfinished(self) -> "_Block":
        def is_finished(number: int) -> bool:
            records = {name: self.records.get(path) for name, path in self.run.outputs(self.tiles[number].path).items()}
            if None in records.values() or records.keys() - VARIABLES - set((records["dtm"] or {}).get("others", ())):
                return False
            found = {(records[name] or {}).get("inputs") for name in records.keys() & VARIABLES}
            return found == {self._record(number)["inputs"]}

        return replace(self, due=[number for number in self.due if not (self.records and is_finished(number))])

    def _write(self) -> None:
        """The terrains come last, since their tags vouch for the files that have none."""
        run, paths = self.run, [tile.path for tile in self.tiles]
        window = self.margin.around(_around(self.windows[list(self.due)])).overlap(self.whole.whole)
        covered = _around(self.windows)
        part = self.whole.part(window.overlap(Window(*self.margin.aligned(covered)[:2], *covered[2:])))
        reader = (
            replace(run.reader, arguments={**run.reader.arguments, "z_unit": self.unit}) if self.unit else run.reader
        )
        dsm = reader.open(paths, GridRequest(like=part), colours=names_clouds(run.settings.get("image")))
        dsm = dsm if reader.are_clouds else onto(dsm, replace(part, crs=GeoGrid.of(dsm).crs))
        part = GeoGrid.of(dsm)
        settings = {name: value for name, value in run.settings.items() if name not in _READING + _LABELLING}
        result = extract(Scope(dsm, self.whole, part, None, None, has_area=True), run.engine, **settings)
        source = {"source": str(result["source"].to_numpy())}
        if "classified" in run.folders:
            only = {locate(self.tiles[number].path) for number in self.due}
            labelling = {name: run.settings[name] for name in _LABELLING if name in run.settings}
            classify(paths, result, run.folders["classified"], only=only, overwrite=True, **labelling)
        grids = {name: replace(as_writable(result[name]), sources=()) for name in run.folders if name in VARIABLES}
        due = sorted(self.due, key=lambda number: (self.windows[number, :2] // (2 * TILE)).tolist())
        step = _OPEN_FILES // len(grids)
        for start in range(0, len(due), step):
            files = {}
            for number in due[start : start + step]:
                grid, outputs = self._grid_of(number, part), run.outputs(self.tiles[number].path)
                if "suspects" in outputs:
                    from dtmgrid.api.suspects import suspects  # With pandas and shapely.

                    suspects(onto(result, grid), outputs["suspects"], overwrite=True)
                for name, whole in grids.items():
                    cut = _cut(whole, result[name], grid)
                    files[outputs[name]] = replace(
                        cut, tags=cut.tags | source | {_TAG: json.dumps(self._record(number))}
                    )
            write_all(files, overwrite=True, cog=run.cog, options=run.options)

    def _grid_of(self, number: int, part: GeoGrid) -> GeoGrid:
        own = self.tiles[number].grid
        grid = GridRequest(resolution=self.run.settings.get("resolution")).for_output(own) if own else None
        return replace(grid or self.whole.part(Window(*self.windows[number].tolist())), crs=part.crs)


def _cut(whole: Writable, values: xr.DataArray, grid: GeoGrid) -> Writable:
    """A tile of a block's grid. Going through xarray would take longer than writing a small one."""
    if (window := whole.grid.window_of(grid)) and window.overlap(whole.grid.whole) == window:
        return replace(whole, values=whole.values[window.within(whole.grid.whole)], grid=grid)
    return as_writable(onto(values, grid))


def _record_in(raster: AnyPath) -> Record:
    """Empty if it is damaged."""
    with suppress(InputError), open_raster(raster) as file:
        tags = file.tags()
        return json.loads(tags[_TAG]) if _TAG in tags else {"settings": None, "is_foreign": "working_cell" not in tags}
    return {}


def _overlaps(tile: Tile, area: GridRequest) -> bool:
    box = area.area_in(tile.crs)
    return not box or bool(np.all(np.less(tile.bounds[:2], box[2:]) & np.greater(tile.bounds[2:], box[:2])))


def _around(windows: np.ndarray) -> Window:
    return Window(*windows[:, :2].min(axis=0).tolist(), *windows[:, 2:].max(axis=0).tolist())


def _absolute(given: Any) -> Any:
    """A worker has its own working folder."""
    return os.path.abspath(given) if isinstance(given, str | os.PathLike) and is_on_disk(given) else given  # noqa: PTH100


def _identity(path: PathLike) -> str:
    return os.path.realpath(path) if is_on_disk(path) else os.fspath(path)


def _is(value: object, usual: object) -> bool:
    return value is usual or (isinstance(value, str) and value == usual)


def _described(value: object) -> str:
    """A file goes by its name alone, so that a run may resume from another folder."""
    if isinstance(value, str | os.PathLike):
        return file_name(value).name
    return str(float(value)) if isinstance(value, int | float) else tokenize(value)


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
