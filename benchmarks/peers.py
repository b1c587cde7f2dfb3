"""Run another tool with its default settings: `peers.py NAME INPUT OUTPUT.tif [CLASSIFIED.las]`.

This runs in the peers' own environment, and imports only what the named tool needs:

    pip install bulldozer-dtm dsm2dtm cloth-simulation-filter pysmrf whitebox-workflows "laspy[lazrs]" rasterio scipy
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path


def bulldozer(source: str, output: Path) -> None:
    from bulldozer import dsm_to_dtm

    with tempfile.TemporaryDirectory(dir=output.parent) as folder:
        dsm_to_dtm(dsm_path=source, output_dir=folder)
        next(path for path in Path(folder).iterdir() if path.name.lower() == "dtm.tif").replace(output)


def dsm2dtm(source: str, output: Path) -> None:
    import dsm2dtm

    terrain, profile = dsm2dtm.generate_dtm(source)
    dsm2dtm.save_dtm(terrain, profile, str(output))


def whitebox(source: str, output: Path) -> None:
    """With a filter of 101 m, since its default of 11 cells removes no building. It misreads files with a predictor."""
    import rasterio.shutil
    import whitebox_workflows

    rasterio.shutil.copy(source, plain := output.with_name("plain.tif"))
    with rasterio.open(plain) as file:
        size = max(int(101 / file.res[0] / (111_000 if file.crs and file.crs.is_geographic else 1)) | 1, 3)
    tools = whitebox_workflows.WbEnvironment()
    terrain = tools.terrain.general.remove_off_terrain_objects(input=tools.read_raster(str(plain)), filter_size=size)
    tools.write_raster(terrain, str(output))


def csf(source: str, output: Path, classified: str | None = None) -> None:
    """With a cloth of 1 m. CSF only labels points, so our gridding of its ground is left out of its time."""
    import CSF
    import laspy
    import numpy as np

    points = (cloud := laspy.read(source)).xyz
    cloth, ground = CSF.CSF(), CSF.VecInt()
    cloth.params.cloth_resolution, cloth.params.rigidness = 1.0, 2
    cloth.setPointCloud(points - points.min(axis=0))
    cloth.do_filtering(ground, CSF.VecInt(), False)
    labelled = time.perf_counter()
    _save(cloud, np.fromiter(ground, np.int64), output, classified)
    output.with_suffix(".untimed").write_text(str(time.perf_counter() - labelled))


def smrf(source: str, output: Path, classified: str | None = None) -> None:
    """Like CSF, it only labels points."""
    import laspy
    import pysmrf

    cloud = laspy.read(source)
    _save(cloud, pysmrf.classify(*cloud.xyz.T).is_ground, output, classified)


def pdal(source: str, output: Path) -> None:
    """SMRF, and its ground on cells of 1 m. It needs the `pdal` program, which conda-forge has."""
    ground = ["smrf", "range", "--filters.range.limits=Classification[2:2]"]
    grid = ["--writers.gdal.resolution=1", "--writers.gdal.output_type=idw", "--writers.gdal.window_size=6"]
    subprocess.run(["pdal", "translate", source, output, *ground, *grid], check=True)


def decode(source: str, output: Path) -> None:
    """No filter: the time that reading the points takes."""
    import laspy

    laspy.read(source)


def _save(cloud, ground, output: Path, classified: str | None) -> None:
    import numpy as np

    _grid(cloud.xyz[ground], output)
    if classified:
        classes = np.ones(len(cloud), np.uint8)
        classes[ground] = 2
        cloud.classification = classes
        cloud.write(classified)


def _grid(points, output: Path) -> None:
    """The mean height in cells of 1 m, with voids filled by GDAL."""
    import numpy as np
    import rasterio
    from rasterio.fill import fillnodata

    west, north = np.floor(points[:, 0].min()), np.ceil(points[:, 1].max())
    row, col = (north - points[:, 1]).astype(int), (points[:, 0] - west).astype(int)
    rows, cols = row.max() + 1, col.max() + 1
    count, total = (np.bincount(row * cols + col, weights, rows * cols) for weights in (None, points[:, 2]))
    mean = (total / np.maximum(count, 1)).astype(np.float32).reshape(rows, cols)
    transform = rasterio.Affine(1, 0, west, 0, -1, north)
    with rasterio.open(output, "w", "GTiff", cols, rows, 1, transform=transform, dtype="float32") as file:
        file.write(fillnodata(mean, count.reshape(rows, cols) > 0, max_search_distance=500), 1)


FOR_RASTERS = {"bulldozer": bulldozer, "dsm2dtm": dsm2dtm, "whitebox": whitebox}
FOR_CLOUDS = {"csf": csf, "smrf": smrf, "pdal": pdal, "decode": decode}

if __name__ == "__main__":
    (FOR_RASTERS | FOR_CLOUDS)[sys.argv[1]](sys.argv[2], Path(sys.argv[3]), *sys.argv[4:])
