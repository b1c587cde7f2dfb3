"""Run once on a raster of 20,000² cells, or a folder of 100 M points, with --uncertainty, in 2 GB of memory."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from measure import ENGINES, extraction, heading, measure, row
from mirror import enlarged, is_cloud, size_of, tiled

MOST_BYTES = 2_000_000_000
CAPPED = ["prlimit", f"--data={MOST_BYTES}"]
TILES = 30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="+", type=Path, help="GeoTIFF, LAS or LAZ files, to be mirrored")
    parser.add_argument("--share", type=float, default=1, help="of the full size, for a shorter run")
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    options = parser.parse_args()
    heading("Input", "Millions", "Engine", "Seconds", "Processor seconds", "Peak MiB", "Scratch, MiB")
    passed = [check(path, options.share, options.engines) for path in options.inputs]
    sys.exit(0 if all(passed) else 1)


def check(path: Path, share: float, engines: list[str]) -> bool:
    with tempfile.TemporaryDirectory() as name:
        folder, peaks = Path(name), []
        os.environ["DTMGRID_SCRATCH"] = str(scratch := folder / "scratch")
        source = tiled(path, 100e6 * share, TILES, folder) if is_cloud(path) else enlarged(path, 400e6 * share, folder)
        files = sorted(source.iterdir()) if is_cloud(path) else [source]
        bound = ["--uncertainty", folder / "bound.tif"]
        for engine in engines:
            measure([*extraction(engine, files[0] if is_cloud(path) else path, folder / "dtm.tif"), *bound])  # compiles
            cost = measure([*CAPPED, *extraction(engine, source, folder / "dtm.tif"), *bound], scratch)
            figures = cost.seconds, cost.processor_seconds, cost.mebibytes, cost.scratch_mebibytes
            row(path.name, round(sum(map(size_of, files)) / 1e6), engine, *map(round, figures))
            peaks.append(cost.mebibytes)
    return max(peaks) <= MOST_BYTES / 2**20


if __name__ == "__main__":
    main()
