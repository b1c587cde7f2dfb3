"""An output that ends in .vrt: tiles that the workers write, and their index."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import rasterio
from affine import Affine

import dtmgrid
from dtmgrid.errors import InputError, OutputError
from dtmgrid.io.grids.georeference import on_grid


@pytest.fixture(autouse=True)
def _small_tiles_in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dtmgrid.io.rasters.geotiff.tiled.SIDE", 32)


@pytest.fixture
def grid():
    """Two rows of three tiles, one of them empty."""
    values = np.random.default_rng(0).normal(100, 5, (50, 70)).astype(np.float32)
    values[:32, 32:64] = values[40, 3] = np.nan
    data = on_grid(da.from_array(values, 20), Affine(2, 0, 5e5, 0, -2, 5e6), "EPSG:32631+5773", units="m", note="a<b")
    return data.rename("dtm").assign_coords(source="stereo")


def files():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("kind", ["heights", "labels"])
def test_the_index_reads_as_one_geotiff_would(grid, kind):
    for name in ("a.tif", "a.vrt"):
        dtmgrid.write(grid if kind == "heights" else grid > 100, name)
    with rasterio.open("a.tif") as single, rasterio.open("a.vrt") as tiled:
        np.testing.assert_array_equal(tiled.read(), single.read())
        for name in ("transform", "dtypes", "nodatavals", "descriptions"):
            assert str(getattr(tiled, name)) == str(getattr(single, name))
        assert tiled.tags()["source"] == "stereo" and tiled.crs == rasterio.CRS.from_string("EPSG:32631+5773")


def test_tiles_are_cloud_optimised_and_stand_alone(grid):
    dtmgrid.write(grid, "a.vrt", options={"COMPRESS": "ZSTD"})
    tiles = sorted(Path("a_tiles").iterdir())
    assert len(tiles) == 5
    with rasterio.open(tiles[-1]) as tile:
        assert tile.tags(ns="IMAGE_STRUCTURE").items() >= {"LAYOUT": "COG", "COMPRESSION": "ZSTD"}.items()
    np.testing.assert_array_equal(dtmgrid.open_dsm("a_tiles"), grid)


def test_overwriting_removes_the_earlier_tiles_and_nothing_else(grid):
    dtmgrid.write(grid, "a.vrt")
    Path("a_tiles/notes.txt").write_text("mine")
    dtmgrid.write(grid[:20, :20], "a.vrt", overwrite=True)
    assert sorted(Path(name).suffix for name in files()) == [".tif", ".txt", ".vrt"]
    np.testing.assert_array_equal(dtmgrid.open_dsm("a.vrt"), grid[:20, :20])


def test_a_failure_leaves_the_earlier_output_whole(grid):
    def failing(block, block_id):
        if block_id == (2, 3):
            raise InputError("damaged")
        return block

    broken = grid.copy(data=grid.data.map_blocks(failing, meta=grid.data._meta))
    with pytest.raises(InputError):
        dtmgrid.write(broken, "a.vrt")
    assert not list(Path().iterdir())
    dtmgrid.write(grid + 1, "a.vrt")
    before = files()
    with pytest.raises(InputError):
        dtmgrid.write(broken, "a.vrt", overwrite=True)
    assert files() == before


def test_tiles_that_are_the_input_are_not_replaced(grid):
    dtmgrid.write(grid, "a.vrt")
    with pytest.raises(OutputError, match="also an input"):
        dtmgrid.write(dtmgrid.open_dsm("a_tiles"), "a.vrt", overwrite=True)
