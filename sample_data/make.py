"""Write this folder's files with dtmgrid's scene simulator: `python sample_data/make.py`."""

from pathlib import Path

import laspy
import numpy as np
import pyproj
import rasterio

from dtmgrid.kernels.blocks import block_mean
from dtmgrid.kernels.filters.neighbours import blur
from dtmgrid.learn.examples import Returns
from dtmgrid.learn.simulator import World, first_surface, gridded, landforms, make_world, matched, scan
from dtmgrid.learn.simulator.landscapes import make_site
from dtmgrid.learn.simulator.world import Random

HERE = Path(__file__).parent
SEED, WOODS_SEED, SITE_SEED = 987_002, 987_103, 987_214  # Far from the seeds that the shipped models learn from.
CRS, WEST, NORTH, SIDE, ALTITUDE = "EPSG:32631", 500_000, 5_000_320, 320, 240


def write_raster(name: str, height: np.ndarray, cell: float = 1) -> None:
    transform = rasterio.transform.from_origin(WEST, NORTH, cell, cell)
    profile = {"crs": CRS, "transform": transform, "nodata": -9999, "compress": "deflate", "predictor": 3}
    with rasterio.open(HERE / name, "w", "GTiff", *height.shape, 1, dtype="float32", **profile) as file:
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


def thinned(returns: Returns) -> Returns:
    """To a point for each square metre, which keeps the file small."""
    return returns.where(np.unique(returns.y.astype(int) * 2 * SIDE + returns.x.astype(int), return_index=True)[1])


def in_stereo(world: World, rng: Random) -> tuple[Returns, np.ndarray]:
    """The matcher's points and its DSM, from pixels of half a metre."""
    cloud = matched(world.top, world.terrain, world.step, rng)
    return cloud.returns, gridded(cloud, rng, 2).height


def main() -> None:
    world = make_world(Random(SEED), 2 * SIDE, 0.5, "hill town")
    surface = first_surface(world, Random(SEED, 1), 2, flawless=True)
    points, stereo = in_stereo(world, Random(SEED, 3))
    write_raster("dsm.tif", surface.height)
    write_raster("stereo_dsm.tif", stereo)
    write_raster("terrain.tif", surface.terrain)
    write_cloud("cloud.laz", lidar := scan(world, Random(SEED, 2), 1.0, flawless=True))
    (HERE / "tiles").mkdir(exist_ok=True)
    for row, col in np.ndindex(2, 2):
        write_cloud(f"tiles/{row}_{col}.laz", lidar.where((2 * lidar.y // SIDE == row) & (2 * lidar.x // SIDE == col)))
    write_cloud("stereo_cloud.laz", thinned(points))

    woods = make_world(Random(WOODS_SEED), 2 * SIDE, 0.5, "wooded hills")
    write_raster("wooded_hill.tif", in_stereo(woods, Random(WOODS_SEED, 6))[1])
    write_raster("wooded_hill_terrain.tif", block_mean(woods.terrain, 2, 2))

    site = make_site(rng := Random(SITE_SEED), landforms.relief(rng, 480, 0.125, 0.03).terrain, 0.125)
    write_raster("drone_dsm.tif", blur(site.top) + 0.01 * rng.smooth(site.top.shape, 2), site.step)


if __name__ == "__main__":
    main()
