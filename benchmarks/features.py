"""Time every command and option, on a small and a large input, each against a plain `extract` of the same input.

The inputs are made by mirroring a DSM with its terrain beside it in NAME_ref.tif, and a classified cloud. Commands run
as whole processes, and then again within this one, which leaves out their start and is what Python callers pay.
"""

import argparse
import shlex
import shutil
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import shapely
from click.testing import CliRunner
from measure import heading, measure, row
from mirror import enlarged

from dtmgrid.cli import main as command

RASTER, CLOUD = "extract dsm.tif out/t.tif", "extract cloud.laz out/t.tif"
OF_RASTERS = """
--engine mrf | --preset paper | --engine mrf --preset paper | --engine mrf --image dsm.tif | --bias 1 | --rounds 4
--ndsm out/n.tif | --mask out/m.tif | --probability out/p.tif | --uncertainty out/u.tif | --preview out/p.png
--suspects out/s.gpkg | --cog | --resolution 3 | --like terrain.tif | --no-screening
--source stereo | --chunk-size 256
--prior prior.tif | --canopy-height canopy.tif | --ground-points points.csv | --breaklines lines.gpkg
--ground-mask lines.gpkg | --object-mask boxes.gpkg | --water-mask boxes.gpkg
"""
OF_CLOUDS = """
--engine mrf | --classified out/c.laz | --classified out/c.laz --height-above-ground | --dsm out/d.tif | --use-classes
--percentile 20 | --resolution 2 | --uncertainty out/u.tif | --engine mrf --preset paper
"""
OTHERS = {
    RASTER: [
        "extract dsm.tif out/tiles/",
        "extract dsm.tif terrain.tif out/t.tif --align",
        "fill dsm.tif out/t.tif",
        "edit dtm.tif boxes.gpkg out/t.tif --action remove",
        "edit dtm.tif boxes.gpkg out/t.tif --action restore --dsm dsm.tif",
        "evaluate dsm.tif terrain.tif",
        "evaluate dsm.tif terrain.tif --by slope --errors out/e.tif --report out/r.html",
        "evaluate terrain.tif points.csv --errors out/e.csv",
        "compare dsm.tif out/study --reference terrain.tif",
    ],
    CLOUD: ["extract cloud.laz out/tiles/", "rasterize cloud.laz out/t.tif", "evaluate cloud.laz cloud.laz"],
}


def make_inputs(dsm: Path, cloud: Path, size: float) -> None:
    sources = {"dsm.tif": dsm, "terrain.tif": dsm.with_stem(f"{dsm.stem}_ref"), "cloud.laz": cloud}
    for name, source in sources.items():
        shutil.copy(enlarged(source, size, Path()), name)
    measure([sys.executable, "-m", "dtmgrid", "extract", "dsm.tif", "dtm.tif"])
    with rasterio.open("terrain.tif") as terrain, rasterio.open("dsm.tif") as surface:
        coarse = tuple(-(-side // 30) for side in terrain.shape)
        low, high = (file.read(1, out_shape=coarse, masked=True).filled(np.nan) for file in (terrain, surface))
        transform = terrain.transform * rasterio.Affine.scale(terrain.width / coarse[1], terrain.height / coarse[0])
        for name, values in (("prior.tif", low), ("canopy.tif", (high - low).clip(0))):
            with rasterio.open(name, "w", "GTiff", *coarse[::-1], 1, terrain.crs, transform, "float32") as file:
                file.write(values, 1)
        rows, cols = np.random.default_rng(0).integers(terrain.shape, size=(int(size / 100), 2)).T
        x, y = rasterio.transform.xy(terrain.transform, rows, cols)
        points = np.column_stack([x, y, terrain.read(1, masked=True).filled(np.nan)[rows, cols]])
        np.savetxt("points.csv", points[~np.isnan(points[:, 2])], "%.2f", ",", header="x,y,z", comments="")
        some = points[::20, :2]
        shapes = {
            "Polygon": shapely.box(*some.T, *some.T + 12),
            "LineString": shapely.linestrings(some[:, None] + [[0], [30]]),
        }
        for name, (kind, parts) in zip(("boxes.gpkg", "lines.gpkg"), shapes.items(), strict=True):
            pyogrio.raw.write(name, shapely.to_wkb(parts), [], [], geometry_type=kind, crs=terrain.crs.to_wkt())


def seconds(job: str) -> tuple[float, float]:
    """As a process, and within this one. A first run has compiled what it needs."""
    words, costs = [*shlex.split(job), "-qq"], []
    for in_process in (True, False, True):
        shutil.rmtree("out", ignore_errors=True)
        Path("out").mkdir()
        start = time.perf_counter()
        if in_process:
            if (run := CliRunner().invoke(command, words)).exit_code:
                sys.exit(f"{job}: {run.output}")
        else:
            measure([sys.executable, "-m", "dtmgrid", *words])
        costs.append(time.perf_counter() - start)
    return costs[1], costs[2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dsm", type=lambda name: Path(name).resolve())
    parser.add_argument("cloud", type=lambda name: Path(name).resolve())
    parser.add_argument("--millions", type=float, nargs="+", default=[0.25, 4], help="of cells, and of points")
    options = parser.parse_args()
    heading("Millions", "Command", "Seconds", "Ratio", "Within Python, seconds", "Ratio")
    for millions in options.millions:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            make_inputs(options.dsm, options.cloud, millions * 1e6)
            for plain, flags in ((RASTER, OF_RASTERS), (CLOUD, OF_CLOUDS)):
                jobs = [f"{plain} {one.strip()}" for one in flags.strip().replace("\n", "|").split("|")]
                base = seconds(plain)
                for job in (plain, *jobs, *OTHERS[plain]):
                    whole, within = base if job == plain else seconds(job)
                    row(f"{millions:g}", f"`{job}`", whole, whole / base[0], within, within / base[1])


if __name__ == "__main__":
    main()
