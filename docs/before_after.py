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


def main() -> None:
    dsm = dtmgrid.open_dsm(DOCS.parent / "sample_data" / "dsm.tif")
    panels = {"Surface (DSM)": dsm.to_numpy(), "Terrain (DTM) found by dtmgrid": dtmgrid.extract(dsm).dtm.to_numpy()}
    scale = Normalize(*np.nanpercentile(dsm, [1, 99]))
    figure = Figure((8.4, 4.6), dpi=100, layout="constrained")
    for axes, (title, heights) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        light = 0.25 + np.nan_to_num(hillshade(heights, dsm.rio.resolution()[0]), nan=0.7)
        axes.imshow((TINTS(scale(heights))[..., :3] * light[..., None]).clip(0, 1), interpolation="bilinear")
        axes.set_title(title, fontsize=12)
        axes.set_axis_off()
    figure.savefig(drawn := io.BytesIO(), format="png")
    # A palette makes the file a third of the size.
    Image.open(drawn).convert("RGB").quantize(192).save(DOCS / "before-after.png", optimize=True)


if __name__ == "__main__":
    main()
