import numpy as np
import pytest
import shapely
from affine import Affine
from click.testing import CliRunner
from numpy.testing import assert_array_equal
from pyproj import CRS, Transformer

import dtmgrid
from dtmgrid.cli import main
from dtmgrid.io.grids.georeference import on_grid
from tests.fixtures.rasters import mask_on
from tests.stages.evidence.wood import NORTH, WEST, Threshold, grid

DSM = grid(np.full((30, 30), 50))
COVER = np.array([[10, 30, 30], [30, 50, 0], [30, 0.1, 95]])


@pytest.fixture
def cover(tmp_path):
    dtmgrid.write(grid(COVER, 10), path := tmp_path / "cover@2020.tif")
    return path


@pytest.mark.parametrize(
    ("suffix", "values"),
    [
        ("", [10, 30, 50, 0.1, 95]),
        ("@10,95", [10, 95]),
        ("@0..0.1", [0, 0.1]),
        ("@50..", [50, 95]),
        ("@..0,50", [0, 50]),
    ],
)
def test_values_after_an_at_sign_pick_what_marks(cover, suffix, values):
    assert_array_equal(mask_on(f"{cover}{suffix}", DSM)[5::10, 5::10], np.isin(COVER, values))


@pytest.mark.parametrize(("suffix", "cause"), [("@trees", "doesn't end in values"), ("@9..1", "lower end first")])
def test_bad_values_are_refused(cover, suffix, cause):
    with pytest.raises(dtmgrid.DtmgridError, match=cause):
        mask_on(f"{cover}{suffix}", DSM)


def test_a_class_fills_its_cell(cover):
    assert mask_on(f"{cover}@10,50", DSM).sum() == 200


def test_masks_add_up(cover, save_shapes):
    corner = save_shapes([shapely.box(WEST + 25, NORTH - 5, WEST + 30, NORTH)])
    result = dtmgrid.extract(DSM, "mrf", object_mask=[f"{cover}@0..5", corner])
    assert_array_equal(~result.ground, mask_on(f"{cover}@0..5", DSM) | mask_on(corner, DSM))


@pytest.mark.parametrize(("suffix", "words"), [("@7", "marks nothing"), ("@0..100", "marks every cell")])
def test_a_mask_of_nothing_or_everything_is_reported(cover, suffix, words):
    with pytest.warns(dtmgrid.DtmgridWarning, match=words):
        dtmgrid.extract(DSM, Threshold(), ground_mask=f"{cover}{suffix}").dtm.compute()


def test_an_option_that_loses_a_value_is_reported(cover, tmp_path):
    dtmgrid.write(DSM, dsm := tmp_path / "dsm.tif")
    flags = "--engine crf --engine mrf --source lidar --source=lidar --co compress=lzw --co COMPRESS=zstd"
    masks = ["--object-mask", f"{cover}@10", "--object-mask", f"{cover}@95"]
    said = CliRunner().invoke(main, ["extract", str(dsm), str(tmp_path / "dtm.tif"), "-q", *flags.split(), *masks])
    assert said.stderr.splitlines() == [
        "Warning: --engine was given more than once, and only the last counts: mrf",
        "Warning: --co COMPRESS was given more than once, and only the last counts: zstd",
    ]


@pytest.mark.parametrize(("code", "place", "west"), [(27700, (0, 51.5), 0), (32760, (180, -16.8), -180)])
def test_the_seam_of_a_global_raster_brings_in_nothing_from_afar(code, place, west):
    world = np.ones((180, 360), np.float32)
    world[:, :3] = world[:, -3:] = 0
    x, y = Transformer.from_crs(4326, code, always_xy=True).transform(*place)
    dsm = on_grid(np.zeros((96, 96), np.float32), Affine(30, 0, x - 1440, 0, -30, y), CRS(code), units="m")
    assert not mask_on(on_grid(world, Affine(1, 0, west, 0, -1, 90), CRS(4326)), dsm).any()


def test_a_shift_between_datums_that_proj_lacks_is_reported(save_shapes):
    bare = CRS("+proj=tmerc +lon_0=9 +x_0=3500000 +ellps=bessel")
    dsm = on_grid(np.zeros((50, 50), np.float32), Affine(100, 0, 3_500_000, 0, -100, 5_543_000), bare, units="m")
    with pytest.warns(dtmgrid.DtmgridWarning, match="no shift between the datums"):
        mask_on(save_shapes([shapely.box(9.01, 50, 9.02, 50.01)], crs="EPSG:4326"), dsm)


@pytest.mark.parametrize(("values", "marked"), [("1..7", [1, 4]), ("1", [1]), ("1..", [4]), ("4", [4])])
def test_a_value_that_is_named_marks_even_if_it_is_nodata(save, values, marked):
    bits = np.tile(np.uint8([0, 1, 4]), (6, 2))
    dsm = dtmgrid.open_dsm(save(np.float32(bits) + 50))
    assert np.array_equal(mask_on(f"{save(bits, 'bits.tif', nodata=1)}@{values}", dsm), np.isin(bits, marked))
