"""Draw the README's and the tutorial's pictures, from what the tutorial's commands write."""

import io
import re
import shutil
import subprocess
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from PIL import Image

import dtmgrid
from dtmgrid.api.preview import hillshade

HERE = Path(__file__).resolve().parent
TINTS = LinearSegmentedColormap.from_list("heights", ["#7fae8e", "#cfd8a0", "#f0d9a8", "#e0a582", "#f5ece6"])
PICTURES = {
    "before-after": {
        "A town, from lidar": "sample_data/dsm.tif",
        "The town's terrain": "study/dsm.crf.tif",
        "A wooded hill, from stereo": "sample_data/wooded_hill.tif",
        "The hill's terrain": "hill.tif",
    },
    "stereo": {"Surface": "sample_data/stereo_dsm.tif", "Terrain": "stereo.tif", "Error bound, m": "bound.tif"},
    "drone": {"Surface": "sample_data/drone_dsm.tif", "Terrain": "site.tif", "Removed, m": "objects.tif"},
    "tiles": {"surfaces/": "surfaces", "terrains/": "terrains"},
    "study": {
        "True terrain": "sample_data/terrain.tif",
        "CRF": "study/stereo_dsm.crf.tif",
        "MRF": "study/stereo_dsm.mrf.tif",
    },
}


def draw(name: str, panels: dict[str, str]) -> None:
    figure = Figure((3.2 * len(panels), 3.4), dpi=100, layout="constrained")
    for axes, (title, path) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        grid = dtmgrid.open_dsm(path)
        values, scale = grid.to_numpy(), Normalize(*np.nanpercentile(grid, [1, 99]))
        if title.endswith(", m"):
            figure.colorbar(axes.imshow(values, "magma_r", scale), shrink=0.7)
        else:
            light = 0.25 + np.nan_to_num(hillshade(values, grid.rio.resolution()[0]), nan=0.7)
            axes.imshow(
                (TINTS(np.nan_to_num(scale(values).data, nan=1))[..., :3] * light[..., None]).clip(0, 1),
                interpolation="bilinear",
            )
        axes.set_title(title, fontsize=11)
        axes.set_axis_off()
    figure.savefig(drawn := io.BytesIO(), format="png")
    # A palette makes the file a third of the size.
    Image.open(drawn).convert("RGB").quantize(192).save(HERE / f"{name}.png", optimize=True)


def main() -> None:
    commands = re.findall(r"```sh\n(.*?)```", (HERE.parent / "tutorial.md").read_text(), re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(HERE.parents[1] / "sample_data", "sample_data")
        subprocess.run(["sh", "-ec", "".join(commands)], check=True)
        dtmgrid.write(dtmgrid.extract("sample_data/wooded_hill.tif").dtm, "hill.tif")
        for name, panels in PICTURES.items():
            draw(name, panels)


if __name__ == "__main__":
    main()
