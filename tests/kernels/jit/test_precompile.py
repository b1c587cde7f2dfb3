import os
import subprocess
import sys

from dtmgrid.engines.catalogue import ENGINES
from dtmgrid.kernels.jit import precompile


def test_a_helper_leaves_the_last_kernel_where_a_run_finds_it(tmp_path, pytestconfig):
    entries = precompile.listed(["mrf"])
    settings = {"cwd": pytestconfig.rootpath, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "check": True}
    subprocess.run([sys.executable, "-m", precompile.__name__, "0", str(len(entries)), "mrf"], **settings)
    assert list(tmp_path.glob(f"dtmgrid/{entries[-1][0].rpartition('.')[2]}-*.nbc")), "run .ci/list_kernels.py"


def test_every_engine_is_listed():
    assert all(precompile.listed([name]) for name in ENGINES), "run .ci/list_kernels.py"
