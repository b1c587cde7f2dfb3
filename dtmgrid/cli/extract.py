"""`dtmgrid extract`. Its options are in `extract_options.py`."""

import os
from dataclasses import dataclass
from pathlib import Path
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
@click.argument("dtm", metavar="OUTPUT.tif", type=PATH)
@options.verbosity
def extract(inputs: tuple[str, ...], dtm: Path, **values: Any) -> None:
    """Make a bare-earth terrain model (DTM).

    INPUT is a raster surface model or its tiles, or LAS, LAZ, PLY or text clouds, or a folder of either.
    The DTM has the input's CRS and units and, unless you ask for another, a raster's own grid.
    """
    given = Given(click.get_current_context())
    extraction = _Extraction(inputs, {"dtm": dtm, **given.to(To.GEOTIFF)}, given, values)
    extraction.refuse_inapplicable()
    extraction.run()


@dataclass(frozen=True)
class _Extraction:
    inputs: tuple[str, ...]
    geotiffs: dict[str, Any]
    """By the names of the result's variables."""
    given: Given
    values: dict[str, Any]
    """Of every option, whether given or not."""

    def run(self) -> None:
        from dtmgrid.cli import files
        from dtmgrid.engines.registry import make_engine

        clouds = files.are_clouds(self.inputs)
        self._check_files(clouds)
        with running(self.values["workers"], self.values["scheduler"]):
            self._extract(make_engine(self.values["engine"], **self.given.to(To.ENGINE)), clouds)

    def _extract(self, engine: "dtmgrid.Engine", clouds: bool) -> None:
        from dtmgrid.api.classify_points import classify
        from dtmgrid.api.scope import Scope
        from dtmgrid.cli import files, trust
        from dtmgrid.io.files.outputs import together

        grid = (self.values[name] for name in ("bounds", "like", "resolution", "image"))
        scope = Scope.of(self._input, engine, *grid, **self.given.to(To.READING))
        dsm, surface = scope.dsm, files.describe(scope.dsm)
        with_margin = dtmgrid.extract(scope, engine, **self.given.to(To.EXTRACT))
        result = scope.deliver(with_margin)
        method = f"{engine.name.upper()} engine, {self.values['preset']} preset"
        say(f"{'Ground as classified' if self.values['use_classes'] else method}, on {surface}.")
        if result.dtm.shape != dsm.shape:
            say(f"The output has {files.describe_cells(result.dtm)}.")
        small = [result["source"], result["unreliable"], trust.label_counts(result)]
        kinds = [name for name in trust.EVIDENCE if name in result]
        small += [result[kind] for kind in kinds]
        with together(overwrite := self.values["overwrite"]):
            source, unreliable, counts, *effects = (one.to_numpy() for one in self._write(result, small))
            if classified := self.values["classified"]:
                area = scope.target if scope.has_area else None
                classify(
                    self._input, with_margin, classified, area=area, overwrite=overwrite, **self.given.to(To.CLASSIFY)
                )
        for kind, effect in zip(kinds, effects, strict=True):
            trust.report_evidence(kind, *effect)
        trust.report(result, counts, unreliable, clouds, self.given.to(*To))
        outputs = filter(None, [*self.geotiffs.values(), *map(self.values.get, ("classified", "suspects", "preview"))])
        how = "detected" if self.values["source"] == "auto" else "given"
        say(f"Source {how} as {source}. Wrote {', '.join(map(str, outputs))}.")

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

    def _check_files(self, clouds: bool) -> None:
        from dtmgrid.cli import files
        from dtmgrid.io.files.guard import refuse_another_input
        from dtmgrid.io.files.outputs import check_outputs

        read = files.files_read([*self.inputs, *self.given.inputs()])
        read += [value for value in self.given.to(To.ENGINE).values() if isinstance(value, os.PathLike)]
        if clouds:
            refuse("applies only to a raster, not to point clouds", **self.given.only_for("rasters"))
        else:
            refuse("applies only to point clouds", **self.given.only_for("clouds"))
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

        preview, source = self.values["preview"], result["source"].variable
        rasters = {path: result[name].assign_coords(source=source) for name, path in self.geotiffs.items()}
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
