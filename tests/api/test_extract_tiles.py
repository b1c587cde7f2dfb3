"""A folder as the output: the tiles join, a damaged one costs only itself, and a run resumes."""

import io
import os
import shutil
from pathlib import Path

import laspy
import numpy as np
import pytest
import rasterio
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

from dtmgrid import DtmgridError, extract, extract_tiles
from tests.fixtures.clouds import CORNER, Below

SIDE = 80


@pytest.fixture
def add_tile(save, tmp_path, monkeypatch):
    """A slope with a house on every border between tiles. Margins are 96 cells, and aligned to 64."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tiles").mkdir()

    def add(number, cell=1, **profile):
        x = number * SIDE + np.arange(SIDE) + np.zeros((40, 1))
        surface = 100 + np.sin(x / 30)
        surface[10:25][(x[10:25] + 8) % SIDE < 16] = 120
        transform = Affine(cell, 0, 500_000 + number * SIDE, 0, -cell, 4_500_000)
        return save(surface.astype(np.float32), f"tiles/t{number}.tif", transform=transform, **profile)

    for number in range(6):
        add(number)
    return add


def read(path):
    with rasterio.open(path) as file:
        return file.read(1)


def written(*arguments, **settings):
    outcomes = extract_tiles("tiles", *(arguments or ["dtm"]), Below(), resume=True, **settings)
    return sorted(int(name[1:-4]) for name, outcome in outcomes.items() if outcome == "written")


def test_blocks_join_as_one_run_would_and_leave_no_scratch(add_tile, tmp_path, monkeypatch):
    monkeypatch.setenv("DTMGRID_SCRATCH", str(tmp_path / "scratch"))
    extract_tiles("tiles", {"dtm": "dtm", "mask": "mask"}, Below(), block_size=2 * SIDE)
    assert not list(Path("scratch").glob("*/*/*"))
    whole = extract("tiles", Below())
    for name in ("dtm", "mask"):
        assert_allclose(np.hstack([read(f"{name}/t{number}.tif") for number in range(6)]), whole[name], atol=0.02)
    with rasterio.open("dtm/t3.tif") as output, rasterio.open("tiles/t3.tif") as tile:
        assert (output.transform, output.crs, output.shape) == (tile.transform, tile.crs, tile.shape)


def test_a_resumed_run_goes_by_a_tiles_date_and_not_by_its_place_on_disk(add_tile):
    written()
    Path("tiles").rename("old")
    shutil.copytree("old", "tiles")
    assert written() == []
    os.utime("tiles/t5.tif", (0, 0))
    assert written() == [3, 4, 5]


def test_a_resumed_run_redoes_only_what_a_change_touches(add_tile):
    assert (written(), written()) == ([0, 1, 2, 3, 4, 5], [])
    Path("dtm/t2.tif").unlink()
    assert written() == [2]
    add_tile(5)
    assert written() == [3, 4, 5]
    add_tile(-1)
    assert written() == [-1, 0, 1]
    add_tile(50_000)  # Further than any one raster may reach.
    assert written() == [50_000]
    assert len(written({"dtm": "dtm", "ndsm": "ndsm"}, bounds=(500_000, 0, 500_000 + SIDE, 5e6))) == 1


def test_settings_are_not_mixed_and_nothing_is_replaced_unasked(add_tile, save):
    written()
    with pytest.raises(DtmgridError, match="other settings"):
        written(screening=False)
    with pytest.raises(DtmgridError, match="--resume"):
        extract_tiles("tiles", "dtm", Below())
    assert written(screening=True, chunk_size=64) == []
    assert len(written(screening=False, overwrite=True)) == 6
    with pytest.raises(DtmgridError, match="also an input"):
        written(prior="dtm", overwrite=True)
    save(read("tiles/t0.tif"), "dtm/t0.tif")
    with pytest.raises(DtmgridError, match="may be an input"):
        written(overwrite=True)


def test_bad_tiles_cost_only_themselves(add_tile):
    cut = add_tile(1)
    cut.write_bytes(cut.read_bytes()[:-3000])
    add_tile(3).write_bytes(b"no raster")
    add_tile(5, cell=2)
    for _ in range(2):
        before = {path.name: path.stat().st_mtime_ns for path in Path("dtm").glob("*")}
        with pytest.raises(DtmgridError, match=r"3 tile.* failed, and the other 3") as raised:
            written()
        assert all(f"t{number}.tif (" in str(raised.value) for number in (1, 3, 5))
    assert before == {f"t{number}.tif": Path(f"dtm/t{number}.tif").stat().st_mtime_ns for number in (0, 2, 4)}


def test_clouds_get_their_own_cells_and_all_their_points(site, write_las, tmp_path):
    points, ground = site
    parts = {"west": points[:, 0] < CORNER[0] + 30, "east": points[:, 0] >= CORNER[0] + 30}
    for name, part in parts.items():
        write_las(points[part], f"tiles/{name}.laz")
    folders = {name: tmp_path / name for name in ("dtm", "classified", "suspects")}
    extract_tiles(tmp_path / "tiles", folders, Below(), block_size=30)
    joined = np.hstack([read(tmp_path / "dtm" / f"{name}.tif") for name in parts])
    assert_allclose(joined, extract(tmp_path / "tiles", Below()).dtm, atol=0.02)
    for name, part in parts.items():
        assert_array_equal(laspy.read(tmp_path / "classified" / f"{name}.laz").classification == 2, ground[part])
    (tmp_path / "classified" / "east.laz").unlink()
    assert extract_tiles(tmp_path / "tiles", folders, Below(), resume=True) == {
        "east.laz": "written",
        "west.laz": "kept",
    }


def test_a_cluster_works_from_bucket_to_bucket(add_tile, bucket, tmp_path):
    distributed = pytest.importorskip("distributed")
    for tile in (tmp_path / "tiles").iterdir():
        bucket.put(tile, f"tiles/{tile.name}")
    settings = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=2, **settings):
        for outcome in ("written", "kept"):
            outcomes = extract_tiles(bucket / "tiles", bucket / "dtm", Below(), resume=True, block_size=3 * SIDE)
            assert list(outcomes.values()) == [outcome] * 6
    assert_allclose(read(io.BytesIO(bucket.get("dtm/t2.tif"))), extract("tiles/t2.tif", Below()).dtm, atol=0.3)
