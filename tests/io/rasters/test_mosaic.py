import os
import zipfile

import numpy as np
import pytest
import rasterio
from affine import Affine
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import dtmgrid
from dtmgrid import DtmgridWarning, open_dsm
from dtmgrid.cli import main
from dtmgrid.errors import InputError, OutputError
from dtmgrid.io.grids.georeference import transform_of
from dtmgrid.io.inputs import names_clouds

pytestmark = pytest.mark.filterwarnings("error::dtmgrid.DtmgridWarning")


@pytest.fixture
def tile(save, tmp_path):
    """Save values in the folder `tiles`, with their corner moved by whole cells."""
    (tmp_path / "tiles").mkdir()

    def tile(values, top=0, left=0, cell=1, name=None, **profile):
        profile = {"transform": Affine(cell, 0, 5e5 + cell * left, 0, -cell, 45e5 - cell * top)} | profile
        return save(values, f"tiles/{name or f'{left}_{top}.tif'}", **profile)

    return tile


def test_nine_tiles_give_exactly_the_whole_files_terrain(tile, town, tmp_path):
    surface = town[1] + np.random.default_rng(0).normal(0, 0.03, town[1].shape).astype(np.float32)
    surface[25:35, 70:90] = np.nan
    whole = tile(surface, cell=0.7, name="../whole.tif")
    for index, (top, left) in enumerate((top, left) for top in (0, 30, 60) for left in (0, 40, 80)):
        part = surface[top : top + 30 + index, left : left + 40 + index]  # they overlap, each by its own amount
        tile(np.nan_to_num(part, nan=-index), top, left, 0.7, nodata=-index)
    (tmp_path / "tiles" / "index.csv").write_text("x,y,z\n1,2,3\n")
    for given, name in ((whole, "a.tif"), (tmp_path / "tiles", "b.tif")):
        assert CliRunner().invoke(main, ["extract", str(given), str(tmp_path / name), "--engine", "mrf"]).exit_code == 0
    with rasterio.open(tmp_path / "a.tif") as one, rasterio.open(tmp_path / "b.tif") as other:
        assert (one.transform, one.crs) == (other.transform, other.crs)
        assert_array_equal(one.read(), other.read())


def test_gaps_and_encodings(tile, heights):
    centimetres = np.round(heights * 100).astype(np.int16)
    south_up = Affine(1, 0, 5e5, 0, 1, 45e5 - 80)
    tiles = [
        tile(heights),
        tile(centimetres, 0, 60, attrs={"scales": [0.01]}),
        tile(heights[::-1], 40, transform=south_up),
    ]
    expected = np.full((80, 110), np.nan)
    expected[:40, :50] = expected[:40, 60:] = expected[40:, :50] = heights
    with pytest.warns(DtmgridWarning, match="don't line up"):
        assert_allclose(open_dsm(tiles, chunk_size=32), expected, atol=1e-4)


def test_overlaps_blend_whatever_the_order(tile):
    tiles = [tile(np.full((20, 40), 100.0)), tile(np.full((20, 40), 101.0), left=20)]
    profile = open_dsm(tiles, chunk_size=16)[10].to_numpy()
    assert_allclose(profile, 100 + np.clip((np.arange(60) - 19.5) / 20, 0, 1))
    assert_array_equal(open_dsm(tiles[::-1])[10], profile)
    with pytest.warns(DtmgridWarning, match="lies about 800 m below ortho.tif"):
        open_dsm([tiles[0], tile(np.full((20, 40), 900.0), name="ortho.tif")]).compute()


def test_a_tile_between_the_cells_is_interpolated(tile):
    ramp = np.tile(100 + np.arange(30.0), (10, 1))
    with pytest.warns(DtmgridWarning, match=r"29\.7_0\.tif don't line up"):
        dsm = open_dsm([tile(ramp), tile(ramp + 29.7, left=29.7)], chunk_size=16)
    assert_allclose(dsm[5, :59], 100 + np.arange(59), atol=1e-4)


def test_tiles_either_side_of_the_antimeridian(tile, heights):
    sides = [
        tile(heights, left=west, crs=4326, transform=Affine(1e-3, 0, west, 0, -1e-3, -16)) for west in (-180, 179.95)
    ]
    dsm = open_dsm(sides)
    assert (dsm.shape, transform_of(dsm).c) == ((40, 100), 179.95)


@pytest.mark.parametrize(
    ("profile", "cause"),
    [
        ({"crs": "EPSG:32632"}, "zone 32N"),
        ({"crs": "EPSG:25831"}, "ETRS89"),
        ({"crs": "EPSG:32631+3855"}, "EGM2008"),
        ({"cell": 2}, "cells of 2 × 2"),
        ({"attrs": {"units": ["ft"]}}, "in feet"),
    ],
)
def test_tiles_that_differ_are_refused_by_name(tile, heights, profile, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        open_dsm([tile(heights, crs="EPSG:32631+5773"), tile(heights, left=50, name="odd.tif", **profile)])
    assert "odd.tif" in str(refusal.value)


def test_more_tiles_than_files_may_be_open(tile, heights, tmp_path):
    resource = pytest.importorskip("resource")
    for top, left in np.ndindex(10, 10):
        tile(heights[4 * top : 4 * top + 4, 5 * left : 5 * left + 5], 4 * top, 5 * left)
    limits, lowest_free = resource.getrlimit(resource.RLIMIT_NOFILE), os.open(os.devnull, os.O_RDONLY)
    os.close(lowest_free)
    resource.setrlimit(resource.RLIMIT_NOFILE, (lowest_free + 50, limits[1]))
    try:
        assert_array_equal(open_dsm(tmp_path / "tiles"), heights)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_folder_is_its_tiles_in_every_function(tile, extract, town, tmp_path):
    folder, tiles = tmp_path / "tiles", [tile(town[1][:, :60]), tile(town[1][:, 60:], left=60)]
    assert not names_clouds(folder)
    assert_array_equal(dtmgrid.fill_voids(tiles), town[1])
    assert dtmgrid.evaluate(tiles, folder, dsm=folder).rmse == 0
    with pytest.raises(OutputError, match="also an input"):
        dtmgrid.write(open_dsm(folder), tiles[1], overwrite=True)
    dtmgrid.write(extract(folder).dtm, folder / "dtm.tif")
    with pytest.warns(DtmgridWarning, match="leaving out.*dtm.tif"):
        assert_array_equal(open_dsm(folder), town[1])


@pytest.mark.parametrize("count", [2, 3])
def test_a_forgotten_output_costs_no_tile(tile, heights, count):
    tiles = [str(tile(heights, left=left)) for left in (0, 50, 100)[:count]]
    refusal = CliRunner().invoke(main, ["fill", *tiles, "--overwrite"])
    assert (refusal.exit_code, "one more tile" in refusal.stderr) == (2, True)


def test_global_tiles_whose_cells_widen_with_latitude_join(save):
    step, longitudes = 1 / 3600, np.arange(90.0)
    south = save(
        np.tile(longitudes, (30, 1)), "N49.tif", crs=4326, transform=Affine(step, 0, 8 - step / 2, 0, -step, 50)
    )
    wide = Affine(1.5 * step, 0, 8 - 0.75 * step, 0, -step, 50 + 30 * step)
    north = save(np.tile(1.5 * longitudes[:60], (30, 1)), "N50.tif", crs=4326, transform=wide)
    with pytest.warns(DtmgridWarning, match="interpolating"):
        dsm = open_dsm([north, south])
    assert_allclose(dsm[:, :89], np.tile(longitudes[:89], (60, 1)), atol=1e-3)


def test_a_folder_of_zipped_srtm_is_read(tmp_path):
    for name in ("N45E006", "N45E007"):
        with zipfile.ZipFile(tmp_path / f"{name}.hgt.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(f"{name}.hgt", np.full((1201, 1201), 300, ">i2").tobytes())
    dsm = open_dsm(tmp_path)
    assert dsm.shape == (1201, 2401) and dsm[600, 1200] == 300
