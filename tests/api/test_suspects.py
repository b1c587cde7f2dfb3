import numpy as np
import pyogrio.raw
import pytest
import shapely
import xarray as xr
from affine import Affine
from matplotlib.image import imread
from pyproj import CRS
from pytest import approx

import dtmgrid
from dtmgrid.api.preview import save_preview, thumbnails
from dtmgrid.io.grids.georeference import on_grid

WEST, NORTH = 500_000, 4_500_000


def result_of(shape, places=(), cell=1.0, unit="m"):
    """A sure, tilted terrain, but for squares of 24 m: east, south, rise of the terrain, cover, bound."""
    south, east = (np.indices(shape) + 0.5) * cell
    grids = {"dtm": 80 + 0.2 * east, "ndsm": 0 * east, "uncertainty": 0.05 + 0 * east, "mask": 1 + 0 * east}
    for x, y, rise, cover, bound in places:
        inside = (abs(east - x) < 12) & (abs(south - y) < 12)
        grids["dtm"][inside] += rise
        grids["ndsm"][inside], grids["uncertainty"][inside] = cover, bound
        grids["mask"][inside] = 3 if np.isnan(cover) else 2 if cover else 1
    metres, transform = 1 if unit == "m" else 0.3048, Affine(cell, 0, WEST, 0, -cell, NORTH)
    grids = {name: grid / (1 if name == "mask" else metres) for name, grid in grids.items()}
    arrays = {name: on_grid(grid.astype("f4"), transform, CRS(32631), units=unit) for name, grid in grids.items()}
    return xr.Dataset(arrays).assign(rejected=arrays["mask"] > 9, mask=arrays["mask"].astype("u1"))


PLACES = [(50, 50, 5, 0, 3), (150, 60, 0, np.nan, 4), (100, 140, 0, 2, 2)]


@pytest.mark.parametrize("variant", ["plain", "fine", "feet", "south-up"])
def test_doubtful_places_are_outlined_ranked_and_named(variant):
    cell, unit = 0.5 if variant == "fine" else 1, "ft" if variant == "feet" else "m"
    result = result_of((int(201 / cell),) * 2, PLACES, cell, unit)
    found = dtmgrid.suspects(result.isel(y=np.s_[::-1]) if variant == "south-up" else result)
    assert found["kind"].tolist() == ["object kept", "unseen", "ground cut"] and found["rank"].tolist() == [1, 2, 3]
    assert found["bound"].tolist() == approx(np.array([3, 4, 2]) / (0.3048 if unit == "ft" else 1), abs=0.01)
    for (x, y, *_), outline, area in zip(PLACES, found["geometry"], found["area"], strict=True):
        assert outline.contains(shapely.box(WEST + x - 11, NORTH - y - 11, WEST + x + 11, NORTH - y + 11))
        assert area == approx(outline.area, rel=0.01) and area < 3 * 24**2


def test_a_place_on_a_seam_is_listed_once_and_reaches_the_border():
    found = dtmgrid.suspects(result_of((41, 2300), [(2048, 35, 0, 20, 3)]).chunk(300))
    assert len(found) == 1 and found["geometry"][0].bounds[1] == NORTH - 41


def test_the_file_holds_them_and_a_sure_terrain_has_none(tmp_path):
    for places in (PLACES, ()):
        dtmgrid.suspects(result_of((200, 200), places), tmp_path / "s.gpkg", overwrite=True)
        about, _, shapes, fields = pyogrio.raw.read(tmp_path / "s.gpkg")
        assert about["crs"] == "EPSG:32631" and len(shapes) == len(places)
        assert not any(dict(zip(about["fields"], fields, strict=True))["action"])
    with pytest.raises(dtmgrid.DtmgridError, match="overwrite"):
        dtmgrid.suspects(result_of((9, 9)), tmp_path / "s.gpkg")


def test_the_preview_draws_them(tmp_path):
    result, magenta = result_of((200, 200), PLACES), []
    for found in (None, dtmgrid.suspects(result)):
        save_preview(result, thumbnails(result), tmp_path / "p.png", found)
        magenta.append((abs(imread(tmp_path / "p.png")[..., :3] - (0.77, 0, 0.56)).max(axis=2) < 0.05).sum())
    assert magenta[0] == 0 and magenta[1] > 100
