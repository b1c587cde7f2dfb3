import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dtmgrid
from dtmgrid.cli import main
from dtmgrid.study.scores import MEASURES
from dtmgrid.study.summary import differences, in_words, interval


@pytest.fixture
def files(raster):
    """A quarter of the cells lie under a roof, and are 2 m off. The others are 0.125 m off."""
    roof = np.zeros((20, 20), bool)
    roof[:10, :10] = True
    grids = {"dtm": np.where(roof, 52, 50.125), "truth": 50 + 0 * roof, "dsm": 50 + 8 * roof, "bound": 0.5 + 0 * roof}
    return {name: raster(f"{name}.tif", values) for name, values in grids.items()}


def test_errors_are_split_by_cover_and_counted_within_the_bound(files):
    line = "evaluate {dtm} {truth} --dsm {dsm} --uncertainty {bound}".format(**files).split()
    scores = json.loads(CliRunner().invoke(main, [*line, "--json"]).stdout)
    assert [scores[name] for name in ("rmse_open", "rmse_covered", "within_bound")] == pytest.approx([0.125, 2, 75])
    assert "Within bound         75.0 %" in CliRunner().invoke(main, line).stdout
    plain = dtmgrid.evaluate(files["dtm"], files["truth"])
    assert plain.rmse_open is plain.within_bound is None


def test_a_bound_is_read_in_its_own_unit(files, raster):
    feet = raster("feet.tif", np.full((20, 20), 3), unit="ft")
    assert dtmgrid.evaluate(files["dtm"], files["truth"], uncertainty=feet).within_bound == 75


def test_a_bound_of_another_place_or_for_a_cloud_is_refused(files, raster, cloud):
    with pytest.raises(dtmgrid.DtmgridError, match="covers none"):
        dtmgrid.evaluate(files["dtm"], files["truth"], uncertainty=raster("far.tif", np.ones((9, 9)), shift=(500, 0)))
    with pytest.raises(dtmgrid.DtmgridError, match="only to a DTM"):
        dtmgrid.evaluate(cloud("c.las", [(1, 1, 50, 2)]), files["truth"], uncertainty=files["bound"])


def test_pairing_finds_a_small_steady_gain_among_scenes_that_differ_widely():
    base = np.array([0.2, 9, 1.5, 4, 0.6, 12])
    runs = {"a": base, "steady": base - [0.1, 0.12, 0.09, 0.11, 0.1, 0.08], "lucky": base - [0, 3, -0.2, -0.1, 0, -0.2]}
    rows = [{"scene": scene, "run": run, "rmse": runs[run][scene]} for run in runs for scene in range(6)]
    table = pd.DataFrame(rows, columns=["scene", "run", *MEASURES])
    steady, lucky, _ = found = differences(table, "a")
    assert steady["difference"] == pytest.approx(-0.1)
    assert [in_words(row)[-1] for row in (steady, lucky)] == ["steady is better", "may be chance"]
    assert differences(table, "a") == found


@pytest.mark.parametrize("scenes", [3, 10])
def test_the_interval_holds_the_true_mean_95_times_in_100(scenes):
    intervals = np.array([interval(values) for values in np.random.default_rng(0).normal(size=(200, scenes))])
    assert 0.91 <= np.mean((intervals[:, 0] <= 0) & (intervals[:, 1] >= 0)) <= 0.99


def test_compare_reports_bounds_and_differences(raster, tmp_path):
    surface = np.full((40, 40), 50.0)
    surface[10:20, 10:20] = 58
    for name, error in (("a", 1.0), ("b", 1.02), ("c", 1.04)):
        raster(f"scenes/{name}.tif", surface)
        raster(f"scenes/{name}_ref.tif", np.full((40, 40), 50))
        raster(f"other/{name}.tif", np.full((40, 40), 50 + error))
    line = f"compare {tmp_path}/scenes {tmp_path}/out --engine mrf --other {tmp_path}/other"
    printed = CliRunner().invoke(main, line.split()).stdout
    table = pd.read_csv(tmp_path / "out" / "results.csv").groupby("run")
    assert table["within_bound"].mean().to_dict() == pytest.approx({"mrf": 100, "other": np.nan}, nan_ok=True)
    assert table["rmse_covered"].mean()["other"] == pytest.approx(1.02, abs=1e-4)
    for text in (printed, (tmp_path / "out" / "report.html").read_text(encoding="utf-8")):
        assert "+1.020 (+0.9" in text
        assert "mrf is better" in text
