import shutil

import pytest

# These import PyTorch, which is optional, and have no examples to test.
collect_ignore = ["dtmgrid/learn/networks"]


@pytest.fixture(autouse=True)
def _checkout_for_docstrings(request):
    """Their examples read sample_data/, and may write beside it."""
    if isinstance(request.node, pytest.DoctestItem):
        folder = request.getfixturevalue("tmp_path")
        shutil.copytree(request.config.rootpath / "sample_data", folder / "sample_data")
        request.getfixturevalue("monkeypatch").chdir(folder)
