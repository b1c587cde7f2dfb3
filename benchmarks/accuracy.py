"""The README's table: each tool's mean error on each suite, with one setting for all scenes.

A suite is a folder of scenes, each NAME.tif or NAME.laz with its true terrain in NAME_ref.tif, or of labelled clouds in
text. Every tool runs as a command, and is given clouds without their classes. Terrains are interpolated at the
reference's cell centres, and where one has no height, its nearest counts.
"""

import argparse
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import laspy
import numpy as np
import rasterio
from experiment import print_table
from peers import FOR_CLOUDS, FOR_RASTERS
from scipy import ndimage

ENGINES = ("crf", "mrf")
MAPS = {"prior": "--prior", "canopy": "--canopy-height"}


class Score(NamedTuple):
    error: float = np.nan
    """The RMSE in metres, or for labelled clouds the total error in percent. NaN if the tool failed."""
    within: float = np.nan
    """The percentage of errors within the bound."""
    found: float = np.nan
    """The percentage of the squared error that lies in the fifth of the cells with the widest bounds."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suites", nargs="+", type=Path)
    parser.add_argument("--engines", nargs="*", choices=ENGINES, default=ENGINES)
    parser.add_argument("--peers", type=Path, metavar="PYTHON", help="that of the environment which peers.py describes")
    parser.add_argument("--maps", type=Path, metavar="FOLDER", help="with NAME_prior.tif and NAME_canopy.tif")
    parser.add_argument("--given", nargs="+", choices=MAPS, default=[], help="which of those maps the engines get")
    parser.add_argument("--jobs", type=int, default=2, help="scenes to run at once")
    options = parser.parse_args()
    peers = [name for name in FOR_RASTERS | FOR_CLOUDS if options.peers and name != "decode"]
    errors, bounds = [], []
    with ThreadPoolExecutor(options.jobs) as pool:
        for suite in options.suites:
            scenes = [path for path in sorted(suite.iterdir()) if not path.stem.endswith("_ref")]
            scenes = [scene for scene in scenes if all(path.exists() for path in maps_of(scene, options).values())]
            tools = (*options.engines, *peers)
            scores = {tool: np.array(list(pool.map(partial(scored, tool, options), scenes))) for tool in tools}
            errors.append([suite.name, len(scenes), *(mean_of(scores[tool][:, 0]) for tool in tools)])
            bounds.append([suite.name, *(mean_of(scores[tool][:, at], 0) for tool in options.engines for at in (1, 2))])
            print(*errors[-1], file=sys.stderr)
    print_table(["Suite", "Scenes", *options.engines, *peers], errors)
    print("A figure in brackets counts the scenes that the tool failed on, which its mean leaves out.\n")
    print_table(["Suite", *(f"{tool}: {name}, %" for tool in options.engines for name in ("within", "found"))], bounds)


def mean_of(figures: np.ndarray, decimals: int = 3) -> str | None:
    failed = np.isnan(figures).sum()
    return None if failed == len(figures) else f"{np.nanmean(figures):.{decimals}f}" + f" ({failed})" * bool(failed)


def maps_of(scene: Path, options: argparse.Namespace) -> dict[str, Path]:
    return {MAPS[kind]: options.maps / f"{scene.stem}_{kind}.tif" for kind in options.given}


def scored(tool: str, options: argparse.Namespace, scene: Path) -> Score:
    reference, is_cloud = scene.with_name(f"{scene.stem}_ref.tif"), scene.suffix != ".tif"
    if tool not in (*ENGINES, *(FOR_CLOUDS if is_cloud else FOR_RASTERS)):
        return Score()
    with tempfile.TemporaryDirectory() as folder:
        given, dtm, bound, points = (Path(folder, name) for name in ("in.las", "dtm.tif", "bound.tif", "out.las"))
        is_ground = without_classes(scene, given) if is_cloud else None
        if tool in ENGINES:
            flags = [word for pair in maps_of(scene, options).items() for word in pair]
            flags += ["--uncertainty", bound] if reference.exists() else ["--classified", points]
            command = [sys.executable, "-m", "dtmgrid", "extract", "--engine", tool, *flags]
        else:
            command = [options.peers, Path(__file__).with_name("peers.py"), tool]
        command += [given if is_cloud else scene, dtm, *([] if tool in ENGINES or reference.exists() else [points])]
        if subprocess.run(command, capture_output=True, check=False).returncode:
            return Score()
        if not reference.exists():
            return Score(100 * np.mean((np.asarray(laspy.read(points).classification) == 2) != is_ground))
        return against(reference, dtm, bound)


def without_classes(scene: Path, target: Path) -> np.ndarray:
    """Returns which points are ground. Text has the columns x, y, z, and 0 for ground."""
    if scene.suffix in (".las", ".laz"):
        cloud = laspy.read(scene)
        is_ground = np.asarray(cloud.classification) == 2
    else:
        table, cloud = np.loadtxt(scene), laspy.create(point_format=0)
        cloud.header.offsets, cloud.header.scales = np.floor(table[:, :3].min(axis=0)), [0.01] * 3
        cloud.x, cloud.y, cloud.z, is_ground = *table[:, :3].T, table[:, 3] == 0
    cloud.classification[:] = 0
    cloud.write(target)
    return is_ground


def against(reference: Path, dtm: Path, bound: Path) -> Score:
    with rasterio.open(reference) as file:
        truth = file.read(1, masked=True).astype(float).filled(np.nan)
        cells = np.nonzero(~np.isnan(truth))
        places = rasterio.transform.xy(file.transform, *cells)
    error = sampled(dtm, places) - truth[cells]
    if not bound.exists():
        return Score(np.sqrt(np.mean(error**2)))
    limit = sampled(bound, places)
    widest = np.argsort(-limit)[: len(limit) // 5]
    found = np.sum(error[widest] ** 2) / max(np.sum(error**2), 1e-9)
    return Score(np.sqrt(np.mean(error**2)), 100 * np.mean(abs(error) <= limit), 100 * found)


def sampled(path: Path, places: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    with rasterio.open(path) as file:
        values = file.read(1, masked=True).astype(float).filled(np.nan)
        cells = np.array(rasterio.transform.rowcol(file.transform, *places, op=np.positive)) - 0.5
    nearest = ndimage.distance_transform_edt(np.isnan(values), return_distances=False, return_indices=True)
    return ndimage.map_coordinates(values[tuple(nearest)], cells, order=1, mode="nearest")


if __name__ == "__main__":
    main()
