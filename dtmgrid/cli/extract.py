"""`dtmgrid extract`. Its options are in `extract_options.py`."""

import os
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

import dtmgrid
from dtmgrid.cli import options
from dtmgrid.cli.extract_options import SUBJECTS
from dtmgrid.cli.messages import log, say
from dtmgrid.cli.options import INPUT, PATH, refuse
from dtmgrid.cli.routing import Given, RoutedCommand, To
from dtmgrid.cli.running import running
from dtmgrid.engines.catalogue import ENGINES

if TYPE_CHECKING:
    import xarray as xr


@click.command(
    cls=RoutedCommand, subjects=SUBJECTS, short_help="Make a terrain model from a surface model or point clouds."
)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=INPUT)
@click.argument("output", metavar="OUTPUT.tif|FOLDER/", type=click.Path(readable=False))
@options.verbosity
def extract(inputs: tuple[str, ...], output: str, **values: Any) -> None:
    """Make a bare-earth terrain model (DTM).

    INPUT is a raster surface model or its tiles, or LAS, LAZ, PLY or text clouds, or a folder of either.
    The DTM has the input's CRS and units and, unless you ask for another, a raster's own grid.
    With a FOLDER/, each tile gets its own terrain, and the other outputs are folders too.
    """
    given = Given(click.get_current_context())
    extraction = _Extraction(inputs, {"dtm": PATH.convert(output, None, None), **given.to(To.GEOTIFF)}, given, values)
    extraction.refuse_inapplicable()
    extraction.run(by_tile=output.endswith(("/", os.sep)))


@dataclass(frozen=True)
class _Extraction:
    inputs: tuple[str, ...]
    geotiffs: dict[str, Any]
    """By the names of the result's variables."""
    given: Given
    values: dict[str, Any]
    """Of every option, whether given or not."""

    def run(self, by_tile: bool) -> None:
        from dtmgrid.cli import files
        from dtmgrid.engines.registry import make_engine
        from dtmgrid.storage.locating import as_folder

        if clouds := files.are_clouds(self.inputs):
            refuse("applies only to a raster, not to point clouds", **self.given.only_for("rasters"))
        else:
            refuse("applies only to point clouds", **self.given.only_for("clouds"))
        dtm = self.geotiffs["dtm"]
        if not (by_tile := by_tile or bool(not dtm.suffix and as_folder(dtm))):
            refuse("applies only with a FOLDER/ as the output", **self.given.to(To.TILES))
            self._check_files()
        with running(self.values["workers"], self.values["scheduler"]):
            engine = make_engine(self.values["engine"], **self.given.to(To.ENGINE))
            self._extract_tiles(engine) if by_tile else self._extract(engine, clouds)

    def _extract_tiles(self, engine: "dtmgrid.Engine") -> None:
        values, settings = self.values, self.given.to(To.READING, To.EXTRACT, To.CLASSIFY, To.TILES)
        refuse(
            "needs one file as the output", preview=values["preview"], like=values["like"], align=settings.get("align")
        )
        folders = self.geotiffs | options.given(classified=values["classified"], suspects=values["suspects"])
        for name, folder in folders.items():
            if name != "dtm" and folder.suffix.lower() in (
                ".tif",
                ".tiff",
                ".vrt",
                ".las",
                ".laz",
                ".gpkg",
                ".geojson",
            ):
                raise click.UsageError(f"{options.flag(name)} must name a folder, as the output does.")
        writing = {"overwrite": values["overwrite"], "cog": values["cog"], "options": values["co"]}
        counts = Counter(dtmgrid.extract_tiles(self._input, folders, engine, **writing, **settings).values())
        say(f"Wrote {counts['written']:,} tile(s) to {folders['dtm']}, and kept {counts['kept']:,}.")

    def _extract(self, engine: "dtmgrid.Engine", clouds: bool) -> None:
        from dtmgrid.api.classify_points import classify
        from dtmgrid.api.extract import Extraction
        from dtmgrid.api.scope import Scope
        from dtmgrid.cli import files, trust
        from dtmgrid.io.files.outputs import together
        from dtmgrid.io.points.files import list_files

        settings = self.given.to(To.EXTRACT)
        grid = {name: settings.pop(name, None) for name in ("bounds", "like", "resolution")}
        extraction = Extraction(engine, **settings)
        tiles = list_files(self._input) if clouds else []  # Once, so that a tile that goes meanwhile is missed.
        source = tiles if len(tiles) > 1 else self._input
        scope = Scope.of(source, extraction.method, extraction.image, **grid, **self.given.to(To.READING))
        dsm, surface = scope.dsm, files.describe(scope.dsm)
        with_margin = extraction.run(scope)
        result = scope.deliver(with_margin)
        method = f"{engine.name.upper()} engine, {self.values['preset']} preset"
        say(f"{'Ground as classified' if self.values['use_classes'] else method}, on {surface}.")
        if result.dtm.shape != dsm.shape:
            say(f"The output has {files.describe_cells(result.dtm)}.")
        small = [result["source"], result["unreliable"], trust.label_counts(result)]
        kinds = [name for name in trust.EVIDENCE if name in result]
        small += [result[kind] for kind in kinds]
        with together(overwrite := self.values["overwrite"]):
            found, unreliable, counts, *effects = (one.to_numpy() for one in self._write(result, small))
            if classified := self.values["classified"]:
                area = scope.target if scope.has_area else None
                classify(source, with_margin, classified, area=area, overwrite=overwrite, **self.given.to(To.CLASSIFY))
        for kind, effect in zip(kinds, effects, strict=True):
            trust.report_evidence(kind, *effect)
        trust.report(result, counts, unreliable, clouds, self.given.to(*To))
        outputs = filter(None, [*self.geotiffs.values(), *map(self.values.get, ("classified", "suspects", "preview"))])
        how = "detected" if self.values["source"] == "auto" else "given"
        say(f"Source {how} as {found}. Wrote {', '.join(map(str, outputs))}.")

    @property
    def _input(self) -> str | list[str]:
        return self.inputs[0] if len(self.inputs) == 1 else list(self.inputs)

    def refuse_inapplicable(self) -> None:
        for name in self.given.to(*To):
            takers = [engine for engine, listing in ENGINES.items() if listing.lists(name)]
            if takers and self.values["engine"] not in takers:
                raise click.UsageError(f"{options.flag(name)} applies only with --engine {' or '.join(takers)}.")
            steers_engine = name in ("engine", "preset") or (takers and name not in self.geotiffs)
            if self.values["use_classes"] and steers_engine:
                log.warning("--use-classes runs no engine, so %s has no effect; leave one out", options.flag(name))
        if not self.values["classified"]:
            refuse("applies only with --classified", **self.given.to(To.CLASSIFY))

    def _check_files(self) -> None:
        from dtmgrid.cli import files
        from dtmgrid.io.files.guard import refuse_another_input
        from dtmgrid.io.files.outputs import check_outputs
        from dtmgrid.io.inputs import files_read

        read = files_read([*self.inputs, *self.given.inputs()])
        read += [value for value in self.given.to(To.ENGINE).values() if isinstance(value, os.PathLike)]
        refuse_another_input(self.geotiffs["dtm"], self.inputs, self.values["overwrite"], makes="terrain")
        files.check_geotiffs(self.geotiffs.values(), self.values["cog"], self.values["co"])
        files.require_suffix([self.values["preview"]], "a picture", ".png")
        files.require_suffix([self.values["suspects"]], "polygons", ".gpkg", ".geojson", ".csv")
        outputs = [*self.geotiffs.values(), self.values["preview"], self.values["suspects"]]
        if classified := self.values["classified"]:
            from dtmgrid.api.classify_points import check_classified

            paths = check_classified(
                self._input, classified, self.values["overwrite"], bool(self.values["bounds"] or self.values["like"])
            )
            outputs += [path for path in paths if path.parent.is_dir()]  # a new folder holds nothing to clash with
        check_outputs(outputs, read, self.values["overwrite"])

    def _write(self, result: "xr.Dataset", small: "list[xr.DataArray]") -> "list[xr.DataArray]":
        """Write the rasters and the preview, and compute the `small` arrays in the same pass."""
        from dtmgrid.api.preview import save_preview, thumbnails
        from dtmgrid.io.rasters.geotiff.writing import write_all
        from dtmgrid.stages.products import as_writable

        preview, source = self.values["preview"], result["source"].variable
        rasters = {path: as_writable(result[name].assign_coords(source=source)) for name, path in self.geotiffs.items()}
        also = [*small, *(thumbnails(result) if preview else ())]
        cog, co = self.values["cog"], self.values["co"]
        computed = write_all(
            rasters, overwrite=self.values["overwrite"], cog=cog, options=co, also=also, needs_data=True
        )
        if preview or self.values["suspects"]:
            found = dtmgrid.suspects(result, self.values["suspects"], overwrite=self.values["overwrite"])
            if preview:
                save_preview(result, computed[len(small) :], preview, found)
        return computed[: len(small)]
