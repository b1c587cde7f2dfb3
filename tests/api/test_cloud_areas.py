"""The grid that a cloud is put on, and how little of the cloud an area reads."""

import struct

import laspy
import numpy as np
import pytest
import xarray as xr
from affine import Affine
from pyproj import CRS

from dtmgrid import classify_points, extract, rasterize
from dtmgrid.errors import InputError
from dtmgrid.io.grids.georeference import on_grid, transform_of
from dtmgrid.io.points.batch import Box, Selection
from dtmgrid.io.points.cloud import open_cloud
from dtmgrid.io.points.las.reading import LasFile
from tests.fixtures.clouds import CORNER, Below

WEST, SOUTH = CORNER[:2]
AREA = (WEST + 10, SOUTH + 10, WEST + 40, SOUTH + 30)


@pytest.mark.parametrize("resolution", [1, 0.5, 0.1, 5])
@pytest.mark.parametrize(("low", "high"), [(0, 19.99), (0.01, 20), (0, 20)])
def test_a_tile_gives_its_own_cells_whichever_borders_hold_points(write_las, low, high, resolution):
    corners = np.array([(low, low, 1), (low, high, 2), (high, low, 3), (high, high, 4)]) + CORNER
    path = write_las(corners)
    dsm = rasterize(path, resolution=resolution, fill=False)
    assert dsm.shape == (round(20 / resolution),) * 2
    assert dsm.values[[-1, 0, -1, 0], [0, 0, -1, -1]].tolist() == [1, 2, 3, 4]


def test_points_on_every_border_are_classified():
    x, y = np.mgrid[0:21, 0:21].reshape(2, -1)
    points = np.column_stack([x, y, 0 * x]) + CORNER
    assert classify_points(points, extract(rasterize(points, crs=32631, resolution=1), Below())).all()


@pytest.mark.parametrize("resolution", [None, 2])
def test_an_area_is_that_part_of_the_whole(scatter, write_las, resolution):
    path = write_las(scatter().round(1))
    whole, part = (rasterize(path, bounds=area, resolution=resolution, fill=False) for area in (None, AREA))
    assert part.rio.bounds() == AREA
    np.testing.assert_array_equal(part, whole.sel(x=part.x, y=part.y))


@pytest.mark.parametrize(
    ("transform", "crs"),
    [
        (Affine(1.5, 0, WEST + 5.3, 0, -2, SOUTH + 55.1), 32631),
        (Affine(2, 0, WEST + 5, 0, 2, SOUTH + 5), 32631),
        (Affine(0, -2, WEST + 55, 2, 0, SOUTH + 5), 32631),
        (Affine(2e-5, 0, 3.0001, 0, -2e-5, 48.7535), 4326),
    ],
)
def test_another_rasters_grid_is_taken_exactly(scatter, write_las, transform, crs):
    points = scatter(20_000)
    points[:, 2] = 0.5 * (points[:, 0] - WEST) + 0.25 * (points[:, 1] - SOUTH)
    path, like = write_las(points, classification=2), on_grid(np.zeros((20, 22)), transform, CRS(crs))
    dsm, dtm = rasterize(path, like=like), extract(path, like=like, use_classes=True).dtm
    for grid in (dsm, dtm):
        assert (grid.shape, transform_of(grid), grid.rio.crs.to_epsg()) == (like.shape, transform, crs)
    if crs == 32631:  # right only if each point's offset has the right sense
        x, y = transform @ tuple(np.mgrid[0:20, 0:22][::-1] + 0.5)
        np.testing.assert_allclose(dtm, 0.5 * (x - WEST) + 0.25 * (y - SOUTH), atol=0.1)


@pytest.fixture
def tiles(site, write_las, tmp_path):
    write_las(site[0], "tiles/near.laz")
    write_las(site[0] + (9000, 0, 0), "tiles/far.laz")
    return tmp_path / "tiles"


def test_tiles_outside_an_area_are_not_decoded(tiles, monkeypatch):
    decoded, records = [], LasFile.records
    monkeypatch.setattr(
        LasFile, "records", lambda f, *args: decoded.append((f.path.stem, args[0].stop)) or records(f, *args)
    )
    result = extract(tiles, Below(), bounds=AREA)
    assert result.dtm.rio.bounds() == AREA
    assert sorted(decoded) == [("far", 100), ("near", 4000)]
    classify_points(tiles, result, tiles.with_name("out.laz"))
    assert decoded[2:] == [("near", 4000)]


def test_a_header_whose_bounds_are_wrong_hides_no_points(tiles):
    expected, data = rasterize(tiles, bounds=AREA).compute(), bytearray((tiles / "near.laz").read_bytes())
    struct.pack_into("<6d", data, 179, *[0] * 6)
    (tiles / "near.laz").write_bytes(data)
    xr.testing.assert_equal(rasterize(tiles, bounds=AREA), expected)


@pytest.mark.parametrize("east", [4000, 50_000])
def test_an_area_without_points_is_refused(tiles, east):
    with pytest.raises(InputError, match="outside the input, which covers 500000"):
        rasterize(tiles, bounds=np.add(AREA, (east, 0, east, 0)))


@pytest.mark.parametrize("area", [AREA, (WEST, SOUTH, WEST + 60, SOUTH + 60)])
def test_only_an_areas_points_are_written(tiles, site, tmp_path, area):
    inside = Box(*area).holds(*site[0].T[:2])
    classify_points(tiles, extract(tiles, Below(), bounds=area), tmp_path / "out")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["near.laz"]
    written = laspy.read(tmp_path / "out" / "near.laz")
    np.testing.assert_allclose(written.xyz, site[0][inside], rtol=0, atol=1e-6)
    np.testing.assert_array_equal(written.classification == 2, site[1][inside])
    np.testing.assert_allclose(written.header.maxs, site[0][inside].max(axis=0), rtol=0, atol=1e-6)


def test_of_a_copc_file_only_the_nodes_in_an_area_are_decoded(shared):
    (file,) = open_cloud(shared / "formats" / "sparse.copc.laz").files
    (west, south), (east, north) = file.header.mins[:2], file.header.maxs[:2]
    area = Box(west, south, west + (east - west) / 5, south + (north - south) / 5)
    batches = [batch for piece in file.pieces(Selection(area)) for batch in file.batches(piece)]
    whole = laspy.read(file.path)
    assert sum(map(len, batches)) < file.count / 2
    assert sum(area.holds(batch.x, batch.y).sum() for batch in batches) == area.holds(*whole.xyz.T[:2]).sum() > 0


@pytest.mark.parametrize(("seam", "first", "west"), [(180, -180, 179.9996), (0, 0, -0.0004)])
def test_a_cloud_across_the_start_of_the_longitudes_stays_in_one_piece(site, tmp_path, seam, first, west):
    metres, ground = site[0] - CORNER, site[1]
    points = np.column_stack(
        [(seam + (metres[:, 0] - 40) / 111_320 - first) % 360 + first, metres[:, 1:] / (110_574, 1)]
    )
    result = extract(rasterize(points, crs=4326), Below())
    assert result.dtm.shape[1] == pytest.approx(60, abs=2)
    assert result.dtm.rio.bounds()[0] == pytest.approx(west, abs=1e-4)
    classify_points(points, result, tmp_path / "out.las", height_above_ground=True)
    written = laspy.read(tmp_path / "out.las")
    np.testing.assert_allclose(written.xyz[:, :2], points[:, :2], rtol=0, atol=1e-7)
    np.testing.assert_array_equal(written.classification == 2, ground)
    np.testing.assert_allclose(written.HeightAboveGround, 15 * ~ground, atol=0.3)
    area = (seam - 0.0001, 0.0001, seam + 0.0001 - 2 * seam, 0.0003)
    assert rasterize(points, crs=4326, bounds=area, resolution=4, fill=False).notnull().all()


@pytest.mark.parametrize(
    ("crs", "radius", "cure"), [("IAU_2015:30135", 1_737_400, "1,737,400 m"), (32631, 4.8e6, "geocentric")]
)
def test_radii_are_refused_with_the_cure(scatter, crs, radius, cure):
    with pytest.raises(InputError, match=cure):
        rasterize(scatter() - CORNER + (0, 0, radius), crs=crs)


def test_degrees_on_another_planet_are_measured_on_it(scatter):
    points = (scatter() - CORNER) / (59_275, 59_275, 1)  # metres in a degree of Mars
    assert rasterize(points, crs="IAU_2015:49900", resolution=2).shape == pytest.approx((30, 30), abs=1)
