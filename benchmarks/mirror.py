"""Make a large input from a small one by reflecting it about its edges. The original stays where it was."""

from itertools import product
from pathlib import Path

import laspy
import numpy as np
import rasterio


def is_cloud(path: Path) -> bool:
    return path.suffix.lower() in (".las", ".laz")


def size_of(path: Path) -> int:
    """In points or cells."""
    if is_cloud(path):
        with laspy.open(path) as cloud:
            return cloud.header.point_count
    with rasterio.open(path) as raster:
        return raster.width * raster.height


def enlarged(path: Path, size: float, folder: Path) -> Path:
    """A square of about `size` points or cells. A cloud grows by whole copies."""
    target = folder / f"{path.stem}_{size:.0f}{'.laz' if is_cloud(path) else '.tif'}"
    if is_cloud(path):
        _reflect_cloud(path, max(1, round(size / size_of(path))), [target])
    else:
        _reflect_raster(path, round(size**0.5), target)
    return target


def tiled(path: Path, points: float, files: int, folder: Path) -> Path:
    """A folder of LAZ files, which hold about `points` between them."""
    (tiles := folder / f"{path.stem}_tiles").mkdir()
    copies = max(files, round(points / size_of(path)))
    _reflect_cloud(path, copies, [tiles / f"{number:03}.laz" for number in range(files)])
    return tiles


def _reflect_raster(path: Path, side: int, target: Path) -> None:
    with rasterio.open(path) as small:
        values, kept = small.read(1), {key: small.profile[key] for key in ("crs", "transform", "nodata", "dtype")}
    rows, cols = (np.pad(np.arange(cells), (0, side), mode="symmetric") for cells in values.shape)
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "deflate", "bigtiff": "if_safer"}
    with rasterio.open(target, "w", "GTiff", side, side, 1, **kept, **layout) as large:
        for _, window in large.block_windows(1):
            down, across = window.toslices()
            large.write(values[rows[down]][:, cols[across]], 1, window=window)


def _reflect_cloud(path: Path, copies: int, targets: list[Path]) -> None:
    cloud = laspy.read(path)
    stored = {axis: np.array(cloud[axis]) for axis in "XY"}
    places = list(product(range(int(np.ceil(copies**0.5))), repeat=2))[:copies]
    for target, own in zip(targets, np.array_split(places, len(targets)), strict=True):
        with laspy.open(target, "w", header=cloud.header) as large:
            for place in own:
                for (axis, values), step in zip(stored.items(), place, strict=True):
                    low, high = values.min(), values.max()
                    cloud[axis] = low + step * (high - low) + (high - values if step % 2 else values - low)
                large.write_points(cloud.points)
