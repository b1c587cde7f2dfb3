"""Draw the README's picture, before-after.png, from the sample data."""

import io
from pathlib import Path

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from PIL import Image

import dtmgrid
from dtmgrid.api.preview import hillshade

DOCS = Path(__file__).resolve().parent
TINTS = LinearSegmentedColormap.from_list("heights", ["#7fae8e", "#cfd8a0", "#f0d9a8", "#e0a582", "#f5ece6"])
SCENES = {"A town, from lidar": "dsm.tif", "A wooded hill, from stereo": "wooded_hill.tif"}


def main() -> None:
    figure = Figure((12, 3.5), dpi=100, layout="constrained")
    for half, (title, name) in zip(figure.subfigures(1, 2, wspace=0.03), SCENES.items(), strict=True):
        half.suptitle(title, fontsize=13)
        dsm = dtmgrid.open_dsm(DOCS.parent / "sample_data" / name)
        panels = {"Surface (DSM)": dsm.to_numpy(), "Terrain (DTM) found": dtmgrid.extract(dsm).dtm.to_numpy()}
        scale = Normalize(*np.nanpercentile([*panels.values()], [1, 99]))
        for axes, (label, heights) in zip(half.subplots(1, 2), panels.items(), strict=True):
            light = 0.25 + np.nan_to_num(hillshade(heights, dsm.rio.resolution()[0]), nan=0.7)
            axes.imshow((TINTS(scale(heights))[..., :3] * light[..., None]).clip(0, 1), interpolation="bilinear")
            axes.set_title(label, fontsize=11)
            axes.set_axis_off()
    figure.savefig(drawn := io.BytesIO(), format="png")
    # A palette makes the file a third of the size.
    Image.open(drawn).convert("RGB").quantize(192).save(DOCS / "before-after.png", optimize=True)


if __name__ == "__main__":
    main()
