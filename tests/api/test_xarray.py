"""Whatever rioxarray, odc-geo or xarray gives goes in, and what comes out works with them."""

import pickle

import dask
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

import dtmgrid
from dtmgrid.errors import InputError
from dtmgrid.io.grids.georeference import crs_of, locate, transform_of
from dtmgrid.io.rasters.dsm import as_dsm
from dtmgrid.io.rasters.layers import image_on
from tests.fixtures.rasters import UTM, mask_on

ROTATED = Affine(0.8, 0.6, 500_000, 0.6, -0.8, 4_500_000)
HOLE = np.s_[6:12, 10:20]
VIEWS = {
    "crop": lambda data: data.isel(y=slice(3, 30), x=slice(5, None)),
    "stride": lambda data: data.isel(y=slice(None, None, -2), x=slice(1, None, 3)),
    "transpose": lambda data: data.isel(y=slice(2, None)).transpose("x", "y", ...),
}


def through_odc(path):
    odc = pytest.importorskip("odc.geo.xr")
    from odc.geo.geobox import GeoBox

    with rasterio.open(path) as file:
        return odc.wrap_xr(file.read(1), GeoBox(file.shape, file.transform, file.crs.to_wkt()), nodata=file.nodata)


def through_netcdf(path):
    pytest.importorskip("h5netcdf")
    dtmgrid.open_dsm(path).to_netcdf(path.with_suffix(".nc"), engine="h5netcdf")
    return xr.load_dataset(path.with_suffix(".nc"))["dsm"]


OPENERS = {
    "ours": dtmgrid.open_dsm,
    "rioxarray": rioxarray.open_rasterio,
    "dataset": lambda path: xr.open_dataset(path, engine="rasterio"),
    "odc": through_odc,
    "netcdf": through_netcdf,
}


def written(data, folder):
    dtmgrid.write(data, folder / "out.tif", overwrite=True)
    with rasterio.open(folder / "out.tif") as file:
        return file.read(1, masked=True), file.transform, file.crs


def in_degrees(values, dims=("lat", "lon")):
    rows, cols = values.shape
    coords = dict(zip(dims, (45 - 1e-5 * np.arange(rows), 5 + 1e-5 * np.arange(cols)), strict=True))
    return xr.DataArray(values, coords).rio.write_crs(4326)


@pytest.mark.parametrize("transform", [UTM, ROTATED], ids=["north up", "rotated"])
@pytest.mark.parametrize("opener", OPENERS)
def test_every_view_keeps_each_value_in_its_place(save, tmp_path, opener, transform):
    numbered = np.arange(2000, dtype=np.float32).reshape(40, 50) + 1
    whole = OPENERS[opener](save(numbered, transform=transform))
    for name, view in VIEWS.items():
        values, placed, crs = written(view(whole), tmp_path)
        rows, cols = np.indices(values.shape) + 0.5
        col, row = locate(~transform, *locate(placed, cols, rows))
        assert_allclose(values, 50 * (row - 0.5) + col + 0.5, atol=1e-4, err_msg=name)
        dsm = as_dsm(view(whole))
        assert (transform_of(dsm), transform_of(as_dsm(dsm)), crs_of(dsm).to_epsg()) == (placed, placed, 32631)
        assert crs.to_epsg() == 32631


CONVENTIONS = {
    "_FillValue": (-1, {"_FillValue": -1}),
    "missing_value": (-2, {"missing_value": np.array([-1, -2])}),
    "nodata": (-1, {"nodata": -1}),
    "nodatavals": (-1, {"nodatavals": (-1,)}),
    "valid_range": (900, {"valid_range": [0, 500]}),
    "valid_min": (-7, {"valid_min": 0}),
    "infinity": (np.inf, {}),
}


def assert_hole_is_void_everywhere(data, void, folder):
    dsm = as_dsm(data)
    assert_array_equal(dsm.isnull(), void)
    assert_array_equal(mask_on(data, dsm), ~void)
    assert_array_equal(image_on(data, dsm)[0].isnull(), void)
    assert_array_equal(written(data, folder)[0].mask, void)


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_voids_are_honoured_wherever_an_array_goes(save, heights, tmp_path, convention):
    marker, attrs = CONVENTIONS[convention]
    data = rioxarray.open_rasterio(save(heights))[0].load().assign_attrs(attrs)
    data[HOLE] = marker
    void = (data == marker).to_numpy()
    assert_hole_is_void_everywhere(data, void, tmp_path)
    if np.isfinite(marker):
        assert_hole_is_void_everywhere(data.astype(np.int16), void, tmp_path)


@pytest.mark.parametrize("view", VIEWS)
def test_a_mask_band_follows_every_view(save, heights, tmp_path, view):
    valid = np.ones(heights.shape, bool)
    valid[HOLE] = False
    void = VIEWS[view](xr.DataArray(~valid, dims=("y", "x"))).transpose("y", "x").to_numpy()
    assert_hole_is_void_everywhere(VIEWS[view](rioxarray.open_rasterio(save(heights, mask=valid))), void, tmp_path)


def test_unsigned_and_packed_values(save):
    stored = np.array([[100, 40_000, 65_000]] * 2, np.uint16).view(np.int16)
    attrs = {"_Unsigned": "true", "_FillValue": stored[0, 2], "scale_factor": 0.01}
    data = rioxarray.open_rasterio(save(stored)).assign_attrs(attrs)
    assert_allclose(as_dsm(data)[0], [1, 400, np.nan])


@pytest.mark.parametrize("dims", [("lat", "lon"), ("latitude", "longitude"), ("Y", "X")])
def test_results_keep_the_dimensions_of_the_input(extract, town, tmp_path, dims):
    plane, surface = town
    dsm = in_degrees(surface, dims)
    result = extract(dsm.T, object_mask=in_degrees(surface > plane, dims).T)
    assert result.dtm.dims == dtmgrid.fill_voids(dsm.T).dims == dims[::-1]
    assert_allclose(dsm - result.dtm, surface - plane, atol=0.02)
    assert (type(result), type(result.ground), result.encoding) == (xr.Dataset, xr.DataArray, {})
    values, transform, _ = written(result.dtm, tmp_path)
    assert (transform.c, transform.f) == pytest.approx((5 - 5e-6, 45 + 5e-6), abs=1e-9)
    assert_allclose(values, plane, atol=0.02)
    assert dtmgrid.evaluate(result, in_degrees(plane, dims)).rmse < 0.01


@pytest.mark.parametrize("degrees", [False, True])
def test_results_work_with_rioxarray_and_dask(extract, save, town, degrees):
    result = extract(in_degrees(town[1]) if degrees else save(town[1]))
    moved = result[["dtm", "mask"]].rio.reproject(3857)
    assert (moved.rio.crs.to_epsg(), moved.mask.dtype, moved.dtm.dims) == (3857, np.uint8, ("y", "x"))
    assert_array_equal(result.dtm.rio.reproject_match(moved.dtm), moved.dtm)
    dtm, ground = dask.compute(result.dtm, pickle.loads(pickle.dumps(result.ground)))
    assert (int(dtm.count()), int((~ground).sum())) == (90 * 120, 200)


def test_dask_computes_a_result_from_points(extract):
    x, y = np.random.default_rng(0).uniform(0, 30, (2, 4000))
    surface = dtmgrid.rasterize(np.column_stack([x, y, 100 + 0.01 * x]), crs=32631, resolution=1, fill=False)
    result = extract(surface)
    whole, dtm, filled = dask.compute(result, result.dtm, dtmgrid.fill_voids(surface))
    assert_array_equal(whole.dtm, dtm)
    assert dask.delayed(np.shape)(result.ndsm).compute() == filled.shape == (30, 30)


def test_results_follow_cf_and_survive_netcdf(extract, save, town, tmp_path):
    pytest.importorskip("h5netcdf")
    result = extract(save(town[1]))
    assert result.mask.flag_values.dtype == result.mask.dtype
    assert (result.mask.flag_values.tolist(), result.x.standard_name) == ([1, 2, 3], "projection_x_coordinate")
    result.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "result.nc") as stored:
        values, transform, crs = written(stored.dtm, tmp_path)
        with pytest.raises(InputError, match="dtm, ndsm"):
            as_dsm(stored)
    assert (transform, crs.to_epsg()) == (UTM, 32631)
    assert_array_equal(values, result.dtm)


def test_derived_grids_lose_no_cells_to_an_inherited_nodata(extract, save, town, tmp_path):
    result = extract(save(town[1]))
    for grid in (result.ndsm > 2, result.mask == 2, (result.mask == 2).astype("u1"), result.ndsm.round().astype("i2")):
        values = written(grid, tmp_path)[0]
        assert (values.count(), np.count_nonzero(values)) == (90 * 120, 200)


def test_the_crs_survives_xr_where_or_is_missed(extract, save, town, tmp_path):
    path = save(town[1])
    assert written(xr.where(extract(path).ground, 1, 2), tmp_path)[1:] == (UTM, "EPSG:32631")
    stripped = xr.where(rioxarray.open_rasterio(path) > 0, 1, 2).drop_attrs()
    with pytest.warns(dtmgrid.DtmgridWarning, match="lost its CRS"):
        written(stripped, tmp_path)


@pytest.mark.filterwarnings("ignore:Transform that is non-rectilinear")
def test_a_rotated_result_reprojects(extract, save, town):
    moved = extract(save(town[1], transform=ROTATED)).dtm.rio.reproject(32631, transform=ROTATED, shape=town[0].shape)
    assert_allclose(moved, town[0], atol=0.02)


def test_a_crs_under_another_name_survives_arithmetic(save, heights, tmp_path):
    data = rioxarray.open_rasterio(save(heights)).drop_vars("spatial_ref").rio.write_crs(32631, "projection")
    assert written(data * 2, tmp_path)[2].to_epsg() == 32631


def test_arrays_that_cannot_be_placed_are_refused(save, heights):
    bare = rioxarray.open_rasterio(save(heights), parse_coordinates=False)
    coarse = xr.DataArray(heights, {"lat": 45 - 0.01 * np.arange(40), "lon": 5 + 0.01 * np.arange(50)})
    refusals = {
        "no coordinates": bare[:, 5:],
        "write_crs": coarse,
        "decode_coords": coarse.assign_attrs(grid_mapping="crs"),
        "isel.time": in_degrees(heights).expand_dims(time=2),
    }
    for cause, data in refusals.items():
        with pytest.raises(InputError, match=cause):
            as_dsm(data)


@pytest.mark.parametrize("internal", [True, False])
def test_a_mask_that_a_file_gains_between_two_calls_is_heeded(tmp_path, internal):
    heights, path = np.random.default_rng(0).normal(50, 1, (1, 32, 32)).astype("f4"), tmp_path / "dsm.tif"
    with rasterio.open(path, "w", "GTiff", 32, 32, 1, "EPSG:32631", UTM, "float32") as file:
        file.write(heights)
    dsm, valid = rioxarray.open_rasterio(path).load(), np.ones((32, 32), bool)
    dsm.close()
    assert as_dsm(dsm).notnull().all()
    valid[HOLE] = False
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal), rasterio.open(path, "r+") as file:
        file.write_mask(valid)
    assert_array_equal(as_dsm(dsm).notnull(), valid)
