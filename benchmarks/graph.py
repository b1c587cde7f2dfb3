"""What limits a raster's run on a cluster: the size of its graph, and the work that workers can't share."""

import argparse
import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import median

import dask.config
import rasterio
from dask.callbacks import Callback
from dask.typing import Key
from dask.utils import key_split
from measure import ENGINES, heading, row
from mirror import enlarged

import dtmgrid


class SharedTime(Callback):
    """Adds up the processor seconds of the tasks that have a tile each. Only for the synchronous scheduler."""

    seconds = 0.0

    def _pretask(self, key: Key, *_: object) -> None:
        self._began = time.process_time()

    def _posttask(self, key: Key, *_: object) -> None:
        if isinstance(key, tuple) and key[0] != "receipt":  # A receipt's time is the caller's, writing its blocks.
            self.seconds += time.process_time() - self._began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dsm", type=Path, help="a GeoTIFF, to be mirrored")
    parser.add_argument("--side", type=int, default=4096, help="cells, of the run that is timed")
    parser.add_argument("--counted", type=int, nargs="+", default=[20_000, 100_000], help="sides of the graphs")
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--repeats", type=int, default=3, help="report the median of this many runs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, dask.config.set(scheduler="synchronous", num_workers=1):
        folder = Path(name)
        heading("Engine", "Cells a side", "Tasks", "Of the survey")
        for engine in options.engines:
            for side in options.counted:
                tasks = tasks_by_stage(blank_like(options.dsm, side, folder), engine)
                row(engine, side, tasks.total(), tasks["survey"])

        print()
        heading("Engine", "Processor seconds", "Serial share", "Speed on 8 workers", "On 32", "On any number")
        source = enlarged(options.dsm, options.side**2, folder)
        for engine in options.engines:
            timed(options.dsm, engine, folder)  # compiles
            runs = [timed(source, engine, folder) for _ in range(options.repeats)]
            seconds, serial = map(median, zip(*runs, strict=True))
            row(engine, seconds, f"{serial:.1%}", *(1 / (serial + (1 - serial) / n) for n in (8, 32)), 1 / serial)


def blank_like(dsm: Path, side: int, folder: Path) -> Path:
    """A graph depends on the grid alone, so a file without any stored tile will do."""
    with rasterio.open(dsm) as small:
        placed = {"crs": small.crs, "transform": small.transform}
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "sparse_ok": True, "bigtiff": True}
    rasterio.open(folder / "blank.tif", "w", "GTiff", side, side, 1, dtype="float32", **placed, **layout).close()
    return folder / "blank.tif"


def tasks_by_stage(dsm: Path, engine: str) -> Counter[str]:
    """For the terrain and its bound, before dask fuses any."""
    outputs = dtmgrid.extract(dsm, engine)[["dtm", "uncertainty"]]
    return Counter(map(key_split, outputs.__dask_graph__()))


def timed(dsm: Path, engine: str, folder: Path) -> tuple[float, float]:
    """A run's processor seconds, and the share spent building the graph, in stages of one task, and on the index."""
    began, shared = time.process_time(), SharedTime()
    with shared:
        dtmgrid.write(dtmgrid.extract(dsm, engine).dtm, folder / "dtm.vrt", overwrite=True)
    seconds = time.process_time() - began
    return seconds, 1 - shared.seconds / seconds


if __name__ == "__main__":
    main()
