"""Inputs, outputs and scratch in an object store."""

import gc
import io
import os
import shlex
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import fsspec
import laspy
import numpy as np
import pyogrio.raw
import pytest
import shapely
from affine import Affine
from click.testing import CliRunner

import dtmgrid
from dtmgrid.cli import main
from dtmgrid.errors import DtmgridError, InputError, OutputError
from dtmgrid.io.files.outputs import together
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.io.vectors.reading import features_in
from dtmgrid.storage.scratch import Scratch
from tests.fixtures.clouds import Below


def run(line):
    result = CliRunner().invoke(main, shlex.split(line))
    assert result.exit_code == 0, result.output
    return result.output


def heights(path):
    return dtmgrid.open_dsm(path).to_numpy()


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def dsm():
    """Wider than a tile of a `.vrt`, with a void that crosses the fill's tiles."""
    row, col = np.indices((96, 2300))
    surface = 50 + 0.01 * col + np.sin(row / 30) + 8 * ((row % 40 < 10) & (col % 50 < 12))
    surface[30:70, 900:1200] = np.nan
    grid = on_grid(np.float32(surface), Affine(1, 0, 5e5, 0, -1, 5e6), "EPSG:32631", units="m")
    dtmgrid.write(grid, "dsm.tif")
    return "dsm.tif"


@pytest.mark.parametrize("name", ["dtm.tif", "dtm.vrt"])
def test_bucket_to_bucket_gives_the_local_terrain_and_leaves_no_scratch(bucket, dsm, name):
    run(f"extract {dsm} local.tif --engine mrf")
    line = f"-m dtmgrid extract {bucket.put(dsm)} {bucket / name} --engine mrf --preview {bucket / 'look.png'}"
    subprocess.run([sys.executable, *line.split()], env=os.environ | {"DTMGRID_SCRATCH": bucket / "work"}, check=True)
    np.testing.assert_array_equal(heights(bucket / name), heights("local.tif"))
    assert {key for key in bucket.names() if not key.startswith("dtm_tiles/")} == {dsm, name, "look.png"}


def test_folders_of_clouds_are_read_and_written(bucket, site, write_las, monkeypatch):
    for number, tile in enumerate(np.array_split(site[0], 2)):
        bucket.put(write_las(tile, f"tiles/{number}.laz"), f"tiles/{number}.laz")
    dtmgrid.classify_points("tiles", local := dtmgrid.extract("tiles", Below()), "out")
    monkeypatch.setenv("DTMGRID_SCRATCH", bucket / "work")
    dtmgrid.classify_points(bucket / "tiles", result := dtmgrid.extract(bucket / "tiles", Below()), bucket / "out")
    np.testing.assert_array_equal(result.dtm, local.dtm)
    for name in ("out/0.laz", "out/1.laz"):
        assert laspy.read(io.BytesIO(bucket.get(name))).points == laspy.read(name).points


def test_a_study_goes_from_a_bucket_to_a_bucket(bucket, sample_data):
    dtmgrid.write(dtmgrid.open_dsm(sample_data / "dsm.tif")[:64, :64], "a.tif")
    dtmgrid.write(dtmgrid.open_dsm(sample_data / "terrain.tif")[:64, :64], "a_ref.tif")
    bucket.put("a.tif", "scenes/a.tif")
    bucket.put("a_ref.tif", "scenes/a_ref.tif")
    table = dtmgrid.compare(bucket / "scenes", output=bucket / "study", engines="mrf")
    assert table["rmse"][0] == dtmgrid.compare("a.tif", engines="mrf")["rmse"][0]
    assert {"study/report.html", "study/a.mrf.tif"} < set(bucket.names())


def test_a_model_is_read_from_a_bucket(bucket, dsm):
    model = Path(__file__).parents[1] / "crf" / "version-2.model"
    surface = dtmgrid.open_dsm(dsm)[:, :96]
    local, stored = (dtmgrid.extract(surface, dtmgrid.CRF(model=one)) for one in (model, bucket.put(model)))
    np.testing.assert_array_equal(stored.dtm, local.dtm)
    assert stored.attrs["model"] == model.name


def test_overwrite_means_what_it_does_on_disk(bucket, dsm):
    grid, name = dtmgrid.open_dsm(dsm), bucket / "a.tif"
    dtmgrid.write(grid, name)
    bucket.put(dsm, "a.tif.ovr")
    with pytest.raises(OutputError, match="exists; give --overwrite"):
        dtmgrid.write(grid + 1, name)
    with pytest.raises(OutputError, match="also an input"):
        dtmgrid.write(dtmgrid.open_dsm(name.replace("s3://", "/vsis3/")), name, overwrite=True)
    dtmgrid.write(grid + 1, name, overwrite=True)
    np.testing.assert_array_equal(heights(name), grid + 1)
    assert bucket.names() == ["a.tif"]


def test_an_output_that_another_run_has_finished_meanwhile_stays(bucket, dsm):
    with pytest.raises(OutputError, match="has appeared"), together(overwrite=False):
        dtmgrid.write(dtmgrid.open_dsm(dsm) + 1, bucket / "first.vrt")
        dtmgrid.write(dtmgrid.open_dsm(dsm) + 1, bucket / dsm)
        bucket.put(dsm)
    assert bucket.names() == [dsm] and bucket.get(dsm) == Path(dsm).read_bytes()


@pytest.mark.parametrize("quirk", ["lost-answers", "no-exclusive-writes", "no-listing", "requester-pays"])
def test_a_store_with_a_quirk_gets_whole_outputs_and_gives_them_back(bucket, dsm, monkeypatch, quirk):
    monkeypatch.setenv("AWS_REQUEST_PAYER", "requester")
    grid, name = dtmgrid.open_dsm(dsm)[:, :96], bucket / "a.vrt"
    bucket.control(quirk=quirk)
    dtmgrid.write(grid + 1, name)
    dtmgrid.write(grid, name, overwrite=True)
    np.testing.assert_array_equal(heights(name), grid)
    bucket.control()
    assert len(bucket.names()) == 2


def test_scratch_with_brackets_in_its_name_is_removed(bucket, monkeypatch):
    monkeypatch.setenv("DTMGRID_SCRATCH", bucket / "job[1]")
    scratch = Scratch()
    scratch.save("part/a", np.arange(3))
    assert scratch.names_in("part") == ["part/a"]
    del scratch
    assert not bucket.names()


def test_a_shapefile_is_read_with_its_parts(bucket):
    lake = np.array([shapely.box(0, 0, 3, 4).wkb], object)
    pyogrio.raw.write("lake.shp", lake, [], [], crs="EPSG:32631", geometry_type="Polygon")
    for part in Path().glob("lake.*"):
        bucket.put(part)
    features = features_in(bucket / "lake.shp")
    assert (features.crs.to_epsg(), features.bounds) == (32631, (0, 0, 3, 4))


def test_what_is_missing_is_named(bucket, dsm):
    for name in ("gone.tif", "gone.laz"):
        with pytest.raises(InputError, match=f"{name} does not exist"):
            dtmgrid.extract(bucket / name)
    with pytest.raises(OutputError, match="no such bucket"):
        dtmgrid.write(dtmgrid.open_dsm(dsm), "s3://no-such-bucket/a.tif")


def test_a_missing_extra_is_named(bucket, monkeypatch):
    def without_s3fs(*_, **__):
        raise ImportError("Install s3fs to access S3")

    monkeypatch.setattr("fsspec.url_to_fs", without_s3fs)
    with pytest.raises(DtmgridError, match="s3 extra"):
        dtmgrid.rasterize(bucket / "a.laz")


@pytest.mark.parametrize("name", ["dtm.tif", "dtm.vrt"])
def test_a_store_that_gdal_does_not_know(dsm, monkeypatch, name):
    memory, root = fsspec.filesystem("memory"), f"memory://{Path.cwd().name}"
    memory.put(dsm, f"{root}/dsm.tif")
    expected = dtmgrid.fill_voids(dsm).compute()
    monkeypatch.setenv("DTMGRID_SCRATCH", f"{root}/work")
    dtmgrid.write(dtmgrid.fill_voids(f"{root}/dsm.tif"), f"{root}/out/{name}")
    np.testing.assert_array_equal(heights(f"{root}/out/{name}"), expected)
    gc.collect()
    assert not memory.find(f"{root}/work")


def test_ctrl_c_leaves_nothing(bucket, dsm):
    line = f"-m dtmgrid extract {bucket.put(dsm)} {bucket / 'dtm.vrt'} --engine mrf -qq"
    bucket.control(delay=0.05)
    interruptible = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # A shell's background job ignores it.
    with subprocess.Popen(
        [sys.executable, *line.split()], env=os.environ | {"DTMGRID_SCRATCH": bucket / "work"}, preexec_fn=interruptible
    ) as job:
        while len(bucket.names()) < 6 and job.poll() is None:
            time.sleep(0.05)
        job.send_signal(signal.SIGINT)
    assert job.returncode == 128 + signal.SIGINT and bucket.names() == [dsm]


@dataclass(frozen=True)
class KillsOneWorker(dtmgrid.MRF):
    mark: str = ""

    def run(self, scene):
        store = fsspec.filesystem("s3", use_listings_cache=False)
        if not store.exists(self.mark):
            store.pipe_file(self.mark, b"")
            os._exit(1)
        return super().run(scene)


def hide(folder):
    def refuse(event, arguments):
        if event == "open" and str(arguments[0]).startswith(folder):
            raise FileNotFoundError(arguments[0])

    sys.addaudithook(refuse)


def test_a_cluster_with_no_shared_folder_outlasts_delays_failures_and_a_killed_worker(bucket, dsm, monkeypatch):
    distributed = pytest.importorskip("distributed")
    dtmgrid.write(dtmgrid.extract(dsm, "mrf").dtm, "local.tif")
    source, callers = bucket.put(dsm), str(Path("callers").absolute())
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options, silence_logs=50) as cluster, distributed.Client(cluster) as client:
        client.register_worker_callbacks(lambda: hide(callers))
        monkeypatch.setenv("DTMGRID_SCRATCH", bucket / "work")
        monkeypatch.setattr("tempfile.tempdir", callers)
        Path(callers).mkdir()
        bucket.control(delay=0.005, fail=23)
        result = dtmgrid.extract(source, KillsOneWorker(mark=bucket / "killed"))
        dtmgrid.write(result.dtm, bucket / "dtm.vrt")
        monkeypatch.undo()
    bucket.control()
    assert "killed" in bucket.names()
    np.testing.assert_array_equal(heights(bucket / "dtm.vrt"), heights(Path(callers).with_name("local.tif")))
