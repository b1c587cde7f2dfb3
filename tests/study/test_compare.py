import csv
import re
from dataclasses import dataclass
from html.parser import HTMLParser

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx

import dtmgrid
from dtmgrid.cli import main
from dtmgrid.study.plan import distinct, plan_runs


@dataclass(frozen=True)
class Below:
    """Ground is whatever lies below a level."""

    level: float = 102
    name = "below"

    def halo(self, cell):
        return 0

    def run(self, scene):
        ground = scene.height < self.level
        return dtmgrid.Estimate(ground, np.where(ground, scene.height, np.nan), changes=(0.5, 0.0))


class Broken(Below):
    name = "broken"

    def run(self, scene):
        raise ZeroDivisionError("no luck")


def town(side):
    """A box of 4 by 4 cells, 5 m tall, on a plain."""
    heights = np.full((side, side), 100.0)
    heights[3:7, 3:7] = 105
    return heights


@pytest.fixture
def scenes(raster):
    for name, side in (("small", 10), ("large", 20)):
        raster(f"scenes/{name}_ref.tif", np.full((side, side), 100))
        path = raster(f"scenes/{name}.tif", town(side))
    return path.parent


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_a_sweep_of_an_own_engine(scenes, tmp_path):
    table = dtmgrid.compare(scenes, tmp_path / "out", engines=Below(), sweep={"level": [102, 110]})
    assert list(table["scene"]) == ["large", "large", "small", "small"]
    assert list(table["run"]) == ["below level=102", "below level=110"] * 2
    assert list(table["total_error"]) == approx([0, 4, 0, 16])
    assert list(table["rmse"]) == approx([0, 1, 0, 2], abs=1e-3)
    assert list(table["iterations"]) == [2] * 4 and list(table["setting_level"]) == [102, 110] * 2
    pooled = table.attrs["pooled"]["below level=110"]
    assert (pooled["total_error"], pooled["rmse"]) == approx((100 * 32 / 500, (25 * 32 / 500) ** 0.5))

    kept = dtmgrid.open_dsm(tmp_path / "out" / table["dtm"][3])
    assert np.array_equal(kept, town(10))
    page = Page(tmp_path / "out" / "report.html")
    assert {"10.00", "6.40", "As level varies"} <= set(page.text)  # the mean total error, and the pooled
    assert page.links and all(link.startswith(("data:", "#")) for link in page.links)
    assert not page.tags & {"script", "link"}


def test_a_cloud_is_its_own_reference(cloud, tmp_path):
    east, south = np.mgrid[0.5:20, 0.5:20].reshape(2, -1)
    z = town(20).ravel()
    classes = np.where((z > 100) | (east > 19), 1, 2)  # the last 20 points are objects that no filter could tell
    path = cloud("town.las", np.column_stack([east, south, z, classes]))
    row = dtmgrid.compare(path, engines=Below()).iloc[0]
    assert (row["type_i"], row["type_ii"], row["total_error"]) == approx((0, 100 * 20 / 36, 5))
    assert list(tmp_path.iterdir()) == [path]


def test_scores_are_those_of_the_classified_cloud(sample_data, tmp_path):
    points, classified = sample_data / "cloud.laz", tmp_path / "classified.laz"
    dtmgrid.classify_points(points, dtmgrid.extract(points, "mrf"), classified)
    row = dtmgrid.compare(points, engines="mrf").iloc[0]
    assert 0 < row["total_error"] == approx(dtmgrid.evaluate(classified, points).total_error)


def test_another_tool_and_a_folder_of_references(raster, tmp_path):
    scene, truth = raster("a.tif", town(10)), raster("truth/a.tif", np.full((10, 10), 100))
    theirs = raster("theirs/a.tif", np.full((5, 5), 100.25), cell=2)
    table = dtmgrid.compare(scene, engines=Below(), reference=truth.parent, others={"rival": theirs.parent})
    assert list(table["engine"]) == ["below", "rival"]
    assert (table["bias"][1], table["total_error"][1]) == approx((0.25, 0))
    with pytest.raises(dtmgrid.DtmgridError, match="no reference for b"):
        dtmgrid.compare(raster("b.tif", town(10)), engines=Below(), reference=truth.parent)


@pytest.mark.parametrize("argument", ["others", "sweep"])
def test_a_list_in_place_of_a_dict_is_refused(raster, argument):
    with pytest.raises(dtmgrid.DtmgridError, match=f"{argument} is a list; give a dict"):
        dtmgrid.compare(raster("a.tif", town(10)), **{argument: ["a.tif"]})


def test_without_a_reference(raster, tmp_path):
    dsm = dtmgrid.open_dsm(raster("a.tif", town(10)))
    table = dtmgrid.compare(dsm, tmp_path / "new" / "out", engines=[Below(102), Below(110)])
    assert table["rmse"].isna().all() and table["failure"].isna().all() and list(table["scene"]) == ["a", "a"]
    assert (table["apart_rms"][1], table["apart_mean"][1]) == approx((2, 0.8), abs=1e-3)
    assert "Terrain minus below level=102:" in Page(tmp_path / "new" / "out" / "report.html").text


def test_a_tool_gains_nothing_by_leaving_holes(raster, tmp_path):
    scene, truth = raster("a.tif", town(10)), raster("truth.tif", np.full((10, 10), 100))
    holes = raster("holes.tif", np.where(town(10) > 100, np.nan, 100.25))
    table = dtmgrid.compare(
        scene, tmp_path / "out", engines=[Below(110), Below()], reference=truth, others={"x": holes}
    )
    assert list(table["heights_scored"]) == list(table["labels_scored"]) == [84] * 3
    assert list(table["rmse"]) == approx([0, 0, 0.25], abs=1e-3) and list(table["coverage"]) == [100, 100, 84]
    assert any("x covers only 84%" in text for text in Page(tmp_path / "out" / "report.html").text)


def test_a_sweep_has_a_limit():
    with pytest.raises(dtmgrid.DtmgridError, match="10,000 runs, and the most is 1,000"):
        plan_runs(["mrf"], [], {"radius": range(10, 110), "delta0": range(1, 101)}, [])


def test_failures_spoil_only_their_own_rows(scenes, tmp_path):
    (scenes / "damaged.tif").write_bytes(b"II*\0")
    with pytest.warns(dtmgrid.DtmgridWarning, match="failed"):
        table = dtmgrid.compare(scenes, tmp_path / "out", engines=[Broken(), Below()])
    done = table[table["failure"].isna()]
    assert (list(done["scene"]), list(done["run"])) == (["large", "small"], ["below", "below"])
    assert table["failure"][2] == "ZeroDivisionError: no luck"
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written == {"report.html", "results.csv", *table["dtm"].dropna()} and len(written) == 4


def test_names_stay_text(raster, tmp_path):
    names = ["<script>$^_^$&amp;é", '=HYPERLINK("a,b")']
    paths = [raster(f"{name}.tif", town(10)) for name in names]
    reference = raster("<i>.tif", np.full((10, 10), 100))
    dtmgrid.compare(paths, tmp_path / "out", engines=Below(), reference=reference, others={"_<u>$^": reference})
    page = Page(tmp_path / "out" / "report.html")
    assert set(names) <= set(page.text) and not page.tags & {"script", "u"}
    with (tmp_path / "out" / "results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["scene"] for row in rows[::2]] == [names[0], "'" + names[1]]
    assert all(re.fullmatch(r"\w[\w=.]*", row["dtm"]) for row in rows[::2])


def test_namesakes_and_named_references(scenes, raster):
    twin = raster("more/small.tif", town(10))
    table = dtmgrid.compare([*sorted(scenes.iterdir()), twin], engines=Below())
    assert list(table["scene"]) == ["large", "scenes/small.tif", "more/small.tif"]
    assert distinct(["a", "a (2)", "A", "a"]) == ["a", "a (2)", "A (3)", "a (4)"]


def test_runs_multiply_only_where_a_setting_applies():
    runs = plan_runs(["mrf", Below()], ["default", "paper"], {"radius": [10.0, 20.0]}, ["below"]).runs
    sweeps = ["mrf radius=10", "mrf radius=20", "mrf paper radius=10", "mrf paper radius=20"]
    assert [run.name for run in runs] == [*sweeps, "below", "mrf", "below (2)"]
    assert runs[2].engine == dtmgrid.MRF(preset="paper", radius=10)


def test_an_interruption_leaves_the_old_study(scenes, tmp_path):
    class Interrupted(Below):
        def run(self, scene):
            if len(scene.height) < 20:
                raise KeyboardInterrupt
            return super().run(scene)

    dtmgrid.compare(scenes / "large.tif", tmp_path / "out", engines=Below())
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    with pytest.raises(dtmgrid.DtmgridError, match="overwrite"):
        dtmgrid.compare(scenes, tmp_path / "out", engines=Below())
    with pytest.raises(KeyboardInterrupt):
        dtmgrid.compare(scenes, tmp_path / "out", engines=Interrupted(110), overwrite=True)
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


def test_the_command(scenes, tmp_path):
    done = CliRunner().invoke(main, ["compare", str(scenes / "large.tif"), str(tmp_path / "out")])
    assert done.exit_code == 0, done.stderr
    assert [line.split()[:2] for line in done.stdout.splitlines()] == [["Mean", "Scenes"], ["crf", "1"], ["mrf", "1"]]
    assert "Scene 1 of 1: large" in done.stderr


def test_the_command_reports_a_study_that_failed(tmp_path):
    (tmp_path / "empty.laz").touch()
    done = CliRunner().invoke(main, ["compare", str(tmp_path / "empty.laz"), str(tmp_path / "out"), "--engine", "mrf"])
    assert done.exit_code == 1 and "1 of 1 results failed" in done.stderr
    assert any("is empty" in text for text in Page(tmp_path / "out" / "report.html").text)


@pytest.mark.parametrize(
    ("extra", "status"),
    [
        ("--sweep radius", 2),
        ("--sweep bias=1", 2),
        ("--sweep source=sonar", 2),
        ("--baseline crf", 2),
        ("--sweep radius=-1", 2),
        ("--crs x", 2),
        ("--other no.tif", 1),
    ],
)
def test_misuse_leaves_nothing(scenes, tmp_path, extra, status):
    done = CliRunner().invoke(main, ["compare", str(scenes), str(tmp_path / "out"), "--engine", "mrf", *extra.split()])
    assert (done.exit_code, len(done.stderr.splitlines())) == (status, 1)
    assert not (tmp_path / "out").exists()


def test_a_reference_among_the_scenes_is_not_one_of_them(raster):
    terrain = raster("mixed/terrain.tif", np.full((10, 10), 100))
    raster("mixed/dsm.tif", town(10))
    assert list(dtmgrid.compare(terrain.parent, reference=terrain, engines=Below())["scene"]) == ["dsm"]


@pytest.mark.parametrize(
    ("levels", "baseline", "runs", "against"),
    [
        ([110, 102], None, ["below level=110", "below level=102"], "below level=102"),
        ([110, 101], None, ["below level=110", "below level=101", "below"], "below"),
        ([110, 101], "below level=101", ["below level=110", "below level=101"], "below level=101"),
    ],
)
def test_differences_are_against_the_unswept_engine_unless_another_is_named(scenes, levels, baseline, runs, against):
    table = dtmgrid.compare(scenes, engines=Below(), sweep={"level": levels}, baseline=baseline)
    assert list(table["run"].unique()) == runs and table.attrs["baseline"] == against
    row = next(row for row in table.attrs["differences"] if row["measure"] == "rmse")
    assert (row["run"], row["against"], row["difference"]) == ("below level=110", against, approx(1.5, abs=1e-3))


def test_options_of_extract_are_swept_and_found_for_each_scene(scenes, raster):
    for name, side in (("small", 10), ("large", 20)):
        masks = raster(f"masks/{name}_objects.tif", town(side)).parent
    sweep = {"object_mask": [None, f"{masks}@105"], "screening": [False]}
    table = dtmgrid.compare(
        scenes, engines="mrf", sweep=sweep, options={"delta0": 20}, baseline="mrf object_mask=none screening=off"
    )
    assert list(table["rmse"]) == approx([1, 0, 2, 0], abs=0.05)
    assert table["run"][1] == "mrf object_mask=masks@105 screening=off"


def test_a_sweep_of_the_resolution_and_of_the_rounds(sample_data):
    sweep = {"resolution": [2.0, 4.0], "rounds": [1]}
    table = dtmgrid.compare(sample_data / "cloud.laz", engines="crf", sweep=sweep, options={"percentile": 0})
    assert list(table["run"]) == ["crf rounds=1 resolution=2", "crf rounds=1 resolution=4", "crf"]
    assert table["rmse"][0] < table["rmse"][1] and list(table["setting_rounds"][:2]) == [1, 1]


def test_another_tools_cloud_is_scored_on_its_labels_and_on_the_terrain_of_its_ground(cloud):
    east, south = np.mgrid[0.5:20, 0.5:20].reshape(2, -1)
    z = town(20).ravel()
    truth = cloud("town.las", np.column_stack([east, south, z, np.where(z > 100, 1, 2)]))
    theirs = cloud("theirs.las", np.column_stack([east, south, z, np.where((z > 100) | (east > 18), 1, 2)]))
    row = dtmgrid.compare(truth, engines=Below(), others={"rival": theirs}).iloc[1]
    assert (row["total_error"], row["rmse"]) == approx((10, 0), abs=1e-3)


def test_known_heights_are_a_reference_and_errors_split_by_class(scenes, raster, tmp_path):
    marks = np.array([[500_005, 3_999_995, 100], [500_009, 3_999_999, 99]], float)
    classes = raster("classes.tif", [[1, 2], [1, 1]], cell=7)
    table = dtmgrid.compare(scenes, tmp_path / "out", engines=Below(110), reference=marks, by=classes)
    assert [(row["class"], row["rmse"]) for row in table.attrs["by"]] == [("1", approx(5)), ("2", approx(1))]
    assert len((tmp_path / "out" / "results_by_class.csv").read_text().splitlines()) == 5
