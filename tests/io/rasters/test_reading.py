import pickle
import warnings

import dask
import numpy as np
import pytest
import rioxarray
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp

from dtmgrid import DtmgridWarning, open_dsm
from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io.grids.georeference import transform_of
from dtmgrid.io.grids.grid import Frame
from dtmgrid.io.rasters import windows
from dtmgrid.io.rasters.dsm import as_dsm

pytestmark = pytest.mark.filterwarnings(
    "error::dtmgrid.DtmgridWarning", "ignore::rasterio.errors.NotGeoreferencedWarning"
)

HOLE = np.s_[5:9, 10:20]
READERS = {
    "open_dsm": open_dsm,
    "rioxarray": lambda path: as_dsm(rioxarray.open_rasterio(path)),
    "masked": lambda path: as_dsm(rioxarray.open_rasterio(path, masked=True, chunks=16)),
}


@pytest.fixture(params=READERS)
def read(request):
    return READERS[request.param]


def holed(values, marker, place=HOLE):
    values = values.copy()
    values[place] = marker
    return values


def vrt(path, width, height, body=""):
    path.write_text(
        f'<VRTDataset rasterXSize="{width}" rasterYSize="{height}"><SRS>EPSG:32631</SRS>'
        "<GeoTransform>500000,1,0,4500000,0,-1</GeoTransform>"
        f'<VRTRasterBand dataType="Float32" band="1"><NoDataValue>-1</NoDataValue>{body}</VRTRasterBand></VRTDataset>'
    )
    return path


@pytest.mark.parametrize(
    "profile",
    [
        {"compress": "lzw", "predictor": 3},
        {"compress": "zstd", "tiled": True, "blockxsize": 16, "blockysize": 16, "BIGTIFF": "YES"},
        {"dtype": "float64"},
        {"name": "Relevé d'été.TIF"},
        {"name": "dsm.asc", "driver": "AAIGrid"},
        {"name": "dsm.img", "driver": "HFA"},
    ],
)
def test_encodings_give_the_same_heights(save, heights, read, profile):
    dsm = read(save(heights, **profile))
    assert (dsm.dims, dsm.dtype, dsm.attrs["units"], dsm.rio.crs.to_epsg()) == (("y", "x"), np.float32, "m", 32631)
    assert_array_equal(dsm, heights)


def test_scale_and_offset(save, heights, read):
    stored = holed(np.round((heights - 100) * 100).astype(np.int16), -20000)
    path = save(stored, nodata=-20000, attrs={"scales": [0.01], "offsets": [100]})
    assert_allclose(read(path), holed(heights, np.nan), atol=1e-4)
    assert_allclose(as_dsm(rioxarray.open_rasterio(path, mask_and_scale=True)), holed(heights, np.nan), atol=1e-4)


def test_every_kind_of_void_at_once(save, heights, read):
    stored, expected, mask = heights.copy(), heights.copy(), np.full(heights.shape, True)
    stored[0, :4], mask[1, :4] = [np.nan, np.inf, -np.inf, -1], False
    expected[:2, :4] = np.nan
    assert_array_equal(read(save(stored, nodata=-1, mask=mask)), expected)


def test_alpha_band(save, heights):
    alpha = holed(np.full_like(heights, 255), 0)
    path = save(np.stack([heights, alpha]), attrs={"colorinterp": [ColorInterp.gray, ColorInterp.alpha]})
    assert_array_equal(open_dsm(path), holed(heights, np.nan))
    assert_array_equal(as_dsm(rioxarray.open_rasterio(path)), holed(heights, np.nan))


@pytest.mark.parametrize("sentinel", [0, -1, -999, -9999.9, -10000, 9999, 32767, 3.4e38, -3.4028235e38])
def test_undeclared_sentinels_are_voids_with_a_warning(save, heights, read, sentinel):
    with pytest.warns(DtmgridWarning, match="without declaring"):
        assert_array_equal(read(save(holed(heights, sentinel))), holed(heights, np.nan))


def test_a_scaled_sentinel_is_a_void_only_far_from_the_heights(save, heights):
    centimetres = np.round(heights * 100).astype(np.int32)
    near = open_dsm(save(holed(centimetres + 22_500, 32767), attrs={"scales": [0.01]}))
    assert_allclose(near[HOLE], 327.67)
    with pytest.warns(DtmgridWarning, match="-9999"):
        far = open_dsm(save(holed(centimetres, -9999), attrs={"scales": [0.01]}))
    assert far[HOLE].isnull().all()


def test_zero_among_its_neighbours_is_a_height(save, heights):
    whole_metres = np.round(heights - 100).astype(np.int16)
    assert_array_equal(open_dsm(save(whole_metres)), whole_metres)


@pytest.mark.parametrize(
    ("profile", "settings", "unit"),
    [
        ({"crs": "EPSG:26918+6360"}, {}, "us-ft"),
        ({"crs": "EPSG:2263+5703"}, {}, "m"),
        ({"attrs": {"units": ["foot"]}}, {}, "ft"),
        ({"crs": "EPSG:26918+6360"}, {"z_unit": "m"}, "m"),
        ({"crs": None}, {"crs": "EPSG:26918+8228"}, "ft"),
    ],
)
def test_stated_height_units(save, heights, profile, settings, unit):
    dsm = open_dsm(save(heights, **profile), **settings)
    assert dsm.attrs["units"] == unit
    assert_array_equal(dsm, heights)


def test_assumptions_are_reported(save, heights, read):
    with pytest.warns(DtmgridWarning, match=r"assuming US survey feet.*--z-unit"):
        assert read(save(heights, "feet.tif", crs="EPSG:2263")).attrs["units"] == "us-ft"
    with pytest.warns(DtmgridWarning, match="no CRS.*metres"):
        read(save(heights, "bare.tif", crs=None))
    with pytest.warns(DtmgridWarning, match="converting them to metres"):
        assert_allclose(read(save(heights * 100, "cm.tif", attrs={"units": ["cm"]})), heights, rtol=1e-6)


@pytest.mark.parametrize(("per_metre", "unit"), [(1, "m"), (3937 / 1200, "us-ft")])
def test_houses_tell_the_unit_of_heights_on_a_grid_in_feet(save, read, per_metre, unit):
    y, x = np.indices((100, 100))
    town = np.float32(per_metre * (30 + 0.01 * x + 9 * ((y % 25 < 10) & (x % 25 < 12))))
    with pytest.warns(DtmgridWarning, match="no height unit is stated"):
        dsm = read(save(town, crs="EPSG:2263", transform=Affine(3, 0, 1e6, 0, -3, 2e5)))
    assert dsm.attrs["units"] == unit


def test_degrees_without_a_crs_are_refused(save, heights, read):
    path = save(heights, crs=None, transform=Affine(1e-5, 0, 4, 0, -1e-5, 52))
    with pytest.raises(InputError, match=r"degrees.*--crs"):
        read(path)
    assert open_dsm(path, crs=4326).rio.crs.is_geographic


@pytest.mark.parametrize(
    ("crs", "transform", "down", "across"),
    [
        ("EPSG:32631", Affine(2, 0, 200_000, 0, -0.5, 4_500_000), 0.5, 2),
        ("EPSG:2263+5703", Affine(3937 / 1200, 0, 1e6, 0, -3937 / 1200, 2e5), 1, 1),
        ("EPSG:4326", Affine(1e-5, 0, 10, 0, -1e-5, 60), 1.1141, 0.5580),
        ("EPSG:3857", Affine(2, 0, 0, 0, -2, 8_399_738), 1.0008, 1.0025),  # 60° north
        ("EPSG:32631", Affine(0.6, 0.8, 500_000, 0.8, -0.6, 4_500_000), 1, 1),
    ],
)
def test_cell_sizes_on_the_ground(save, heights, read, crs, transform, down, across):
    dsm = read(save(heights, crs=crs, transform=transform))
    frame = Frame.of(dsm)
    assert (frame.cell_down, frame.cell_across) == pytest.approx((down, across), abs=2e-4)
    assert transform_of(dsm) == transform


@pytest.mark.parametrize(
    ("crs", "transform"), [(32631, Affine(1e-5, 0, 4, 0, -1e-5, 52)), (4326, Affine(1, 0, 5e5, 0, -1, 45e5))]
)
def test_a_crs_that_cannot_be_right_is_refused(save, heights, crs, transform):
    with pytest.raises(InputError, match="--crs"):
        Frame.of(open_dsm(save(heights, transform=transform), crs=crs))


@pytest.mark.parametrize("east", [1, -1])
@pytest.mark.parametrize("north", [1, -1])
@pytest.mark.parametrize("transposed", [False, True])
def test_every_orientation_turns_north_up_and_back(save, heights, east, north, transposed):
    stored = heights[::north, ::east].T if transposed else heights[::north, ::east]
    steps = (0, 2 * east, 5e5, -3 * north, 0, 4e6) if transposed else (2 * east, 0, 5e5, 0, -3 * north, 4e6)
    dsm = open_dsm(save(stored, transform=Affine(*steps)))
    frame = Frame.of(dsm)
    assert (frame.cell_down, frame.cell_across) == (3, 2)
    assert_array_equal(frame.north_up(dsm.data), heights)
    assert_array_equal(frame.restore(heights), stored)


def test_slices_keep_their_place(save, heights):
    part = open_dsm(save(heights))[30:9:-2, 4:20]
    assert transform_of(as_dsm(part)) == Affine(1, 0, 500_004, 0, 2, 4_499_968.5)
    assert_array_equal(part, heights[30:9:-2, 4:20])


def test_mosaic(save, heights, tmp_path):
    save(heights, "tile.tif")
    source = (
        '<SimpleSource><SourceFilename relativeToVRT="1">tile.tif</SourceFilename><SourceBand>1</SourceBand>'
        '<SrcRect xOff="0" yOff="0" xSize="50" ySize="40"/><DstRect xOff="{}" yOff="0" xSize="50" ySize="40"/>'
        "</SimpleSource>"
    )
    path = vrt(tmp_path / "all.vrt", 110, 40, source.format(0) + source.format(60))
    assert_array_equal(open_dsm(path, chunk_size=32), np.hstack([heights, np.full((40, 10), np.nan), heights]))


def test_wide_strips_are_decoded_once_and_keep_their_mask(save, heights, monkeypatch):
    wide = np.tile(heights, 100)
    path = save(wide, compress="deflate", mask=wide > 96)
    dsm, opened, plain_open = open_dsm(path), [], windows.opened
    monkeypatch.setattr(windows, "opened", lambda name, **kwargs: opened.append(name) or plain_open(name, **kwargs))
    assert_array_equal(dsm, np.where(wide > 96, wide, np.nan))
    assert opened.count(str(path)) == 1


def test_reading_in_slabs(save, heights, monkeypatch):
    monkeypatch.setattr(windows, "_SLAB_BYTES", 1500)
    assert_array_equal(
        open_dsm(save(heights, blockysize=3, mask=heights > 96), chunk_size=17), np.where(heights > 96, heights, np.nan)
    )


def test_cleaning_is_lazy_idempotent_and_picklable(save, heights):
    path = save(holed(heights, -1), nodata=-1, tags={"survey": "2020"})
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed too early")):
        once = as_dsm(rioxarray.open_rasterio(path, chunks=16))
        twice, opened = as_dsm(once), open_dsm(path)
    xr.testing.assert_identical(once, twice)
    assert once.attrs["survey"] == 2020
    assert_array_equal(pickle.loads(pickle.dumps(opened)), once)


def test_a_rewritten_file_is_another_array(save, heights):
    first = open_dsm(save(heights))
    assert open_dsm(save(heights + 1)).data.name != first.data.name


def test_a_plain_dataarray(heights):
    coords = {"lon": 10 + 2.0 * np.arange(50), "lat": 500 + 2.0 * np.arange(40)}
    with pytest.warns(DtmgridWarning, match="no CRS"):
        dsm = as_dsm(xr.DataArray(heights.T, coords))
    assert transform_of(dsm) == Affine(2, 0, 9, 0, 2, 499)
    assert_array_equal(dsm, heights)
    with pytest.raises(InputError, match="evenly spaced"):
        as_dsm(dsm.assign_coords(x=dsm.x**2))


def test_one_measured_cell_in_a_large_raster_is_found(save):
    assert open_dsm(save(holed(np.full((1500, 1500), np.nan, np.float32), 7, np.s_[300, 300]))).sum() == 7


def test_bad_files_are_refused_in_one_line(save, heights, tmp_path):
    whole = save(np.tile(heights, (5, 5)), compress="deflate").read_bytes()
    (tmp_path / "cut.tif").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "empty.tif").touch()
    (tmp_path / "folder").mkdir()
    (tmp_path / "words.tif").write_text("not a raster")
    (tmp_path / "short.asc").write_text("ncols 9000\nnrows 9000\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2 3\n")
    grey = heights.astype(np.uint8)
    refusals = {
        tmp_path / "missing.tif": "does not exist",
        tmp_path / "empty.tif": "is empty",
        tmp_path / "words.tif": "not a raster",
        tmp_path / "cut.tif": "damaged",
        tmp_path / "short.asc": "truncated",
        tmp_path / "folder": "is a folder",
        save(np.full_like(heights, -1), "void.tif", nodata=-1): "every cell is nodata",
        save(np.stack([grey] * 3), "photo.tif"): "picture",
        save(grey, "grey.png", driver="PNG"): "picture",
        save(heights * 1000, "millimetres.tif"): "not heights",
        vrt(tmp_path / "huge.vrt", 10**6, 10**6): "limit of 10,000,000,000",
    }
    for path, cause in refusals.items():
        with pytest.raises(InputError, match=cause) as refusal, warnings.catch_warnings(action="ignore"):
            open_dsm(path)
        assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("settings", [{"crs": "nonsense"}, {"crs": 4978}, {"z_unit": "yd"}, {"chunk_size": 0}])
def test_senseless_settings(save, heights, settings):
    with pytest.raises(ParameterError):
        open_dsm(save(heights), **settings)


def test_real_files(shared):
    with pytest.warns(DtmgridWarning, match="assuming metres, since"):
        open_dsm(shared / "formats" / "annarbor_xy_feet_z_metres.tif")
    for path in [*shared.glob("stereo/*.tif"), *shared.glob("dsm/*.tif")]:
        assert open_dsm(path).max() < 5000
