"""Run another tool with its default settings: `peers.py NAME INPUT OUTPUT.tif`.

This runs in the peers' own environment, and imports only what the named tool needs:

    pip install bulldozer-dtm dsm2dtm cloth-simulation-filter pysmrf "laspy[lazrs]" rasterio scipy
"""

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


def csf(source: str, output: Path) -> None:
    """With a cloth of 1 m. CSF only labels points, so our gridding of its ground is left out of its time."""
    import CSF
    import laspy
    import numpy as np

    points = laspy.read(source).xyz
    cloth, ground = CSF.CSF(), CSF.VecInt()
    cloth.params.cloth_resolution, cloth.params.rigidness = 1.0, 2
    cloth.setPointCloud(points - points.min(axis=0))
    cloth.do_filtering(ground, CSF.VecInt(), False)
    labelled = time.perf_counter()
    _grid(points[np.fromiter(ground, np.int64)], output)
    output.with_suffix(".untimed").write_text(str(time.perf_counter() - labelled))


def smrf(source: str, output: Path) -> None:
    """Like CSF, it only labels points."""
    import laspy
    import pysmrf

    points = laspy.read(source).xyz
    _grid(points[pysmrf.classify(*points.T).is_ground], output)


def decode(source: str, output: Path) -> None:
    """No filter: the time that reading the points takes."""
    import laspy

    laspy.read(source)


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


FOR_RASTERS = {"bulldozer": bulldozer, "dsm2dtm": dsm2dtm}
FOR_CLOUDS = {"csf": csf, "smrf": smrf, "decode": decode}

if __name__ == "__main__":
    (FOR_RASTERS | FOR_CLOUDS)[sys.argv[1]](sys.argv[2], Path(sys.argv[3]))
