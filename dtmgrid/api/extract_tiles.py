"""A terrain for each tile of a survey, made in blocks that know nothing of each other.

A raster's tags record its settings and the tiles within its margin, so a run resumes with no other record.
"""

import gc
import hashlib
import json
import os
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from dask.base import tokenize
from pyproj import CRS
from scipy import ndimage

from dtmgrid.api.classify_points import LABELLING, classified_name, classify
from dtmgrid.api.evidence import several
from dtmgrid.api.extract import Extraction
from dtmgrid.api.rasterize import rasterize_on
from dtmgrid.api.scope import READING, Margin, Scope
from dtmgrid.clouds.survey import Survey
from dtmgrid.engines.base import Engine
from dtmgrid.engines.registry import settings_of
from dtmgrid.errors import InputError, OutputError, ParameterError, say
from dtmgrid.graphs import cluster_threads, map_apart
from dtmgrid.io.crs import units
from dtmgrid.io.files.outputs import file_identity, output_folder
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.inputs import files_read, names_clouds
from dtmgrid.io.points.batch import Box, Piece
from dtmgrid.io.points.cloud import list_files, open_cloud
from dtmgrid.io.rasters.area import GridRequest
from dtmgrid.io.rasters.dsm import open_for
from dtmgrid.io.rasters.gdal import open_raster
from dtmgrid.io.rasters.geotiff.creation import Options, check_options
from dtmgrid.io.rasters.geotiff.writable import Writable
from dtmgrid.io.rasters.geotiff.writing import write_all
from dtmgrid.io.rasters.heights import HeightFile
from dtmgrid.io.rasters.listing import list_rasters
from dtmgrid.io.rasters.mosaic import Mosaic
from dtmgrid.io.rasters.warping import onto
from dtmgrid.stages.products import VARIABLES, as_writable
from dtmgrid.storage.addresses import AnyPath, identity
from dtmgrid.storage.locating import as_folder, files_in, locate, writable_path
from dtmgrid.storage.names import PathLike, file_name, is_on_disk
from dtmgrid.tiling import TILE, Window
from dtmgrid.version import __version__

BLOCK_SIZE = 8192
"""Working cells. The margin adds a quarter to the work on such a block. Smaller blocks take less scratch space."""
_WIDEST_BLOCK = 32_768  # Of the input's own cells, so that a block of a drone survey stays within a raster's limit.
_OPEN_FILES = 64
_FILES = ("image", "ground_mask", "object_mask", "water_mask", "prior", "canopy_height", "breaklines", "ground_points")
_OF_CLOUDS = {"dsm", "gridded", "classified", "percentile", *LABELLING}
_TAG = "survey"

Record = dict[str, Any]
"""What a raster's tag tells: digests of its `settings` and `inputs`, the survey's `cells` and `unit`, and `others`."""

HEADERS_A_TASK = 32
_WIDEST = 6000  # Metres. A cloud's header that claims more may count a stray point, so the cloud is measured.
_CHECKED_POINTS = 100  # Against a header's bounds.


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

    Examples:
        >>> import tempfile, dtmgrid
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     dtmgrid.extract_tiles(["sample_data/dsm.tif"], folder, "mrf")
        {'dsm.tif': 'written'}
    """
    if not (block_size is None or (isinstance(block_size, int) and block_size > 0)):
        raise ParameterError(f"the block size must be a positive number of cells, not {block_size!r}")
    run = _Run.of(names_clouds(tiles), output, {"engine": engine, **settings}, cog, options)
    paths = [_absolute(path) for path in (list_files if run.reader.are_clouds else list_rasters)(tiles)]
    with ExitStack() as made:
        for folder in run.folders.values():
            made.enter_context(output_folder(folder))
        sound, faults = run.reader.index(paths)
        outcomes = {tile.path: "kept" for tile in sound if _overlaps(tile, run.area)}
        if sound and not outcomes:
            raise ParameterError("--bounds overlap no tile; give W S E N in the tiles' CRS")
        finished = run.finished(paths, outcomes, resume, overwrite)
        blocks = _Block.of_survey(run, sound, outcomes, finished).split(block_size or BLOCK_SIZE) if sound else []
        for number, (written, damaged) in enumerate(map_apart(_Block.write, blocks), 1):
            outcomes |= dict.fromkeys(written, "written")
            faults |= damaged
            if len(blocks) > 1:
                say(f"Finished block {number} of {len(blocks)}.")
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
class Tile:
    path: PathLike
    version: tuple
    """Changes with its name, its content or its place."""
    bounds: Box
    grid: GeoGrid | None
    """A raster's own."""
    crs: CRS | None
    unit: str | None
    """Of its heights, if it states one."""
    window: Window = Window(0, 0, 0, 0)  # noqa: RUF009
    """Its cells in the survey's grid, once that is settled."""
    made_from: str | None = None
    """If its outputs are finished, the digest of the tiles that they were made from."""

    @property
    def kind(self) -> tuple:
        """Tiles of one kind can be joined."""
        return self.crs and self.crs.srs, self.unit, self.grid and self.grid.transform[:2] + self.grid.transform[3:5]


@dataclass(frozen=True)
class Reader:
    are_clouds: bool
    arguments: Mapping[str, Any]
    """Of `open_dsm` or `rasterize`."""

    def open(self, paths: list[PathLike], request: GridRequest, unit: str | None = None, colours: bool = False) -> Any:
        arguments = {**self.arguments, "z_unit": unit} if unit else self.arguments
        if self.are_clouds:
            return rasterize_on(paths, request, colours=colours, **arguments)
        return open_for(request, paths, **arguments)

    def index(self, paths: Sequence[PathLike]) -> tuple[list[Tile], dict[PathLike, str]]:
        """The tiles that can be read and joined to the commonest kind, and what is wrong with each of the others."""
        found = dict(zip(paths, map_apart(self._tile, paths, HEADERS_A_TASK), strict=True))
        tiles = [tile for tile in found.values() if isinstance(tile, Tile)]
        kinds = Counter(tile.kind for tile in tiles)
        for kind, _ in kinds.most_common()[1:]:
            usual, odd = ([tile for tile in tiles if tile.kind == one] for one in (kinds.most_common()[0][0], kind))
            nearest = min(usual, key=lambda tile: np.abs(np.subtract(tile.bounds, odd[0].bounds)).sum())
            try:
                self._join([nearest.path, odd[0].path])
            except InputError as error:
                found |= {tile.path: str(error) for tile in odd}
        faults = {path: fault for path, fault in found.items() if isinstance(fault, str)}
        return [tile for tile in tiles if tile.path not in faults], faults

    def damage(self, tile: Tile) -> str | None:
        """Reads all of it."""
        try:
            dsm = self.open([tile.path], GridRequest(like=tile.grid))
            if not self.are_clouds:
                dsm.data.max().compute()
        except InputError as error:
            return str(error)
        return None

    def settle(self, tiles: Sequence[Tile], resolution: float | None) -> tuple[GeoGrid, str | None]:
        """The cells of the whole survey, and its unit of height where a sample must tell that."""
        finest = min(tiles, key=lambda tile: abs(tile.grid.transform.determinant) if tile.grid else 0)
        is_guessed = not any(tile.unit for tile in tiles) and units.implied_feet(finest.crs)
        if finest.grid and not is_guessed:
            return finest.grid, None
        # Tiles of the median size are neither slivers nor mostly empty.
        by_size = sorted(tiles, key=lambda tile: tile.version[1] or 0)
        candidates = by_size[len(tiles) // 2 :] + by_size[: len(tiles) // 2]
        count = int(np.clip(len(tiles) // 16, 1, 5))
        (samples,) = map_apart(partial(self._samples, count, resolution), [candidates[:HEADERS_A_TASK]])
        if not samples:
            raise InputError(self.damage(candidates[0]))
        grid = sorted((grid for grid, _ in samples), key=lambda grid: grid.cell)[len(samples) // 2]
        unit = Counter(unit for _, unit in samples).most_common()[0][0]
        return finest.grid or grid, unit if is_guessed else None

    def _samples(self, count: int, resolution: float | None, tiles: Sequence[Tile]) -> list[tuple[GeoGrid, str]]:
        def opened() -> Iterator[Any]:
            for tile in tiles:
                with suppress(InputError):
                    yield self.open([tile.path], GridRequest(resolution=resolution))

        return [(GeoGrid.of(dsm), dsm.attrs["units"]) for dsm in islice(opened(), count)]

    def _join(self, paths: Sequence[PathLike]) -> Any:
        crs, nodata, z_unit = map(self.arguments.get, ("crs", "nodata", "z_unit"))
        if self.are_clouds:
            return open_cloud(paths, crs=crs, z_unit=z_unit)
        return Mosaic.of([HeightFile.open(path, units.parse_crs(crs), nodata, z_unit) for path in paths])

    def _tile(self, path: PathLike) -> Tile | str:
        try:
            opened = self._join([path])
            if not self.are_clouds:
                box, grid, crs, unit = Box(*opened.grid.bounds), opened.grid, opened.grid.crs, opened.unit
            else:
                box, grid, crs = _bounds_of(opened), None, opened.crs
                unit = self.arguments.get("z_unit") or opened.files[0].georeference().z_unit
            return Tile(path, (*version_of(path), *box), box, grid, crs, unit or units.vertical_unit(crs))
        except InputError as error:
            return str(error)


@dataclass(frozen=True)
class _Run:
    """What is asked for."""

    reader: Reader
    folders: Mapping[str, AnyPath]
    area: GridRequest
    extraction: Extraction
    labelling: Mapping[str, Any]
    """Arguments of `classify`."""
    writing: Mapping[str, Any]
    """Arguments of `write_all`."""

    @classmethod
    def of(
        cls, are_clouds: bool, output: Any, settings: Mapping[str, Any], cog: bool, options: Options | None
    ) -> "_Run":
        """From the arguments of `extract_tiles`, which are checked."""
        inapplicable = {"nodata"} if are_clouds else _OF_CLOUDS
        folders = output if isinstance(output, Mapping) else {"dtm": output}
        offered = {*VARIABLES, "classified", "suspects"} - inapplicable
        if "dtm" not in folders or folders.keys() - offered:
            raise ParameterError(f"name a folder for dtm, and for any of: {', '.join(sorted(offered - {'dtm'}))}")
        given = {name: _absolute(one) if name in _FILES else one for name, one in settings.items() if one is not None}

        def take(names: Iterable[str]) -> dict[str, Any]:
            return {name: given.pop(name) for name in names if name in given and name not in inapplicable}

        reader, labelling = Reader(are_clouds, take(READING)), take(LABELLING)
        area, how = GridRequest.of(**take(("bounds", "resolution"))), take(field.name for field in fields(Extraction))
        for name in (name for name, value in given.items() if value is not False):
            raise ParameterError(f"{name} doesn't apply to these tiles with a folder as the output; leave it out")
        check_options(options, cog)
        folders = {name: writable_path(_absolute(folder)) for name, folder in folders.items()}
        writing = {"cog": cog, "options": dict(sorted((options or {}).items()))}
        return cls(reader, folders, area, Extraction(**how), labelling, writing)

    @cached_property
    def other_files(self) -> list[PathLike]:
        """That are read, besides the tiles."""
        given = [one for name in _FILES for one in several(getattr(self.extraction, name))]
        model = settings_of(self.extraction.method).get("model")
        return [*files_read([os.fspath(one) for one in given if isinstance(one, str | os.PathLike)]), *several(model)]

    @cached_property
    def digest(self) -> str:
        """Of all that the outputs depend on but the tiles. It doesn't matter whether a default is spelled out."""
        settings = {name: getattr(self.extraction, name) for name in (*_FILES, "ground_points_crs")}
        settings |= {"resolution": self.area.resolution, **self.reader.arguments}
        settings |= {name: True for name, is_set in self.labelling.items() if is_set}
        settings |= {name: tag for name, tag in self.extraction.tags().items() if name not in _FILES}
        described = {name: list(map(_described, several(value))) for name, value in sorted(settings.items())}
        return _digest([__version__, described, self.writing, *map(version_of, self.other_files)])

    def outputs(self, path: PathLike) -> dict[str, AnyPath]:
        name = file_name(path)
        stem = name.stem.removesuffix(".copc").removesuffix(".hgt")
        raster = name.name if name.suffix.lower() in (".tif", ".tiff") else f"{stem}.tif"
        names = {"classified": classified_name(name), "suspects": f"{stem}.gpkg"}
        return {output: folder / names.get(output, raster) for output, folder in self.folders.items()}

    def finished(
        self, paths: Sequence[PathLike], wanted: Iterable[PathLike], resume: bool, overwrite: bool
    ) -> dict[PathLike, Record]:
        """Check the outputs' names. Returns the terrain's record for each tile that has one to resume from."""
        taken = {file_identity(one): "an input" for one in (*paths, *self.other_files)}
        for output in (output for path in paths for output in self.outputs(path).values()):
            if clash := taken.get(file_identity(output)):
                raise OutputError(f"{output} is also {clash}; give each output a folder, and each tile a name")
            taken[file_identity(output)] = "another output"
        listed = {file for folder in self.folders.values() if as_folder(folder) for file in files_in(folder)}
        existing = [(name, one) for path in wanted for name, one in self.outputs(path).items() if one in listed]
        if existing and not (resume or overwrite):
            raise OutputError(f"{existing[0][1]} exists; give --resume to keep what is finished, or --overwrite")
        rasters = [output for name, output in existing if name in VARIABLES]
        records = dict(zip(rasters, map_apart(_record_in, rasters, HEADERS_A_TASK), strict=True))
        for output, record in records.items():
            if record.get("is_foreign"):
                raise OutputError(f"{output} is no output of dtmgrid's, and may be an input; name another folder")
            if record and record["settings"] != self.digest and not overwrite:
                raise OutputError(f"{output} was made with other settings; give those, or add --overwrite to redo it")

        def stamp(name: str, output: AnyPath, terrain: Record) -> object:
            record = records.get(output, {}) if name in VARIABLES else terrain if name in terrain["others"] else {}
            return output in listed and (record.get("settings"), record.get("inputs"))

        finished = {}
        for path in wanted if resume else ():
            if (record := records.get((outputs := self.outputs(path))["dtm"], {})).get("settings") == self.digest:
                is_whole = len({stamp(*output, record) for output in outputs.items()}) == 1
                finished[path] = record if is_whole else record | {"inputs": None}
        return finished


@dataclass(frozen=True)
class _Block:
    """Tiles to write, and all those in their margins."""

    run: _Run
    whole: GeoGrid
    unit: str | None
    margin: Margin
    due: Sequence[Tile]
    tiles: Sequence[Tile]

    @classmethod
    def of_survey(
        cls, run: _Run, tiles: list[Tile], wanted: Container[PathLike], finished: dict[PathLike, Record]
    ) -> "_Block":
        """A resumed run keeps the first one's cells and their alignment, so that new outputs join the old."""
        earlier = next(iter(finished.values()), None)
        first = earlier and GeoGrid(Affine(*earlier["cells"]), (1, 1), tiles[0].crs)
        if earlier and first and (not tiles[0].grid or any(first.window_of(one.grid) for one in tiles if one.grid)):
            unit = earlier["unit"]
        else:
            cells, unit = run.reader.settle(tiles, run.area.resolution)
            top, left, _, _ = _around(cells.window_over(tile.bounds) for tile in tiles)
            first = cells.part(Window(top, left, top + 1, left + 1))
        margin = Margin.of(first, run.extraction.method)
        extent = _around(first.window_over(tile.bounds) for tile in tiles)
        whole = first.part(Window(*margin.aligned(extent)[:2], *extent[2:]))
        tiles = [
            replace(tile, window=whole.window_over(tile.bounds), made_from=finished.get(tile.path, {}).get("inputs"))
            for tile in tiles
        ]
        return cls(run, whole, unit, margin, [tile for tile in tiles if tile.path in wanted], tiles)

    def split(self, size: int) -> "list[_Block]":
        """Into blocks of adjoining tiles that are not finished, and into smaller ones until a cluster has enough."""
        squares, shape = defaultdict(list), np.array(self.whole.shape)
        counts = np.maximum(1, np.round(shape / np.multiply(size, self.margin.joined).clip(max=_WIDEST_BLOCK)))
        for tile in self.due:
            squares[*np.add(tile.window[:2], tile.window[2:]) * counts // (2 * shape)].append(tile)
        parts = [self._part(due) for due in squares.values()]
        blocks = [part._part(due) for part in parts if part.due for due in part._adjoining()]
        return self.split(size // 2) if 0 < len(blocks) < cluster_threads() and size > TILE else blocks

    def write(self) -> tuple[list[PathLike], dict[PathLike, str]]:
        """Returns the tiles that were written, and what is wrong with others."""
        try:
            if self.due:
                self._write(self._extract())
            return [tile.path for tile in self.due], {}
        except InputError as error:
            cause = str(error)
        finally:
            gc.collect()  # A result's graph has cycles, and holds its scratch space.
        if not (damaged := {tile.path: damage for tile in self.tiles if (damage := self.run.reader.damage(tile))}):
            return [], {tile.path: cause for tile in self.due}
        due, sound = ([tile for tile in tiles if tile.path not in damaged] for tiles in (self.due, self.tiles))
        written, more = replace(self, tiles=sound)._part(due).write() if due else ([], {})
        return written, damaged | more

    @cached_property
    def _windows(self) -> np.ndarray:
        return np.array([tile.window for tile in self.tiles])

    def _near(self, window: Window) -> list[Tile]:
        """The tiles in a window and its margin."""
        around = self.margin.around(window)
        meets = (self._windows[:, :2] < around[2:]) & (self._windows[:, 2:] > around[:2])
        return [self.tiles[number] for number in np.flatnonzero(meets.all(axis=1)).tolist()]

    def _inputs_of(self, tile: Tile) -> str:
        return _digest(sorted(repr(near.version) for near in self._near(tile.window)))

    def _part(self, tiles: Sequence[Tile]) -> "_Block":
        """The block for those of these tiles that are not finished."""
        box = replace(self, tiles=self._near(_around(tile.window for tile in tiles)))
        due = [tile for tile in tiles if not tile.made_from or tile.made_from != box._inputs_of(tile)]
        needed = {near.path for tile in due for near in box._near(tile.window)}
        return replace(self, due=due, tiles=[tile for tile in box.tiles if tile.path in needed])

    def _adjoining(self) -> Iterable[list[Tile]]:
        """The tiles that are due, in groups with more than a margin between them."""
        windows, groups = [tile.window.coarser(*self.margin.cells) for tile in self.due], defaultdict(list)
        covered = np.zeros((extent := _around(windows)).shape, bool)
        for window in windows:
            covered[window.within(extent)] = True
        labels, _ = ndimage.label(covered, np.ones((3, 3)))
        for tile, window in zip(self.due, windows, strict=True):
            groups[labels[window.within(extent)][0, 0]].append(tile)
        return groups.values()

    def _extract(self) -> xr.Dataset:
        run, covered = self.run, _around(tile.window for tile in self.tiles)
        window = self.margin.around(_around(tile.window for tile in self.due))
        part = self.whole.part(window.overlap(Window(*self.margin.aligned(covered)[:2], *covered[2:])))
        paths, colours = [tile.path for tile in self.tiles], names_clouds(run.extraction.image)
        dsm = run.reader.open(paths, GridRequest(like=part), self.unit, colours)
        dsm = onto(dsm, part := replace(part, crs=GeoGrid.of(dsm).crs))
        result = run.extraction.run(Scope(dsm, self.whole, part))
        if folder := run.folders.get("classified"):
            due = {locate(tile.path) for tile in self.due}
            classify(paths, result, folder, only=due, overwrite=True, **run.labelling)
        return result

    def _write(self, result: xr.Dataset) -> None:
        """The rasters come last, since their tags vouch for the files that have none."""
        run, source = self.run, str(result["source"].to_numpy())
        grids = {name: replace(as_writable(result[name]), sources=()) for name in run.folders if name in VARIABLES}
        record = {"settings": run.digest, "cells": self.whole.transform[:6], "unit": self.unit}
        record["others"] = sorted(run.folders.keys() - VARIABLES)
        request, files = GridRequest(resolution=run.area.resolution), {}
        due = sorted(self.due, key=lambda tile: tile.window.coarser(2 * TILE, 2 * TILE)[:2])
        for tile in due:
            grid = request.for_output(tile.grid) if tile.grid else self.whole.part(tile.window)
            grid, outputs = replace(grid, crs=grids["dtm"].grid.crs), run.outputs(tile.path)
            if "suspects" in outputs:
                from dtmgrid.api.suspects import suspects  # With pandas and shapely.

                suspects(onto(result, grid), outputs["suspects"], overwrite=True)
            tags = {"source": source, _TAG: json.dumps(record | {"inputs": self._inputs_of(tile)})}
            for name, whole in grids.items():
                files[outputs[name]] = replace(_cut(whole, result[name], grid), tags=whole.tags | tags)
            if len(files) >= _OPEN_FILES or tile is due[-1]:
                write_all(files, overwrite=True, **run.writing)
                files = {}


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


def _around(windows: Iterable[Window]) -> Window:
    tops, lefts, bottoms, rights = zip(*windows, strict=True)
    return Window(min(tops), min(lefts), max(bottoms), max(rights))


def _absolute(given: Any) -> Any:
    """A worker has its own working folder."""
    if isinstance(given, list | tuple):
        return list(map(_absolute, given))
    return str(Path(given).absolute()) if isinstance(given, str | os.PathLike) and is_on_disk(given) else given


def _described(value: object) -> str:
    """A file goes by its name alone, so that a run may resume from another folder."""
    if isinstance(value, str | os.PathLike):
        return file_name(value).name
    return str(float(value)) if isinstance(value, int | float) else tokenize(value)


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def version_of(path: PathLike) -> tuple:
    """Its name, its size, and when or how it last changed, as far as they can be told."""
    with suppress(OSError, InputError):
        if located := locate(path):
            return located.name, *identity(located)[1:3]
    return file_name(path).name, None, None


def _bounds_of(cloud: Any) -> Box:
    (file,) = cloud.files
    if (box := file.claimed_bounds()) and file.count:
        first = next(file.batches(Piece(0, min(file.count, _CHECKED_POINTS)), colours=False))
        sides = np.subtract(box[2:], box[:2])
        is_small = max(sides * units.ground_scale(cloud.crs, *box.centre)) < _WIDEST
        if is_small and box.grown(*sides / 1000).holds(first.x, first.y).all():
            return Box(*map(float, box))
    return Box(*map(float, Survey.of(cloud, GridRequest()).bounds))
