"""Where people run it: in forked workers, with few file descriptors, and on Windows's file system."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import dtmgrid

FORKING = """
import multiprocessing, dtmgrid

def job(name):
    dtmgrid.write(dtmgrid.fill_voids("dsm.tif"), f"{name}.tif", cog=name.endswith("cog"))
    dtmgrid.rasterize("cloud.laz", fill=False)
    return dtmgrid.open_dsm(f"{name}.tif").compute().shape

job("parent"), job("parent-cog")
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(job, ["child", "child-cog"]).get(100))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
def test_a_forked_worker_runs_after_its_parent_has(save, scatter, write_las, tmp_path, pytestconfig):
    write_las(scatter(120_000), "cloud.laz")  # Several chunks, for lazrs's threads.
    save(np.full((600, 600), 50, np.float32))
    environment = os.environ | {"PYTHONPATH": str(pytestconfig.rootpath)}
    done = subprocess.run(
        [sys.executable, "-c", FORKING], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout == "[(600, 600), (600, 600)]\n", done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="counts through /proc")
def test_lazy_results_hold_no_open_files(save):
    dsm = dtmgrid.open_dsm(save(np.full((8, 8), 50, np.float32)))
    results = [dtmgrid.fill_voids(dsm)]
    before = len(list(Path("/proc/self/fd").iterdir()))
    results += [dtmgrid.fill_voids(dsm) for _ in range(20)]
    assert len(list(Path("/proc/self/fd").iterdir())) <= before


def test_no_two_tasks_replace_the_same_file(save, monkeypatch):
    """Windows refuses one of two renames onto a name."""
    path, targets, replace = save(np.full((8, 2100), 50, np.float32)), Counter(), Path.replace
    monkeypatch.setattr(Path, "replace", lambda file, target: (targets.update([target]), replace(file, target))[1])
    dtmgrid.extract(path, "mrf").compute()
    assert set(targets.values()) == {1}


def run_with(tmp_path, pytestconfig, *arguments, **settings):
    environment = os.environ | settings | {"PYTHONPATH": str(pytestconfig.rootpath)}
    command = [sys.executable, "-m", "dtmgrid", "extract", "dsm.tif", "dtm.tif", *arguments]
    return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("switch", ["NUMBA_DISABLE_JIT", "DASK_ARRAY__QUERY_PLANNING"])
def test_the_mrf_runs_under_the_libraries_switches(save, tmp_path, pytestconfig, switch):
    surface = np.full((24, 24), 50, np.float32)
    surface[8:14, 8:14] = 56
    save(surface)
    done = run_with(tmp_path, pytestconfig, "--engine", "mrf", **{switch: "1"})
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(dtmgrid.open_dsm(tmp_path / "dtm.tif"), 50, atol=0.05)


def test_the_crf_says_that_it_needs_the_compiler(save, tmp_path, pytestconfig):
    save(np.full((24, 24), 50, np.float32))
    assert "unset NUMBA_DISABLE_JIT" in run_with(tmp_path, pytestconfig, NUMBA_DISABLE_JIT="1").stderr
