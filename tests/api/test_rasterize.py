import gc
import struct

import laspy
import numpy as np
import pytest
import xarray as xr

import dtmgrid
from dtmgrid import DtmgridWarning, rasterize
from dtmgrid.api.extract import colours_on
from dtmgrid.api.rasterize import rasterize_on
from dtmgrid.clouds.kernels.density import cell_for_density, point_density
from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io.grids.grid import Frame
from dtmgrid.io.points.las.reading import LasFile
from dtmgrid.io.rasters.area import GridRequest


def grid(cloud, **settings):
    return rasterize(cloud, **{"fill": False, "crs": 32631} | settings).compute()


@pytest.mark.parametrize("percentile", [0, 5, 35, 50, 100])
def test_each_cell_is_numpys_nearest_rank(scatter, small_batches, percentile):
    points = scatter()
    dsm = grid(points, resolution=6, percentile=percentile, chunk_size=4)
    expected = np.full(dsm.shape, np.nan, np.float32)
    for (row, y), (col, x) in ((a, b) for a in enumerate(dsm.y.values) for b in enumerate(dsm.x.values)):
        heights = points[(np.abs(points[:, :2] - (x, y)) < 3).all(axis=1), 2]
        expected[row, col] = np.percentile(heights, percentile, method="inverted_cdf")
    np.testing.assert_array_equal(dsm, expected)


def test_offsets_lead_to_the_chosen_points(scatter):
    points = scatter()
    dsm = grid(points, resolution=1)
    chosen = np.stack(xr.broadcast(dsm, dsm.x + dsm.offset_right, dsm.y - dsm.offset_down), axis=-1)[dsm.measured]
    assert set(map(tuple, chosen[:, [1, 2, 0]].round(2))) <= set(map(tuple, points))
    assert not dsm.offset_down.values[~dsm.measured].any()


def test_order_chunks_and_tiles_change_nothing_even_where_heights_tie(scatter, write_las, small_batches, tmp_path):
    points = scatter()
    points[:, 2] = points[:, 2].round(-1)
    whole = grid(write_las(points))
    shuffled = np.random.default_rng(1).permutation(points)
    xr.testing.assert_equal(grid(write_las(shuffled, "shuffled.laz"), chunk_size=16), whole)
    for number, tile in enumerate(np.array_split(points[points[:, 0].argsort()], 3)):
        write_las(tile, f"tiles/{number}.laz")
    xr.testing.assert_equal(grid(tmp_path / "tiles"), whole)


def test_duplicates_and_wrong_header_bounds_change_nothing(scatter, write_las):
    points = scatter()
    path = write_las(np.tile(points, (4, 1)), "fourfold.las")
    data = bytearray(path.read_bytes())
    struct.pack_into("<6d", data, 179, 1e12, -1e12, 0, 0, 0, 0)
    path.write_bytes(data)
    xr.testing.assert_equal(grid(path), grid(write_las(points)))


def test_the_grid_is_snapped_and_holds_points_on_its_borders():
    dsm = grid(np.array([[1003.0, 2001.0, 5.0], [1008.0, 2004.0, 6.0]]), resolution=2)
    assert dsm.rio.bounds() == (1002, 2000, 1008, 2004)
    assert (dsm[1, 0], dsm[0, 2], dsm.count()) == (5, 6, 2)


def test_noise_withheld_points_and_early_returns_are_left_out(write_las):
    points = np.array([[0.5, 0.5, z] for z in range(1, 6)])
    flags = {"classification": [7, 18, 1, 1, 1], "withheld": [0, 0, 1, 0, 0], "return_number": [2, 2, 2, 1, 2]}
    assert grid(write_las(points, number_of_returns=2, **flags)).values.tolist() == [[5]]


def test_senseless_return_numbers_are_ignored(scatter, write_las, small_batches):
    with pytest.warns(DtmgridWarning, match="ignoring its return numbers"):
        dsm = grid(write_las(scatter(), "odd.las", return_number=1, number_of_returns=5))
    xr.testing.assert_equal(dsm, grid(write_las(scatter())))


def test_filling_marks_what_was_measured(scatter):
    points = scatter()
    points = points[np.abs(points[:, :2] - points[:, :2].mean(axis=0)).max(axis=1) > 8]
    points[:, 2] = 7
    dsm = grid(points, fill=True, resolution=2)
    assert not dsm.measured[15, 15]
    assert dsm[15, 15] == pytest.approx(7, abs=0.01)


@pytest.mark.parametrize(
    ("density", "cell"), [(200, 0.25), (50, 0.5), (0.9, 1), (0.3, 1.5), (0.17, 2), (0.002, 20), (np.nan, 1)]
)
def test_the_cell_follows_the_density(density, cell):
    assert cell_for_density(density) == cell


def test_density_leaves_out_lakes_and_gaps():
    x, y = np.random.default_rng(0).uniform(0, 300, (2, 90_000))
    land = np.hypot(x - 150, y - 150) > 100
    x[x > 200] += 50_000
    assert point_density(x[land], y[land]) == pytest.approx(1, rel=0.1)


def test_a_large_clouds_density_is_measured_in_windows(scatter, monkeypatch, caplog):
    monkeypatch.setattr("dtmgrid.clouds.survey._MEASURED_WHOLE", 1000)
    points = np.concatenate([scatter(100_000, 200), scatter(20_000, 200, seed=1) + np.array([3000, 0, 0])])
    with caplog.at_level("INFO", "dtmgrid"):
        rasterize(points, crs=32631, fill=False)
    assert float(caplog.messages[-1].split()[3]) == pytest.approx(120_000 / (2 * 200**2), rel=0.25)


@pytest.mark.parametrize("away", [(500_000, 500_000), (0, -500_000), (5000, 0)])
def test_a_stray_point_changes_nothing(scatter, small_batches, away):
    points = scatter()
    with pytest.warns(DtmgridWarning, match="left out 1 stray"):
        dsm = grid(np.insert(points, 1000, points[0] + (*away, 0), axis=0))
    xr.testing.assert_equal(dsm, grid(points))


def test_a_small_distant_tile_is_no_stray(scatter):
    points = np.concatenate([scatter(200_000, 200), scatter(1500, 20) + np.array([3000, 0, 0])])
    assert rasterize(points, crs=32631, fill=False).rio.bounds()[2] == 503_020


def test_a_grid_that_would_be_huge_and_empty_is_refused(scatter):
    with pytest.raises(InputError, match="the limit is"):
        grid(np.concatenate([scatter(), scatter() + np.array([500_000, 500_000, 0])]))
    with pytest.raises(InputError, match="coarser --resolution"):
        grid(scatter(), resolution=0.001)


def test_one_point_and_one_row():
    assert grid(np.array([[10.2, 20.2, 3.0]]), fill=True).values.tolist() == [[3]]
    row = grid(np.column_stack([np.arange(100) + 0.5, np.full(100, 0.5), np.full(100, 3)]), fill=True)
    assert row.shape[0] == 1
    assert (row == 3).all()


def test_a_cloud_without_usable_points_is_refused(scatter, write_las, tmp_path):
    with pytest.raises(InputError, match="no points"):
        grid(np.empty((0, 3)))
    laspy.create().write(tmp_path / "empty.laz")
    with pytest.raises(InputError, match="no points"):
        grid(tmp_path / "empty.laz")
    with pytest.raises(InputError, match="only withheld points and noise"):
        grid(write_las(scatter(), classification=7))


@pytest.mark.parametrize(
    ("crs", "origin", "metres"),
    [(2263, (1e6, 2e5), (0.3048, 0.3048)), (4326, (5, 60), (55_800, 111_412)), (3857, (0, 8.4e6), (0.501, 0.5))],
)
def test_cells_are_metres_on_the_ground(scatter, crs, origin, metres):
    points = scatter()
    points[:, :2] = origin + (points[:, :2] - points[0, :2]) / metres
    for resolution, cell in ((None, 1), (3, 3)):
        frame = Frame.of(grid(points, crs=crs, z_unit="m", resolution=resolution))
        assert (frame.cell_down, frame.cell_across) == pytest.approx((cell, cell), rel=0.005)


def test_without_a_crs_metres_are_assumed_but_not_for_degrees(scatter):
    with pytest.warns(DtmgridWarning, match="no CRS"):
        assert rasterize(scatter()).rio.crs is None
    with pytest.raises(InputError, match="look like degrees"):
        rasterize(scatter() / (1e5, 1e5, 1))


@pytest.mark.parametrize(
    "setting", [{"resolution": 0}, {"resolution": np.nan}, {"resolution": "1"}, {"percentile": 101}, {"chunk_size": 0}]
)
def test_senseless_settings_are_refused(scatter, setting):
    with pytest.raises(ParameterError):
        grid(scatter(), **setting)


def test_colours_are_gridded_without_decoding_again(scatter, write_las, monkeypatch):
    points = scatter()
    path = write_las(points, point_format=7, red=np.where(points[:, 0] < 500_030, 60_000, 0), green=30_000)
    dsm = rasterize_on(path, GridRequest(resolution=10), colours=True)
    monkeypatch.delattr(LasFile, "records")
    image = colours_on(path, dsm).values
    assert (image[:, 0, 0].tolist(), image[:, 0, -1].tolist()) == ([1, 0.5, 0], [0, 0.5, 0])
    with pytest.raises(InputError, match="no colours"):
        colours_on(write_las(points, "plain.las"), dsm)


def test_the_scratch_folder_goes_with_the_result(scatter, write_las, tmp_path, monkeypatch):
    monkeypatch.setenv("DTMGRID_SCRATCH", str(tmp_path / "scratch"))
    dsm = rasterize(write_las(scatter()), fill=False)
    assert any((tmp_path / "scratch").iterdir())
    del dsm
    gc.collect()
    assert not any((tmp_path / "scratch").iterdir())


def test_isprs_towns_get_one_metre_and_its_countryside_two(shared):
    cells = [grid(shared / "isprs" / f"samp{sample}.txt").rio.resolution()[0] for sample in (24, 41, 54, 71)]
    assert cells == [1, 1, 2, 2]


@pytest.mark.parametrize(
    ("crs", "corner", "steps", "resolution"),
    [
        (25832, (500_000, 5_000_000), (25, 25), None),
        (25832, (500_000, 5_000_000), (1, 1), 1),
        (25832, (500_000.13, 5_000_000.4), (0.3, 0.4), None),
        (4326, (7.25, 46.5), (1 / 3600, 1 / 3600), None),
    ],
)
def test_a_raster_saved_as_text_keeps_its_grid(tmp_path, crs, corner, steps, resolution):
    row, col = np.indices((130, 170))
    heights = np.where(np.hypot(row - 60, col - 70) < 25, np.nan, 300 + 0.25 * row + 0.5 * col)
    points = np.column_stack([corner[0] + steps[0] * col.ravel(), corner[1] - steps[1] * row.ravel(), heights.ravel()])
    np.savetxt(tmp_path / "grid.xyz", points[~np.isnan(points[:, 2])], "%.6f", header="x y z")
    dsm = rasterize(tmp_path / "grid.xyz", crs=crs, resolution=resolution, fill=False)
    np.testing.assert_array_equal(dsm, heights)
    np.testing.assert_allclose(dsm.x, points[:170, 0], rtol=0, atol=steps[0] / 100)


@pytest.mark.filterwarnings("ignore:.*void")
def test_a_raster_saved_as_points_gives_the_rasters_terrain(save):
    row, col = np.indices((48, 48))
    heights = np.where(col < 6, -10000, 400 + 0.25 * row + 8 * (np.hypot(row - 24, col - 24) < 8)).astype(np.float32)
    raster = dtmgrid.extract(save(heights), "mrf").dtm
    points = np.column_stack([raster.x.values[col.ravel()], raster.y.values[row.ravel()], heights.ravel()])
    np.testing.assert_array_equal(dtmgrid.extract(rasterize(points, crs=raster.rio.crs, fill=False), "mrf").dtm, raster)
    assert raster.min() > 399


@pytest.mark.parametrize(("count", "side"), [(4000, 60), (30_000, 1.5)])
def test_rounded_positions_are_no_raster(count, side):
    points = np.round(np.random.default_rng(0).uniform(0, side, (count, 3)), 2) * (1, 1, 0) + (500_000, 0, 0)
    assert rasterize(points, crs=32631, fill=False).rio.resolution()[0] in (0.25, 1)
