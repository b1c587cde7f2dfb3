"""Chunks, threads and clusters must not show in the result."""

import gc
import os
import signal
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine

import dtmgrid
from dtmgrid.engines.registry import ENGINES
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.tiling.stages import Stages
from tests.fixtures.clouds import Below


@pytest.fixture(scope="module")
def town():
    """In chunks of 128: a hall across four, a lake wider than two, and one of nodata at the border."""
    random = np.random.default_rng(0)
    row, col = np.indices((512, 640))
    terrain = 200 + 6 * np.sin(row / 90) * np.cos(col / 110) + 0.02 * col
    surface = terrain + random.normal(0, 0.03, terrain.shape)
    for top, left in random.integers(0, 620, (120, 2)) // 20 * 20:
        surface[top : top + 12, left : left + 14] = terrain[top % 512, left] + random.uniform(5, 12)
    surface[70:190, 60:200] = terrain[128, 128] + 14
    surface[np.hypot(row - 300, col - 440) < 150] = np.nan
    surface[384:, :128] = np.nan
    return on_grid(surface.astype(np.float32), Affine(1, 0, 5e5, 0, -1, 5e6), "EPSG:32631", units="m"), terrain


@pytest.mark.parametrize("engine", ENGINES)
def test_no_seams(town, engine):
    dsm, terrain = town
    whole, chunked = (dtmgrid.extract(dsm, engine, chunk_size=size).dtm.to_numpy() for size in (640, 128))
    np.testing.assert_array_equal(np.isnan(chunked), np.isnan(whole))
    assert np.isnan(chunked[384:, :128]).all() and np.isnan(chunked).sum() == 128**2
    assert abs(chunked - terrain)[70:190, 60:200].max() < 2
    difference = np.nan_to_num(chunked - whole)
    assert np.mean(abs(difference) < 0.05) >= 0.999
    for steps in (np.diff(difference, axis=0)[127::128], np.diff(difference, axis=1)[:, 127::128]):
        assert abs(steps).mean() < 0.002


def test_no_seams_on_coarse_cells_which_take_two_rounds(town):
    dsm = on_grid(town[0].to_numpy(), Affine(4, 0, 500_000, 0, -4, 5_000_000), "EPSG:32631", units="m")
    whole, chunked = (dtmgrid.extract(dsm, chunk_size=size).compute() for size in (1024, 128))
    assert whole.changes.count() == 2
    assert np.mean(abs(np.nan_to_num(chunked.dtm - whole.dtm)) < 0.1) >= 0.999


def test_no_seams_in_a_stereo_cloud():
    dsm = dtmgrid.rasterize(Path(__file__).parents[2] / "sample_data" / "stereo_cloud.laz", fill=False)
    whole, chunked = (dtmgrid.extract(dsm, chunk_size=size).dtm.to_numpy() for size in (320, 128))
    assert np.mean(abs(np.nan_to_num(chunked - whole)) < 0.05) >= 0.999


@pytest.mark.parametrize("engine", ENGINES)
def test_workers_and_input_chunks_do_not_matter(town, engine):
    dsm = town[0][:256, :300]
    alone = dtmgrid.extract(dsm, engine, chunk_size=160).compute(scheduler="synchronous")
    together = dtmgrid.extract(dsm.chunk(130), engine, chunk_size=160).compute(scheduler="threads", num_workers=3)
    xr.testing.assert_identical(alone, together)


@dataclass(frozen=True)
class Doomed:
    """The MRF, but the first worker to reach its third chunk is killed."""

    folder: Path
    name = "mrf"

    def halo(self, cell):
        return dtmgrid.MRF().halo(cell)

    def survey(self, overview):
        return dtmgrid.MRF().survey(overview)

    def run(self, scene):
        with (self.folder / "calls").open("a") as calls:
            calls.write(".")
        if (self.folder / "calls").stat().st_size >= 3:
            with suppress(FileExistsError):
                (self.folder / "killed").touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
        return dtmgrid.MRF().run(scene)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_that_loses_a_worker_writes_the_same_file(town, client, tmp_path):
    dtmgrid.write(town[0], tmp_path / "dsm.tif")
    dtmgrid.write(dtmgrid.extract(tmp_path / "dsm.tif", "mrf", chunk_size=256).dtm, tmp_path / "threads.tif")
    # By name: a worker's replacement is sent dask's settings, and a client among them can't be pickled.
    with client.as_current(), dask.config.set(scheduler="distributed"):
        result = dtmgrid.extract(tmp_path / "dsm.tif", Doomed(tmp_path), chunk_size=256)
        dtmgrid.write(result.dtm, tmp_path / "cluster.tif")
    client.wait_for_workers(2, timeout=120)
    assert (tmp_path / "killed").exists()
    assert (tmp_path / "calls").stat().st_size <= 6 + 3  # The lost worker's chunks are labelled again.
    with rasterio.open(tmp_path / "threads.tif") as threads, rasterio.open(tmp_path / "cluster.tif") as cluster:
        np.testing.assert_array_equal(cluster.read(), threads.read())


def test_a_persisted_result_outlives_its_graph(town, client):
    dsm = town[0][200:400, 250:350]
    expected = dtmgrid.fill_voids(dsm).compute()
    with client.as_current(), dask.config.set(scheduler=client):
        persisted = dtmgrid.fill_voids(dsm).persist()
        gc.collect()
        xr.testing.assert_identical(persisted.compute(), expected)


def test_a_cluster_decodes_and_writes_the_same_points_without_the_caller(
    site, write_las, client, tmp_path, monkeypatch
):
    for number, tile in enumerate(np.array_split(site[0], 3)):
        write_las(tile, f"tiles/{number}.laz")
    monkeypatch.chdir(tmp_path)  # which the workers don't

    def outputs(name):
        result = dtmgrid.extract("tiles", Below())
        dtmgrid.write(result.ndsm, f"{name}.tif")
        dtmgrid.classify_points("tiles", result, f"{name}.laz", height_above_ground=True)
        return [(tmp_path / f"{name}{suffix}").read_bytes() for suffix in (".tif", ".laz")]

    expected = outputs("threads")
    gc.collect()
    for function in ("decode", "encode"):
        monkeypatch.delattr(f"dtmgrid.io.points.las.laz.{function}")
    with dask.config.set(scheduler=client):
        assert outputs("cluster") == expected


def test_a_finished_stage_needs_its_inputs_no_more():
    reads = []
    source = da.ones((4, 4), dtype="f4").map_blocks(lambda block: reads.append(1) or block, meta=np.empty((0, 0), "f4"))
    stages = Stages()
    layer = stages.store("height", source)
    stages.once("nothing", lambda: None)
    stored = stages.grid("stored", layer.read, layer.tiling, "f4")
    assert (stored.sum().compute(), stored[:2].sum().compute(), len(reads)) == (16, 8, 1)
