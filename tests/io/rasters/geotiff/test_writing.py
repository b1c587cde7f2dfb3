import os
import subprocess
import sys
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

from dtmgrid import open_dsm, write
from dtmgrid.errors import OutputError, ParameterError
from dtmgrid.io.files.outputs import check_outputs, staged, together
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.io.rasters.geotiff.writing import write_all
from dtmgrid.io.streaming import stream

TRANSFORM = Affine(0.3, 0, 767400.1234567891, 0, -0.3, 6280824.9)


@pytest.fixture
def values():
    values = np.random.default_rng(0).normal(100, 5, (601, 1100)).astype(np.float32)
    values[:300, :300] = np.nan
    return values


def grid(values, chunks=256, **attrs):
    return on_grid(da.from_array(values, chunks), TRANSFORM, "EPSG:2154", **attrs)


def read(path):
    with rasterio.open(path) as file:
        return file.read(1)


@pytest.mark.parametrize("cog", [False, True])
def test_values_and_tags(values, tmp_path, cog):
    data = grid(values.astype(np.float64), units="ft", engine="mrf", STATISTICS_MEAN=3)
    write(data.assign_coords(source=((), da.from_array(np.array("stereo")))), tmp_path / "out.tif", cog=cog)
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.dtypes, file.units, file.profile["tiled"], file.profile["compress"]) == (
            ("float32",),
            ("ft",),
            True,
            "deflate",
        )
        assert (file.tags()["engine"], file.tags()["source"]) == ("mrf", "stereo")
        assert np.isnan(file.nodata)
        assert "STATISTICS_MEAN" not in file.tags()
        assert_array_equal(file.read(1), values)
    assert [path.name for path in tmp_path.iterdir()] == ["out.tif"]


@pytest.mark.parametrize("cog", [False, True])
@pytest.mark.parametrize(
    "profile",
    [
        {"transform": TRANSFORM, "crs": "EPSG:26918+6360"},
        {"transform": Affine(0.5, 0, 500_000.1, 0, 2, 4_000_000.7)},
        {"transform": Affine(0.8, 0.6, 500_000, 0.6, -0.8, 4_000_000)},
        {"transform": Affine(1e-5 / 3, 0, 4.1, 0, -1e-5 / 3, 52.3), "crs": "EPSG:4326"},
        {"tags": {"AREA_OR_POINT": "Point"}},
    ],
)
def test_the_grid_is_kept_exactly(save, heights, tmp_path, profile, cog):
    path = save(heights, **profile)
    write(open_dsm(path), tmp_path / "out.tif", cog=cog)
    with rasterio.open(path) as given, rasterio.open(tmp_path / "out.tif") as written:
        assert (written.transform, written.crs, written.shape) == (given.transform, given.crs, given.shape)
        assert written.tags()["AREA_OR_POINT"] == given.tags()["AREA_OR_POINT"]


def test_cog_overviews_average_heights_and_keep_labels(values, tmp_path):
    values, labels = values[:600], np.where(values[:600] > 100, 1, 3).astype(np.uint8)
    write_all({tmp_path / "a.tif": grid(values), tmp_path / "b.tif": grid(labels, _FillValue=0)}, cog=True)
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert file.overviews(1) == [2, 4]
    with rasterio.open(tmp_path / "a.tif", overview_level=0) as overview:
        assert_allclose(overview.read(1), values.reshape(300, 2, 550, 2).mean(axis=(1, 3)), rtol=1e-6)
    with rasterio.open(tmp_path / "b.tif", overview_level=0) as overview:
        assert (set(np.unique(overview.read(1))), overview.nodata) == ({1, 3}, 0)


def test_chunks_that_straddle_tiles_do_not_bloat_the_file(values, tmp_path):
    write(grid(values, 100), tmp_path / "ragged.tif")
    write(grid(values, 512), tmp_path / "aligned.tif")
    assert (tmp_path / "ragged.tif").stat().st_size == (tmp_path / "aligned.tif").stat().st_size


def test_several_outputs_compute_each_chunk_once(values, tmp_path):
    calls, data = [], grid(values)
    data.data = data.data.map_blocks(lambda block: calls.append(1) or block, meta=data.data._meta)
    rasters = {tmp_path / "a.tif": data + 1, tmp_path / "b.tif": data > 100, tmp_path / "c.tif": data + 1}
    (highest,) = write_all(rasters, also=[data.max()])
    assert (len(calls), highest) == (data.data.npartitions, np.nanmax(values))
    assert_array_equal(read(tmp_path / "b.tif"), values > 100)
    assert_array_equal(read(tmp_path / "c.tif"), values + 1)


def test_blocks_are_released_as_they_are_delivered():
    blocks, alive = [], []

    def receive(_place, block):
        blocks.append(weakref.ref(block))
        alive.append(sum(ref() is not None for ref in blocks))

    with dask.config.set(num_workers=2):
        stream([(da.random.default_rng(0).random((200, 200), chunks=10), receive)])
    assert len(alive) == 400
    assert max(alive) < 10


def test_processes_write_the_same(values, tmp_path):
    with dask.config.set(scheduler="processes", num_workers=1):
        write(grid(values), tmp_path / "out.tif")
    assert_array_equal(read(tmp_path / "out.tif"), values)


def test_a_cluster_that_loses_a_worker_writes_the_same(save, values, tmp_path):
    distributed = pytest.importorskip("distributed")
    died = str(tmp_path / "died")

    def die_once(block, block_id=None):
        if block_id == (1, 2) and not os.access(died, os.F_OK):
            os.close(os.open(died, os.O_CREAT))
            os._exit(1)
        return block

    dsm = open_dsm(save(values), chunk_size=256)
    dsm.data = dsm.data.map_blocks(die_once, meta=dsm.data._meta)
    settings = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # Parallel tests would share port 8787.
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster):
        write(dsm, tmp_path / "out.tif")
    assert (tmp_path / "died").exists()
    assert_array_equal(read(tmp_path / "out.tif"), values)


@pytest.mark.parametrize("cog", [False, True])
@pytest.mark.parametrize("compression", ["ZSTD", "lzw", "NONE", "LERC"])
def test_creation_options(heights, tmp_path, compression, cog):
    write(grid(heights), tmp_path / "out.tif", cog=cog, options={"compress": compression})
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.profile.get("compress", "none") == compression.lower()
        assert_array_equal(file.read(1), heights)


@pytest.mark.parametrize("cog", [False, True])
@pytest.mark.parametrize("option", ["COMPRESS=ZIPPY", "COMPRESS=JPEG", "COLOUR=RED", "BLOCKXSIZE=100", "TFW=YES"])
def test_bad_options_are_refused_before_computing(heights, tmp_path, option, cog):
    name, value = option.split("=")
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")), pytest.raises(ParameterError):
        write(grid(heights), tmp_path / "out.tif", cog=cog, options={name: value})
    assert not list(tmp_path.iterdir())


def test_options_in_a_list_are_refused(heights, tmp_path):
    with pytest.raises(ParameterError, match="give a dict"):
        write(grid(heights), tmp_path / "out.tif", options=["COMPRESS=LZW"])


def test_overwriting_is_on_request_and_drops_stale_sidecars(heights, tmp_path):
    path = tmp_path / "out.tif"
    write(grid(heights), path)
    (tmp_path / "out.tif.aux.xml").write_text("<PAMDataset/>")
    with pytest.raises(OutputError, match="--overwrite"):
        write(grid(heights + 1), path)
    write(grid(heights + 1), path, overwrite=True)
    assert_array_equal(read(path), heights + 1)
    assert list(tmp_path.iterdir()) == [path]


def test_unsafe_outputs_are_refused(tmp_path):
    given, new = tmp_path / "in.tif", tmp_path / "new.tif"
    given.touch()
    (tmp_path / "link.tif").symlink_to(given)
    refusals = {
        "also an input": [tmp_path / "link.tif"],
        "two outputs": [new, tmp_path / ".." / tmp_path.name / "new.tif"],
        "no folder": [tmp_path / "nowhere" / "out.tif"],
        "is a folder": [tmp_path],
        "cannot write": [tmp_path / ("long" * 100)],
    }
    for cause, outputs in refusals.items():
        with pytest.raises(OutputError, match=cause):
            check_outputs(outputs, [given], overwrite=True)


def test_outputs_appear_together_or_not_at_all(heights, tmp_path):
    old = tmp_path / "old.tif"
    old.write_text("old")
    with pytest.raises(KeyboardInterrupt), together():
        write(grid(heights), old, overwrite=True)
        with staged(tmp_path / "new.png"):
            raise KeyboardInterrupt
    assert (list(tmp_path.iterdir()), old.read_text()) == ([old], "old")


@pytest.mark.parametrize("cog", [False, True])
@pytest.mark.parametrize("short_by", [1, 5_000, 1_000_000])
def test_a_full_disk_leaves_the_old_output(values, tmp_path, short_by, cog):
    resource = pytest.importorskip("resource")
    path = tmp_path / "out.tif"
    write(grid(values), path, cog=cog)
    old, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(old) - short_by, limits[1]))
    try:
        with pytest.raises(OutputError, match="full disk"):
            write(grid(values), path, cog=cog, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], old)


def test_what_a_kill_leaves_is_no_result_and_is_swept_up(heights, tmp_path):
    script = (
        "import os, sys; from dtmgrid.io.files.outputs import staged\n"
        "with staged(sys.argv[1]) as (path,): path.write_text('half'); os._exit(9)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "out.tif"], check=False)
    assert [path.suffix for path in tmp_path.iterdir()] == [".partial"]
    write(grid(heights), tmp_path / "out.tif")
    assert list(tmp_path.iterdir()) == [tmp_path / "out.tif"]
