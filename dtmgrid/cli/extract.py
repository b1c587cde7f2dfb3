"""`dtmgrid extract`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import dtmgrid
from dtmgrid.cli import options
from dtmgrid.cli.messages import say
from dtmgrid.cli.options import INPUT, PATH, POSITIVE, Number, given, refuse
from dtmgrid.cli.running import running

if TYPE_CHECKING:
    import xarray as xr


def _choice(name: str, *choices: str, help: str) -> options.Decorator:
    kind = click.Choice(choices, case_sensitive=False)
    return click.option(name, type=kind, default=choices[0], show_default=True, help=help)


@click.command(short_help="Make a terrain model from a surface model or point clouds.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=INPUT)
@click.argument("dtm", metavar="OUTPUT.tif", type=PATH)
@_choice("--engine", "crf", "mrf", help="The learned hybrid CRF, or the graph-cut MRF.")
@_choice("--preset", "default", "paper", help="Our version of the method, or the published one.")
@_choice("--source", "auto", "lidar", "stereo", help="How the surface was measured.")
@click.option("--ndsm", type=PATH, metavar="F.tif", help="Also write heights above the terrain.")
@click.option("--mask", type=PATH, metavar="F.tif", help="Also write labels: 1 ground, 2 object, 3 filled void.")
@click.option("--probability", type=PATH, metavar="F.tif", help="CRF: also write the probability of an object.")
@click.option("--classified", type=PATH, metavar="F.laz", help="Clouds: also write the points, ground as class 2.")
@click.option("--preview", type=PATH, metavar="F.png", help="Also draw the surface, labels and terrain.")
@options.gridding
@options.georeferencing
@options.nodata
@click.option("--radius", type=POSITIVE, metavar="M", help="MRF: half the width of the widest object, in metres.")
@click.option("--delta0", type=POSITIVE, metavar="M", help="MRF: height of the lowest object, metres.  [default: 1.5]")
@click.option("--alpha", type=Number(0, 1), metavar="A", help="MRF: weight of height over context.  [default: 0.75]")
@click.option("--model", type=PATH, metavar="F", help="CRF: a model made by 'dtmgrid train'.")
@click.option("--bias", type=Number(), metavar="B", help="CRF: above 0, more is labelled object.  [default: 0]")
@click.option("--image", type=INPUT, metavar="ORTHO.tif", help="MRF: an orthoimage, or the cloud for its own colours.")
@click.option("--ground-mask", type=INPUT, metavar="F.tif", help="Non-zero where the surface is known to be ground.")
@click.option("--object-mask", type=INPUT, metavar="F.tif", help="Non-zero where it is known not to be.")
@options.parallelism
@options.writing
@options.verbosity
def extract(**values: Any) -> None:
    """Make a bare-earth terrain model (DTM).

    INPUT is one raster surface model, or LAS, LAZ, PLY or text clouds, or a folder of them.
    The DTM has a raster's own grid, CRS and units.
    """
    _Extraction(**values).run()


@dataclass(frozen=True)
class _Extraction:
    inputs: tuple[str, ...]
    dtm: Path
    engine: str
    preset: str
    source: Any
    ndsm: Path | None
    mask: Path | None
    probability: Path | None
    classified: Path | None
    preview: Path | None
    resolution: float | None
    percentile: float | None
    crs: str | None
    z_unit: str | None
    nodata: float | None
    radius: float | None
    delta0: float | None
    alpha: float | None
    model: Path | None
    bias: float | None
    image: str | None
    ground_mask: str | None
    object_mask: str | None
    chunk_size: int | None
    workers: int | None
    scheduler: str | None
    cog: bool
    co: dict[str, str]
    overwrite: bool

    def run(self) -> None:
        self._refuse_other_engine()
        from dtmgrid.cli import files
        from dtmgrid.engines.registry import make_engine

        clouds = files.are_clouds(self.inputs)
        self._check_files(clouds)
        engine = make_engine(self.engine, **self._given("preset", "radius", "delta0", "alpha", "model", "bias"))
        with running(self.workers, self.scheduler):
            dsm = self._open(clouds)
            guidance = self._given("source", "image", "ground_mask", "object_mask", "chunk_size")
            result = dtmgrid.extract(dsm, engine, **guidance)
            say(f"{self.engine.upper()} engine, {self.preset} preset, on {files.describe(dsm)}.")
            source = self._write(result)
        outputs = self._given("dtm", "ndsm", "mask", "probability", "classified", "preview").values()
        how = "detected" if self.source == "auto" else "given"
        say(f"Source {how} as {source}. Wrote {', '.join(map(str, outputs))}.")

    def _given(self, *names: str) -> dict[str, Any]:
        return given(**{name: getattr(self, name) for name in names})

    @property
    def _clouds(self) -> str | list[str]:
        return self.inputs[0] if len(self.inputs) == 1 else list(self.inputs)

    @property
    def _geotiffs(self) -> dict[str, Path]:
        return self._given("dtm", "ndsm", "mask", "probability")

    def _refuse_other_engine(self) -> None:
        if self.engine == "crf":
            refuse("applies only with --engine mrf", **self._given("radius", "delta0", "alpha", "image"))
        else:
            refuse("applies only with --engine crf", **self._given("model", "bias", "probability"))

    def _check_files(self, clouds: bool) -> None:
        from dtmgrid.cli import files
        from dtmgrid.io.outputs import check_outputs

        read = files.files_read([*self.inputs, self.image, self.ground_mask, self.object_mask])
        if clouds:
            refuse("applies only to a raster, not to point clouds", nodata=self.nodata)
        else:
            refuse("applies only to point clouds", **self._given("resolution", "percentile", "classified"))
        files.check_geotiffs(self._geotiffs.values(), self.cog, self.co)
        files.require_suffix([self.preview], "a picture", ".png")
        outputs = [*self._geotiffs.values(), self.preview]
        if self.classified:
            from dtmgrid.api.classify_points import check_classified

            outputs += check_classified(self._clouds, self.classified, self.overwrite)
        check_outputs(outputs, [*read, self.model], self.overwrite)

    def _open(self, clouds: bool) -> "xr.DataArray":
        reading = self._given("crs", "z_unit", "nodata", "resolution", "percentile")
        if clouds:
            return dtmgrid.rasterize(self._clouds, fill=False, **reading)
        return dtmgrid.open_dsm(self.inputs[0], **reading)

    def _write(self, result: "xr.Dataset") -> str:
        """Write every output, or none. Returns the kind of source."""
        from dtmgrid.api.preview import save_preview, thumbnails
        from dtmgrid.io.outputs import together
        from dtmgrid.io.rasters.geotiff import write_all

        source = result["source"].variable
        rasters = {path: result[name].assign_coords(source=source) for name, path in self._geotiffs.items()}
        small = [result["source"], *(thumbnails(result) if self.preview else ())]
        with together():
            found, *grids = write_all(rasters, overwrite=self.overwrite, cog=self.cog, options=self.co, also=small)
            if self.preview:
                save_preview(result, grids, self.preview)
            if self.classified:
                dtmgrid.classify_points(self._clouds, result, self.classified, overwrite=self.overwrite)
        return str(found.item())
