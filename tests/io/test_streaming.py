import threading
import time

import dask
import dask.array as da
import numpy as np
import pytest
from affine import Affine
from pyproj import CRS

import dtmgrid
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.io.streaming import stream

made, lock = [], threading.Lock()


def make(block_id=None):
    with lock:
        made.append(block_id)
    return np.full((2, 2), block_id[0], float)


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    made.clear()
    if request.param == "threads":
        with dask.config.set(scheduler="threads", num_workers=2):
            yield
    else:
        distributed = pytest.importorskip("distributed")
        settings = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
        settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # Parallel tests would share port 8787.
        with distributed.Client(n_workers=1, threads_per_worker=2, **settings):
            yield


def test_blocks_come_once_in_order_and_never_pile_up(scheduler):
    blocks = da.map_blocks(make, chunks=((2,) * 60, (2,)), meta=np.empty((0, 0)))
    received, ahead, total = [], [], np.empty(1)

    def receive_slowly(place, block):
        time.sleep(0.005)
        received.append(block[0, 0])
        ahead.append(len(made) - len(received))

    stream([(blocks.sum()[None], total.__setitem__), (blocks, receive_slowly), (blocks + 1, lambda *_: None)])
    assert received == list(range(60))
    assert len(made) == 60
    assert max(ahead) <= 8
    assert total == 4 * sum(range(60))


def test_a_files_bytes_do_not_depend_on_the_workers(tmp_path):
    values = da.random.default_rng(0).random((1536, 1536), chunks=256, dtype="f4")
    grid = on_grid(values, Affine(1, 0, 500_000, 0, -1, 0), CRS(32631))
    for workers in (1, 5):
        with dask.config.set(num_workers=workers):
            dtmgrid.write(grid, tmp_path / f"{workers}.tif")
    assert (tmp_path / "1.tif").read_bytes() == (tmp_path / "5.tif").read_bytes()


@pytest.mark.parametrize(
    "held", [lambda array: array, lambda array: array.persist(), lambda array: array.persist() + 0]
)
def test_blocks_that_are_already_in_memory_arrive_too(scheduler, held):
    values, copy = np.arange(400.0).reshape(20, 20), np.empty((20, 20))
    stream([(held(da.from_array(values, chunks=3)), copy.__setitem__)])
    assert (copy == values).all()
