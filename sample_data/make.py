"""Write this folder's files with dtmgrid's scene simulator: `python sample_data/make.py`."""

from pathlib import Path

import laspy
import numpy as np
import pyproj
import rasterio

from dtmgrid.learn.examples import Returns
from dtmgrid.learn.simulator import first_surface, make_world, scan, stereo
from dtmgrid.learn.simulator.sensors import Surface
from dtmgrid.learn.simulator.world import Random

HERE = Path(__file__).parent
SEED, WOODS_SEED = 987_006, 987_100  # Far from the seeds that the shipped models learn from.
CRS, WEST, NORTH, SIDE, ALTITUDE = "EPSG:32631", 500_000, 5_000_320, 320, 240


def write_raster(name: str, height: np.ndarray) -> None:
    transform = rasterio.transform.from_origin(WEST, NORTH, 1, 1)
    profile = {"crs": CRS, "transform": transform, "nodata": -9999, "compress": "deflate", "predictor": 3}
    with rasterio.open(HERE / name, "w", "GTiff", SIDE, SIDE, 1, dtype="float32", **profile) as file:
        file.write(np.nan_to_num(np.round((height + ALTITUDE) * 128) / 128, nan=-9999), 1)
        file.units = ("m",)
        file.update_tags(TIFFTAG_IMAGEDESCRIPTION="Simulated by dtmgrid: not a real place")


def write_cloud(name: str, returns: Returns) -> None:
    returns = returns.where(
        (np.minimum(returns.x, returns.y) > 0.01) & (np.maximum(returns.x, returns.y) < SIDE - 0.01)
    )
    cloud = laspy.create(point_format=0, file_version="1.2")
    cloud.header.offsets, cloud.header.scales = [WEST, NORTH - SIDE, 0], [0.01] * 3
    cloud.header.generating_software = "dtmgrid scene simulator"
    cloud.header.add_crs(pyproj.CRS(CRS))
    cloud.x, cloud.y, cloud.z = WEST + returns.x.astype(float), NORTH - returns.y.astype(float), returns.z + ALTITUDE
    cloud.classification = np.where(returns.ground, 2, 1)
    cloud.write(HERE / name)


def as_points(surface: Surface, rng: Random) -> Returns:
    row, col = np.nonzero(~np.isnan(surface.height))
    y, x = (np.array([row, col]) + rng.uniform(0.1, 0.9, (2, len(row)))).astype(np.float32)
    return Returns(y, x, surface.height[row, col], np.where(surface.ground[row, col], 0, np.inf))


def main() -> None:
    world = make_world(Random(SEED), 2 * SIDE, 0.5, "hill town")
    surface = first_surface(world, Random(SEED, 1), 2, flawless=True)
    matched = stereo(surface, Random(SEED, 2), 1.0)
    write_raster("dsm.tif", surface.height)
    write_raster("stereo_dsm.tif", matched.height)
    write_raster("terrain.tif", surface.terrain)
    write_cloud("cloud.laz", scan(world, Random(SEED, 3), 1.0, flawless=True))
    write_cloud("stereo_cloud.laz", as_points(matched, Random(SEED, 4)))

    woods = first_surface(
        make_world(Random(WOODS_SEED), 2 * SIDE, 0.5, "wooded hills"), Random(SEED, 5), 2, flawless=True
    )
    write_raster("wooded_hill.tif", stereo(woods, Random(SEED, 6), 1.0).height)
    write_raster("wooded_hill_terrain.tif", woods.terrain)


if __name__ == "__main__":
    main()
