"""What dtmgrid assumes of dask's and numba's internals. A failure here means that a new version has changed them."""

import re
import threading
from operator import add
from pathlib import Path

import dask
import dask.array as da
import dask.threaded
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dtmgrid
from dtmgrid import graphs

INTERNALS = {
    r"dask\.(highlevelgraph|core|blockwise)\b|get_scheduler|slices_from_chunks|__dask_keys__|\._meta\b": "graphs.py",
    r"numba\.(core|extending)\b|llvmlite": "kernels/jit/",
}


@pytest.mark.parametrize("pattern", INTERNALS)
def test_each_librarys_internals_are_used_in_one_place(pattern):
    package = Path(dtmgrid.__file__).parent
    users = [path for path in package.rglob("*.py") if re.search(pattern, path.read_text(encoding="utf-8"))]
    assert users and all(path.relative_to(package).as_posix().startswith(INTERNALS[pattern]) for path in users), users


def test_an_array_can_be_made_of_tasks_on_another_and_on_a_shared_layer():
    source = da.arange(4, chunks=2)
    shared = ("totals", {"total": (np.sum, (source.name, 1))})
    tasks = {("sums", block): (add, (source.name, block), "total") for block in range(2)}
    assert_array_equal(graphs.array_of_tasks("sums", tasks, source.chunks, int, [source], shared), [5, 6, 7, 8])


def test_blocks_are_listed_with_their_places():
    array = da.arange(12, chunks=5).reshape(3, 4).rechunk((2, 3)) + 1
    keys = graphs.block_keys(array)
    plain, optimised = graphs.tasks_of([array], keys)
    for block, place in zip(dask.get(optimised, keys), graphs.block_slices(array.chunks), strict=True):
        assert_array_equal(block, array.compute()[place])
    assert graphs.is_fusable(array) and all(graphs.dependencies_in(plain)[key] for key in keys)


def test_results_are_seen_in_the_calling_thread_before_the_task_that_uses_them():
    seen = {}

    def before(task, held):
        seen[task] = held.get("one"), threading.current_thread()

    graphs.run_locally(graphs.active_scheduler(), {"one": (add, 0, 1), "two": (add, "one", 1)}, "two", before)
    assert seen["two"] == (1, threading.current_thread())


def test_a_cluster_takes_tasks_as_one_layer():
    distributed = pytest.importorskip("distributed")
    settings = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **settings) as client:
        (future,) = graphs.submit(client, {"one": (add, 0, 1), "two": (add, "one", 1)}, ["two"])
        assert future.result() == 2


def test_the_thread_pools_that_a_fork_resets_are_where_they_were():
    assert {"default_pool", "pools", "pools_lock", "main_thread"} <= set(vars(dask.threaded))
