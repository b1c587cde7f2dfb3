import numpy as np
import pytest
import rioxarray
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer

import dtmgrid
from dtmgrid.io.grids.georeference import crs_of, transform_of
from dtmgrid.io.rasters import windows

WEST, NORTH = 500_000, 4_500_000


def plane_at(x, y):
    """The terrain of `town`."""
    return 100 + 0.03 * (x - WEST - 0.5) - 0.02 * (NORTH - y - 0.5)


def test_a_house_on_the_edge_of_the_area_still_goes(extract, save, town):
    dsm = dtmgrid.open_dsm(save(town[1]))
    result = extract(dsm, bounds=(WEST + 45, NORTH - 38, WEST + 55, NORTH - 32))
    assert (transform_of(result.dtm), result.dtm.shape) == (Affine(1, 0, WEST + 45, 0, -1, NORTH - 32), (6, 10))
    assert_allclose(dsm - result.dtm, 8, atol=0.02)
    assert (result.mask == 2).all()


def test_bounds_beyond_the_input_are_nodata(extract, save, town):
    result = extract(save(town[1]), bounds=(WEST - 5, NORTH - 10, WEST + 10, NORTH + 2)).compute()
    assert_array_equal(result.dtm[2:, 5:], town[0][:10, :10])
    assert (result.dtm.shape, result.dtm.count(), (result.mask > 0).sum(), result.ground.sum()) == (
        (12, 15),
        *[100] * 3,
    )


@pytest.mark.parametrize("layout", [{"tiled": True}, {"blockysize": 8}], ids=["tiles", "strips"])
def test_only_the_area_and_a_margin_are_read(extract, save, monkeypatch, layout):
    dsm = dtmgrid.open_dsm(save(np.full((3000, 5000), 100, np.int16), compress="lzw", **layout))
    rows_read, read = [], windows.Bands._read_from
    monkeypatch.setattr(windows.Bands, "_read_from", lambda *args: rows_read.append(args[2]) or read(*args))
    assert (extract(dsm, bounds=(WEST + 1400, NORTH - 1550, WEST + 1500, NORTH - 1450)).dtm == 100).all()
    assert (min(rows.start for rows in rows_read), max(rows.stop for rows in rows_read)) == (1024, 2048)


def test_damage_far_from_the_area_is_never_seen(extract, save):
    path = save(np.full((3000, 64), 100, np.float32), blockysize=8)
    path.write_bytes(path.read_bytes()[:-50_000])
    assert (extract(path, bounds=(WEST, NORTH - 20, WEST + 20, NORTH)).dtm == 100).all()


@pytest.mark.parametrize("resolution", [0.5, 2.5, 5])
def test_other_cells_keep_a_plane(extract, save, town, resolution):
    result = extract(save(town[1]), resolution=resolution).compute()
    assert result.dtm.shape == (90 / resolution, 120 / resolution)
    assert_allclose(result.dtm, plane_at(result.x, result.y).T, atol=0.02)
    assert (result.mask == 2).sum() == (~result.ground).sum() == 200 / resolution**2


def test_coarser_cells_are_exact_means_from_any_corner(extract, save, heights):
    ground = 100 + (heights - 100) / 10
    result = extract(save(ground), bounds=(WEST + 3, NORTH - 31, WEST + 43, NORTH - 1), resolution=5)
    assert_allclose(result.dtm, ground[1:31, 3:43].reshape(6, 5, 8, 5).mean(axis=(1, 3)), rtol=1e-6)


def test_like_in_another_crs_keeps_the_vertical_datum(extract, save, town):
    to_degrees = Transformer.from_crs(32631, 4326, always_xy=True)
    west, north = to_degrees.transform(WEST + 10, NORTH - 10)
    path = save(np.zeros((30, 40), "u1"), "like.tif", crs=4326, transform=Affine(2e-5, 0, west, 0, -2e-5, north))
    like = rioxarray.open_rasterio(path)[0].rename(y="lat", x="lon")
    dtm = extract(save(town[1], crs="EPSG:32631+5773"), like=like).dtm
    assert [part.to_epsg() for part in crs_of(dtm).sub_crs_list] == [4326, 5773]
    x, y = to_degrees.transform(*np.meshgrid(like.lon, like.lat), direction="INVERSE")
    assert_allclose(like + dtm, plane_at(x, y), atol=0.02)


def test_a_mask_elsewhere_on_the_input_is_no_mistake(extract, save):
    dsm, mask = save(np.full((20, 900), 100.0)), save(np.ones((5, 5), "u1"), "mask.tif")
    assert extract(dsm, object_mask=mask, bounds=(WEST + 880, NORTH - 20, WEST + 900, NORTH)).ground.all()


def test_a_cloud_takes_the_grid_too(extract, save, tmp_path):
    x, y = np.random.default_rng(0).uniform(0, 60, (2, 8000))
    np.savetxt(tmp_path / "cloud.xyz", np.column_stack([WEST + x, NORTH - y, plane_at(WEST + x, NORTH - y)]), "%.3f")
    grid = Affine(2, 0, WEST + 10.3, 0, -2, NORTH - 10.7)
    like = save(np.zeros((10, 15), "u1"), transform=grid)
    elsewhere = save(np.ones((5, 5), "u1"), "mask.tif", transform=Affine(1, 0, WEST + 3000, 0, -1, NORTH))
    with pytest.warns(dtmgrid.DtmgridWarning, match="CRS"):
        dtm = extract(tmp_path / "cloud.xyz", like=like, object_mask=elsewhere).dtm
    assert (transform_of(dtm).almost_equals(grid), dtm.shape) == (True, (10, 15))
    assert_allclose(dtm, plane_at(dtm.x, dtm.y).T, atol=0.06)
