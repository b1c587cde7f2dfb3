import os
import subprocess
import sys

import pytest

PROGRAM = """
import sys, dtmgrid.version
dtmgrid.version.__version__ = sys.argv[1]
from dtmgrid.kernels.jit.compiled import kernel
from helper import STEP

@kernel
def answer(value):
    return value + STEP

print(answer(40), sum(answer.stats.cache_hits.values()))
"""
# As for a user with no home, whoever runs the tests.
NOWHERE_TO_WRITE = """
import tempfile
def refuse(*args, **kwargs):
    raise PermissionError
tempfile.TemporaryFile = refuse
from dtmgrid.cli import main
from dtmgrid.kernels.jit.compiled import kernel
print(kernel(lambda: 40)() + kernel(lambda: 2)())
main(["compile"])
"""


@pytest.fixture
def run(tmp_path, pytestconfig):
    def run(program, *arguments):
        (tmp_path / "program.py").write_text(program)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(pytestconfig.rootpath)}
        command = [sys.executable, "-B", "program.py", *arguments]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    return run


def test_kernels_are_kept_until_the_next_release(run, tmp_path):
    (tmp_path / "helper.py").write_text("STEP = 2")
    (tmp_path / "kernels.py").write_text(PROGRAM)
    assert [run("import kernels", "1.0").stdout for _ in range(2)] == ["42 0\n", "42 1\n"]
    (tmp_path / "helper.py").write_text("STEP = 3")
    assert run("import kernels", "1.1").stdout == "43 0\n"


def test_with_nowhere_to_write_kernels_run_and_compiling_ahead_is_refused(run):
    done = run(NOWHERE_TO_WRITE)
    assert (done.stdout, done.returncode) == ("42\n", 1)
    assert done.stderr.count("every run compiles") == 1
    assert "Error: kernels can't be kept; set NUMBA_CACHE_DIR" in done.stderr
