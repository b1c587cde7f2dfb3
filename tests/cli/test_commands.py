import re
import signal
import subprocess
import sys
from pathlib import Path

import laspy
import numba
import numpy as np
import pytest
import rasterio
from click.testing import CliRunner
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal

from dtmgrid.api import preview
from dtmgrid.cli import main
from dtmgrid.cli.messages import speaking
from dtmgrid.cli.running import running
from dtmgrid.clouds import buckets
from dtmgrid.stages.bound import shared_rule as uncertainty

ROOF, VOID = np.s_[20:30, 20:32], np.s_[45:50, 10:15]
EXTRACT = "extract --engine mrf"


@pytest.fixture(autouse=True)
def town(save, tmp_path, monkeypatch):
    """A house and a void on flat ground at 50 m, as dsm.tif and cloud.xyz in the working folder."""
    surface = np.full((60, 64), 50, np.float32)
    surface[ROOF], surface[VOID] = 58, np.nan
    save(surface)
    row, col = np.nonzero(~np.isnan(surface))
    np.savetxt(tmp_path / "cloud.xyz", np.c_[500_000.5 + col, 4_499_999.5 - row, surface[row, col]], "%.2f")
    monkeypatch.chdir(tmp_path)
    return surface


def run(line, status=0):
    result = CliRunner().invoke(main, line.split())
    assert (result.exit_code, result.stdout) == (status, ""), result.stderr
    return result.stderr


def read(path):
    with rasterio.open(path) as file:
        return file.read(1)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_extract_writes_every_output_and_says_what_it_chose(town):
    said = run(f"{EXTRACT} dsm.tif dtm.tif --ndsm n.tif --mask m.tif --preview p.png --delta0 1.25 --cog")
    for choice in ("MRF", "64 × 60 cells of 1 m", "metres (assumed)", "detected as lidar"):
        assert choice in said
    labels = np.ones(town.shape, np.uint8)
    labels[ROOF], labels[VOID] = 2, 3
    assert_allclose(read("dtm.tif"), 50, atol=0.02)
    assert_allclose(read("n.tif"), town - 50, atol=0.02)
    assert_array_equal(read("m.tif"), labels, strict=True)
    assert imread("p.png").std() > 0.05
    with rasterio.open("dtm.tif") as file:
        assert file.tags().items() >= {"engine": "mrf", "delta0": "1.25", "source": "lidar"}.items()


def test_extract_classifies_a_cloud():
    run(f"{EXTRACT} cloud.xyz dtm.tif --classified points.laz --resolution 1 --percentile 0 --crs EPSG:32631")
    points = laspy.read("points.laz")
    assert_array_equal(points.classification == 2, points.z < 51)


def test_masks_constrain_the_labels(save, town):
    save((town == 58).astype(np.uint8), "roof.tif")
    run(f"{EXTRACT} dsm.tif dtm.tif --ground-mask roof.tif --image roof.tif")
    assert_allclose(read("dtm.tif")[ROOF], 58, atol=0.02)


def test_rasterize_and_fill(town):
    run("rasterize cloud.xyz holes.tif --resolution 1 --no-fill")
    run("fill holes.tif filled.tif --co compress=lzw --workers 1")
    assert_array_equal(read("holes.tif"), town)
    assert_allclose(read("filled.tif"), np.nan_to_num(town, nan=50), atol=0.01)


def test_options_stand_anywhere_and_quiet_keeps_only_warnings():
    assert run("-q --engine mrf extract dsm.tif --workers 1 dtm.tif") == ""
    (warning,) = run("rasterize cloud.xyz -q a.tif").splitlines()
    assert warning.startswith("Warning: cloud.xyz has no CRS")
    assert run("-qq rasterize cloud.xyz b.tif") == ""
    assert "assuming metres" in run("-v fill dsm.tif c.tif")


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("extract dsm.tif", 2, "Missing argument: give INPUT... OUTPUT.tif"),
        (f"{EXTRACT} dsm.tif o.tif --resume", 2, "only with a FOLDER/"),
        (f"{EXTRACT} dsm.tif out/ --ndsm n.tif", 2, "must name a folder"),
        (f"{EXTRACT} dsm.tif ./ --overwrite", 1, "also an input"),
        ("extract dsm.tif o.tif --radius 20", 2, "--radius applies only with --engine mrf"),
        ("extract dsm.tif o.tif --image dsm.tif", 2, "--image applies only"),
        (f"{EXTRACT} dsm.tif o.tif --bias 0", 2, "--bias applies only with --engine crf"),
        (f"{EXTRACT} dsm.tif o.tif --probability p.tif", 2, "--probability applies only"),
        (f"{EXTRACT} dsm.tif o.tif --percentile 2", 2, "only to point clouds"),
        (f"{EXTRACT} dsm.tif o.tif --classified o.laz", 2, "only to point clouds"),
        (f"{EXTRACT} cloud.xyz o.tif --nodata 0", 2, "only to a raster"),
        (f"{EXTRACT} dsm.tif o.tif --radius nan", 2, "--radius"),
        (f"{EXTRACT} dsm.tif o.tif --alpha 2", 2, "--alpha"),
        (f"{EXTRACT} dsm.tif o.tif --crs nowhere", 2, "not a CRS"),
        (f"{EXTRACT} dsm.tif o.tif --co COMPRESS", 2, "NAME=VALUE"),
        (f"{EXTRACT} dsm.tif o.tif --co COMPRESS=TIGHT", 2, "COMPRESS"),
        (f"{EXTRACT} dsm.tif o.tif --workers 2 --scheduler tcp://127.0.0.1:8786", 2, "--workers"),
        (f"{EXTRACT} dsm.tif cloud.xyz o.tif", 2, "one kind of input"),
        (f"{EXTRACT} cloud.xyz other.laz --overwrite", 2, "end its name with .tif"),
        ("rasterize dsm.tif o.tif", 2, "raster already"),
        ("fill cloud.xyz o.tif", 2, "not a raster"),
        (f"{EXTRACT} missing.tif o.tif", 1, "does not exist"),
        (f"{EXTRACT} missing.laz o.tif", 1, "does not exist"),
        (f"{EXTRACT} dsm.tif o.tif --object-mask missing.tif", 1, "does not exist"),
        (f"{EXTRACT} dsm.tif o.tif --ndsm ./dsm.tif --overwrite", 1, "also an input"),
        (f"{EXTRACT} dsm.tif o.tif --mask o.tif", 1, "two outputs"),
        (f"{EXTRACT} dsm.tif o.tif --preview nowhere/p.png", 1, "no folder"),
        (f"{EXTRACT} cloud.xyz o.tif --classified nowhere/o.laz", 1, "no folder"),
        (f"{EXTRACT} cloud.xyz dsm.tif", 1, "exists; give --overwrite"),
    ],
)
def test_refusals_are_one_line_and_change_nothing(line, status, cause):
    before = contents()
    (said,) = run(line, status).splitlines()
    assert said.startswith("Error: ")
    assert cause in said
    assert contents() == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_the_last_output_leaves_all_the_old_ones(monkeypatch, number):
    Path("dtm.tif").write_text("old")
    before, handlers = (
        contents(),
        {other: signal.getsignal(other) for other in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)},
    )
    signal.signal(number, signal.default_int_handler)  # a background job starts with SIGINT ignored
    monkeypatch.setattr(preview, "save_preview", lambda *_: signal.raise_signal(number))
    try:
        said = run(f"{EXTRACT} dsm.tif dtm.tif --mask m.tif --preview p.png --overwrite -q", 128 + number)
    finally:
        for other, handler in handlers.items():
            signal.signal(other, handler)
    assert said == f"Stopped by {number.name}.\n"
    assert contents() == before


def test_a_bug_shows_its_traceback_only_on_request(monkeypatch):
    monkeypatch.setattr(preview, "thumbnails", lambda _: 1 / 0)
    line = f"{EXTRACT} dsm.tif dtm.tif --preview p.png"
    assert run(f"{line} -q", 1).count("\n") == 1
    assert "Traceback" in run(f"{line} -vv", 1)


def test_compiling_is_announced_once(capsys):
    with speaking(0), running():
        assert numba.njit(lambda: 1)() + numba.njit(lambda: 2)() == 3
    assert capsys.readouterr().err.count("compiling") == 1


def test_progress_shows_only_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    for terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda terminal=terminal: terminal)
        with speaking(0), running():
            pass
        assert ("Working" in capsys.readouterr().err) == terminal


def test_a_cluster_gives_the_same_output():
    distributed = pytest.importorskip("distributed")
    run(f"{EXTRACT} dsm.tif local.tif")
    settings = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # Parallel tests would share port 8787.
    with distributed.LocalCluster(**settings) as cluster:
        run(f"{EXTRACT} dsm.tif cluster.tif --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks > 0
    assert_array_equal(read("cluster.tif"), read("local.tif"))


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dtmgrid", "extract", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--ground-mask" in done.stdout
    assert "click" in imported
    assert not imported & {"numpy", "rich", "dask", "rasterio"}


def test_help_lists_each_option_once_under_its_subject():
    shown = CliRunner().invoke(main, ["extract", "--help"]).stdout
    sections = {section.partition(":")[0]: section for section in shown.split("\n\n")}
    assert "--radius" in sections["With --engine mrf"]
    assert "--ndsm" in sections["Most used"]
    listed = re.findall(r"^  (?:-\w, )?(--[\w-]+)", shown, re.MULTILINE)
    declared = [name for param in main.commands["extract"].params for name in param.opts if name.startswith("--")]
    assert sorted(listed) == sorted([*declared, "--help"])


def test_the_summary_tells_what_was_seen():
    said = run(f"{EXTRACT} dsm.tif dtm.tif --uncertainty bound.tif")
    assert "96% seen, 4% inferred (3% under objects, 1% across voids)" in said
    assert "Warning" not in said
    assert "not removed" not in said
    assert read("bound.tif")[25, 26] > read("bound.tif")[5, 5] > 0


def test_much_doubt_gets_one_warning_with_the_cure(monkeypatch):
    monkeypatch.setattr(uncertainty, "error_bound", lambda scene, terrain, ground: np.full_like(terrain, 9))
    (warning,) = run(f"{EXTRACT} dsm.tif dtm.tif -q").splitlines()
    assert "100% of the terrain is doubtful" in warning
    assert "--ground-points" in warning and "--uncertainty" in warning and "near 5000" in warning
    Path("marks.csv").write_text("x,y,z\n500005,4499995,50\n")
    again = run(f"{EXTRACT} dsm.tif again.tif -q --uncertainty bound.tif --ground-points marks.csv")
    assert "doubtful" in again and "--ground-points" not in again and "--uncertainty" not in again


def test_the_summary_gives_the_share_that_screening_rejected(save, town):
    town[5:15, 40:60] = 900 + np.random.default_rng(0).normal(0, 4, (10, 20))
    save(town + np.random.default_rng(1).normal(0, 0.2, town.shape), "cloudy.tif")
    assert re.search(
        r"Screening rejected \d+\.\d% of the cells", run(f"{EXTRACT} cloudy.tif a.tif --mask m.tif --preview p.png")
    )
    assert (read("m.tif")[5:15, 40:60] == 3).all()
    assert "Screening" not in run(f"{EXTRACT} cloudy.tif b.tif --no-screening")


def test_coarse_cells_get_a_notice_of_what_stays():
    with rasterio.open("dsm.tif", "r+") as file:
        file.transform = rasterio.Affine(30, 0, 500_000, 0, -30, 4_500_000)
    assert "not removed" in run(f"{EXTRACT} dsm.tif dtm.tif")


@pytest.mark.parametrize(
    "rounding",
    ["--co DISCARD_LSB=2", "--co COMPRESS=LERC --co MAX_Z_ERROR=2", "--cog --co compress=lerc --co max_z_error=2"],
)
def test_options_that_round_heights_leave_the_labels_exact(rounding, sample_data):
    run(f"{EXTRACT} {sample_data}/dsm.tif exact.tif --mask exact_mask.tif")
    run(f"{EXTRACT} {sample_data}/dsm.tif rounded.tif --mask mask.tif {rounding}")
    assert_array_equal(read("mask.tif"), read("exact_mask.tif"))
    assert 0 < abs(read("rounded.tif") - read("exact.tif")).max() < 2.01


def test_the_summary_gives_the_outputs_grid_if_that_is_another():
    assert "The output has 32 × 30 cells of 2 m." in run(f"{EXTRACT} dsm.tif coarse.tif --resolution 2")
    assert "The output has" not in run(f"{EXTRACT} dsm.tif dtm.tif")


def test_known_heights_without_a_unit_leave_the_surfaces_unit_stated(sample_data):
    said = run(f"{EXTRACT} {sample_data}/dsm.tif dtm.tif --ground-points {sample_data}/cloud.laz")
    assert "heights in metres." in said


def test_a_wrong_setting_fails_before_a_cloud_is_decoded(monkeypatch):
    monkeypatch.setattr(buckets, "decode", lambda *_: pytest.fail("decoded"))
    assert "radius" in run(f"{EXTRACT} cloud.xyz dtm.tif --radius inf", 2)
