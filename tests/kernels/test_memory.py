import sys
from types import SimpleNamespace

import pytest

from dtmgrid.kernels import memory


@pytest.mark.skipif(sys.platform != "linux", reason="only glibc is tuned")
@pytest.mark.parametrize(("limit", "trims"), [(2**20, [0]), (2**50, [])])
def test_only_a_large_process_hands_its_freed_memory_back(monkeypatch, limit, trims):
    calls = []
    monkeypatch.setattr(memory, "_TRIM_ABOVE_RSS", limit)
    monkeypatch.setattr(memory, "ctypes", SimpleNamespace(CDLL=lambda _: SimpleNamespace(malloc_trim=calls.append)))
    memory.release_freed_memory()
    assert calls == trims
