from pathlib import Path

import pytest

pytest_plugins = ["tests.fixtures.clouds", "tests.fixtures.rasters", "tests.fixtures.stores", "tests.fixtures.vectors"]

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def shared():
    """The folder of real data, which users don't have."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data is not beside the project")
    return folder


@pytest.fixture(scope="session")
def sample_data():
    return ROOT / "sample_data"
