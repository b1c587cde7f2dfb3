import gc
import pickle
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

from dtmgrid.errors import OutputError
from dtmgrid.storage.scratch import Scratch
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.tiles import Tiling, Window


@pytest.fixture(autouse=True)
def place(tmp_path, monkeypatch):
    monkeypatch.setenv("DTMGRID_SCRATCH", str(tmp_path))


def run(ending):
    code = f"import os; from dtmgrid.storage.scratch import Scratch; scratch = Scratch(); {ending}"
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_the_folder_goes_with_its_owner_and_not_with_a_copy(tmp_path):
    scratch = Scratch()
    pickle.loads(pickle.dumps(scratch)).save("a", np.arange(3))
    gc.collect()
    assert scratch.load("a").tolist() == [0, 1, 2]
    del scratch
    assert not list(tmp_path.iterdir())


def test_the_folder_goes_quietly_at_exit(tmp_path):
    done = run("pass")
    assert (done.returncode, done.stderr, list(tmp_path.iterdir())) == (0, "", [])


@pytest.mark.skipif(sys.platform == "win32", reason="needs file locks")
def test_killed_runs_are_swept_and_live_ones_are_not(tmp_path):
    live = Scratch()
    assert run(f"os.kill(os.getpid(), {int(signal.SIGKILL)})").returncode == -signal.SIGKILL
    assert len(list(tmp_path.iterdir())) == 2
    run("pass")
    assert list(tmp_path.iterdir()) == [live.path.parent]


def test_a_dropped_folder_goes_while_others_live():
    kept, dropped = Scratch(), Scratch().path
    assert kept.path.is_dir()
    assert not dropped.exists()


def test_a_failed_write_leaves_nothing():
    scratch = Scratch()
    before = set(scratch.path.iterdir())
    with pytest.raises(OutputError, match="No space left"), scratch.writing("a") as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert set(scratch.path.iterdir()) == before


def test_a_worker_that_cannot_see_the_folder_names_the_cure():
    scratch = Scratch()
    shutil.rmtree(scratch.path)
    with pytest.raises(OutputError, match="DTMGRID_SCRATCH"):
        scratch.has("a")


def test_a_layer_reads_across_tiles_and_beyond_the_grid():
    values = np.arange(2 * 7 * 9, dtype=np.float32).reshape(2, 7, 9)
    layer = Layer(Scratch(), "a", Tiling.of_chunks((2, 5), (4, 4, 1)))
    for index in layer.tiling.indices():
        layer.write(index, values[:, *layer.tiling.window(index).within(layer.tiling.whole)])
    expected = np.pad(values, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    np.testing.assert_array_equal(layer.read(Window(-1, 3, 6, 10)), expected[:, :7, 4:])


@pytest.mark.parametrize(
    "array",
    [np.array("lidar"), np.zeros((0, 3)), np.arange(12, dtype="f4").reshape(3, 4).T, np.ones(2, [("span", "i4", 2)])],
)
def test_an_array_comes_back_as_it_was_and_aligned(array):
    (scratch := Scratch()).save("a", array)
    np.testing.assert_array_equal(found := scratch.view("a"), array, strict=True)
    assert found.flags.aligned
