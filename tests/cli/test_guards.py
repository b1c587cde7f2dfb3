"""No command destroys a file that the user didn't name as its output, or writes one that holds nothing."""

from pathlib import Path

import numpy as np
import pytest
from affine import Affine
from click.testing import CliRunner

import dtmgrid
from dtmgrid.cli import main
from dtmgrid.io.files.outputs import staged, together

LEVEL = np.full((40, 40), 50, np.float32)


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line, status=0):
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code == status, result.stderr
    return result.stderr


@pytest.mark.parametrize("command", ["extract --engine mrf", "fill"])
def test_a_tile_that_lies_beside_the_input_is_never_replaced(save, command):
    save(LEVEL, "east.tif", transform=Affine(1, 0, 500_040, 0, -1, 4_500_000))
    before = save(LEVEL, "west.tif").read_bytes()
    assert "one more tile" in run(f"{command} east.tif west.tif --overwrite", 2)
    assert Path("west.tif").read_bytes() == before


def test_a_tile_that_dtmgrid_gridded_is_guarded_and_an_earlier_terrain_is_not(save):
    dtmgrid.write(dtmgrid.open_dsm(save(LEVEL, "raw.tif")), "west.tif")
    save(LEVEL, "east.tif", transform=Affine(1, 0, 500_040, 0, -1, 4_500_000))
    run("extract --engine mrf east.tif west.tif --overwrite", 2)
    for tile in ("west", "east"):
        run(f"extract --engine mrf {tile}.tif terrain.tif --overwrite")


@pytest.mark.parametrize("pairs", ["1/dem.tif 2/dem.tif", "a/x.tif b/y.tif c/z.tif"])
def test_the_last_of_several_overlapping_dsms_is_never_replaced(save, pairs):
    for name in pairs.split():
        Path(name).parent.mkdir()
        before = save(LEVEL, name).read_bytes()
    assert "one more tile" in run(f"extract --engine mrf {pairs} --overwrite", 2)
    assert Path(name).read_bytes() == before


@pytest.mark.parametrize("name", ["b.txt", "b.ply", "b.asc"])
def test_train_never_replaces_data(name):
    Path("a.txt").write_text("1 2 3 0\n")
    Path(name).write_text("1 2 3 1\n")
    assert "looks like data" in run(f"train a.txt {name} --overwrite", 2)
    assert Path(name).read_text() == "1 2 3 1\n"


@pytest.mark.parametrize("other", ["site.TIFF", "site.TIF", "SITE.tiff"])
def test_a_namesake_keeps_its_world_file(save, other):
    Path("site.TFW").write_text("1\n0\n0\n-1\n0\n0\n")
    dtmgrid.write(dtmgrid.open_dsm(save(LEVEL, other)), "site.tif")
    assert Path("site.TFW").exists()


def test_a_file_that_appears_during_a_run_is_kept_and_nothing_else_is_written():
    with (
        pytest.raises(dtmgrid.DtmgridError, match="has appeared"),
        together(overwrite=False),
        staged("a", "b") as drafts,
    ):
        for draft in drafts:
            draft.write_text("slow")
        Path("b").write_text("quick")
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"b": "quick"}


def test_an_area_without_heights_fails(save):
    save(np.where(np.arange(400) < 100, 50, np.full((40, 400), np.nan)).astype("f4"))
    said = run("extract --engine mrf dsm.tif dtm.tif --bounds 500300 4499960 500400 4500000", 1)
    assert "only nodata" in said and not Path("dtm.tif").exists()
