"""Time, memory and scratch of a terrain for each tile: 1,000 tiles against 100, and against a single run.

    python benchmarks/tiles.py DSM.tif [--side 320] [--block-size 8192]

The tiles are cut from the DSM, mirrored as often as it takes. Scratch stops growing once a survey fills a block.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine


def cut_tiles(dsm: Path, folder: Path, count: int, side: int) -> None:
    with rasterio.open(dsm) as file:
        heights, place = file.read(1, masked=True).astype("f4").filled(np.nan), file.transform
        profile = {"crs": file.crs, "count": 1, "dtype": "float32", "nodata": np.nan, "compress": "deflate"}
    mirrored = np.pad(heights, [(0, size) for size in heights.shape], "symmetric")
    folder.mkdir()
    for number in range(count):
        top, left = (side * index for index in divmod(number, math.ceil(count**0.5)))
        rows, cols = ((start + np.arange(side)) % size for start, size in zip((top, left), mirrored.shape, strict=True))
        corner = Affine(place.a, 0, place.c + left * place.a, 0, place.e, place.f + top * place.e)
        with rasterio.open(folder / f"{number:04}.tif", "w", width=side, height=side, transform=corner, **profile) as f:
            f.write(mirrored[np.ix_(rows, cols)], 1)


def size_of(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                total += Path(parent, name).stat().st_size
    return total


def measure(folder: Path, *arguments: str) -> tuple[float, float, float, float]:
    """Seconds, processor seconds, and the peak MiB of memory and of scratch."""
    (scratch := folder / "scratch").mkdir(exist_ok=True)
    command, start, peak = [sys.executable, "-m", "dtmgrid", "extract", "-q", *arguments], time.monotonic(), 0
    process = subprocess.Popen(command, cwd=folder, env=os.environ | {"DTMGRID_SCRATCH": str(scratch)})
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        peak = max(peak, size_of(scratch))
        time.sleep(0.25)
    if ended[1]:
        sys.exit(f"{' '.join(arguments)} failed")
    usage = ended[2]
    return time.monotonic() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, peak / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dsm", type=Path)
    parser.add_argument("--side", type=int, default=320, help="of a tile, in cells")
    parser.add_argument("--block-size", default="8192")
    parser.add_argument("--counts", type=int, nargs="+", default=[100, 1000])
    options = parser.parse_args()
    print("| Tiles | Run | Seconds | Processor seconds | Memory, MiB | Scratch, MiB |\n|--:|---|--:|--:|--:|--:|")
    # A child's peak memory starts from its parent's, so the tiles are cut elsewhere.
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1) as cutter:
        folder = Path(name)
        cutter.submit(cut_tiles, options.dsm, folder / "warm", 4, options.side).result()
        measure(folder, "warm", "warm.tif")
        for count in options.counts:
            cutter.submit(cut_tiles, options.dsm, folder / (tiles := f"tiles{count}"), count, options.side).result()
            by_tile = [f"dtm{count}/", "--block-size", options.block_size]
            runs = {
                "One file": [f"{count}.tif"],
                "A folder": by_tile,
                "Resumed, with nothing to do": [*by_tile, "--resume"],
            }
            for run, arguments in runs.items():
                seconds, processor, memory, scratch = measure(folder, tiles, *arguments)
                print(
                    f"| {count:,} | {run} | {seconds:.1f} | {processor:.1f} | {memory:.0f} | {scratch:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
