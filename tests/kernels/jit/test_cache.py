import os
import subprocess
import sys

import pytest

from dtmgrid.kernels.jit import cache
from dtmgrid.kernels.network import layers

KERNELS = """
from dtmgrid.kernels.jit.compiled import kernel
from helper import STEP, doubled

@kernel
def answer(value):
    return doubled(value) + STEP

if __name__ == "__main__":
    print(answer(20), sum(answer.stats.cache_hits.values()))
"""
HELPER = """
from dtmgrid.kernels.jit.compiled import kernel
STEP = {step}

@kernel
def doubled(value):
    return {factor} * value
"""


@pytest.fixture
def start(tmp_path, pytestconfig):
    """Starts a program whose kernel calls one in another file. It prints the answer, and 1 if that came from disk."""
    (tmp_path / "program.py").write_text(KERNELS)
    (tmp_path / "helper.py").write_text(HELPER.format(step=2, factor=2))

    def start(cache=tmp_path / "cache"):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(pytestconfig.rootpath)}
        command, pipe = [sys.executable, "-B", "program.py"], subprocess.PIPE
        return subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=pipe, stderr=pipe, text=True)

    return start


def test_first_runs_at_once_leave_kernels_that_last_until_their_source_changes(start, tmp_path):
    assert {run.communicate()[0].split()[0] for run in [start(), start()]} == {"42"}
    assert start().communicate() == ("42 1\n", "")
    for file in (tmp_path / "cache").rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:-200] + bytes(200))
    assert start().communicate() == ("42 0\n", "")
    for file in (tmp_path / "cache").rglob("*.nbc"):  # Zeros within the machine code still unpickle.
        content = file.read_bytes()
        file.write_bytes(content[:400] + bytes(1000) + content[1400:])
    assert start().communicate() == ("42 0\n", "")
    (tmp_path / "helper.py").write_text(HELPER.format(step=2, factor=3))
    assert start().communicate() == ("62 0\n", "")


def test_with_nowhere_to_write_it_runs_and_names_the_cure(start, tmp_path):
    printed, said = start(cache=tmp_path / "program.py" / "cache").communicate()
    assert printed == "42 0\n"
    assert said.count("set NUMBA_CACHE_DIR") == 1


def test_a_kernel_s_key_covers_the_formulas_that_it_calls():
    sources = {part[0] for part in cache._ingredients(layers._block.py_func, set()) if isinstance(part, tuple)}
    assert {"dtmgrid.kernels.network.winograd", "dtmgrid.kernels.jit.simd", "dtmgrid.kernels.jit.matmul"} <= sources
