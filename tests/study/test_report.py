import base64
import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pandas as pd
import pytest

import dtmgrid
from dtmgrid.study.report import markup
from dtmgrid.study.summary import verdict

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
MEASURING = """<script>
addEventListener("load", () => {
  const first = selector => document.querySelector(selector).getBoundingClientRect();
  const found = {chart: first(".chart").top, table: first("table").top};
  found.open = document.querySelectorAll("[open]").length;
  document.querySelectorAll("details").forEach(fold => fold.open = true);
  found.spill = document.documentElement.scrollWidth - innerWidth;
  found.cut = [...document.querySelectorAll(".wide")].filter(one => one.scrollWidth > one.clientWidth + 1).length;
  found.broken = [...document.images].filter(one => !one.naturalWidth).length;
  found.map = first(".map img").width;
  document.querySelector(".map").click();
  found.large = first(".map img").width;
  document.querySelector(".map figure").click();
  found.closed = first(".map img").width;
  document.title = JSON.stringify(found);
});
</script>"""


def measured(report, script, width):
    """What the script puts in the page's title."""
    (page := report.with_name("measured.html")).write_text(report.read_text("utf-8") + script, "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += f" --disable-component-update --dump-dom --window-size={width},900"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, *flags.split(), f"--user-data-dir={report.with_name('profile')}", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    return json.loads(unescape(re.search("<title>(.*?)</title>", dom)[1]))


@pytest.fixture
def report(raster, tmp_path):
    for side in (20, 24, 28):
        heights = 100 + 0.1 * np.indices((side, side))[1]
        raster(f"scenes/{side}_ref.tif", heights)
        heights[4:12, 4:12] += side / 8
        raster(f"scenes/{side}.tif", heights)
    dtmgrid.compare(tmp_path / "scenes", tmp_path / "out", engines="mrf", sweep={"delta0": [1, 9]}, by="slope")
    return tmp_path / "out" / "report.html"


def test_charts_and_the_summary_can_be_saved(report):
    page = report.read_text(encoding="utf-8")
    links = re.findall(r'base64,([^"]+)" download="([^"]+)"', page)
    saved = {name: base64.b64decode(data).decode() for data, name in links}
    assert sum(name.endswith(".svg") for _, name in links) == page.count('class="chart"')
    assert "Type II: objects kept" in saved["type-i-against-type-ii-errors.svg"]
    assert "| mrf delta0=9 |" in saved["summary.md"] and "baseline" in saved["summary.tex"]


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
@pytest.mark.parametrize("width", [1300, 520])
def test_the_layout_in_a_browser(report, width):
    found = measured(report, MEASURING, width)
    assert found["chart"] < min(700, found["table"])
    assert found["open"] == found["broken"] == 0 and found["spill"] <= 0
    assert found["cut"] == 0 or width < 1300
    assert 300 < found["map"] == found["closed"] < found["large"]


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_accuracy_report_in_a_browser(raster, tmp_path):
    marks = pd.DataFrame({"name": ["<img src=x>" + "long" * 60, "b"], "x": 500_005, "y": 3_999_995, "z": [99, 100]})
    dtmgrid.evaluate(raster("dtm.tif", np.full((20, 30), 100)), marks, report=tmp_path / "r.html", max_rmse=1)
    script = """<script>addEventListener("load", () => document.title = JSON.stringify([
        document.querySelector(".verdict b").innerText, document.documentElement.scrollWidth <= innerWidth,
        [...document.images].map(image => image.naturalWidth > 0)]))</script>"""
    assert measured(tmp_path / "r.html", script, 520) == ["Passed", True, [True]]


def test_the_verdict_says_which_run_is_best_by_how_much_and_how_surely():
    table = pd.DataFrame({"scene": [*"abcd"] * 2, "run": ["old"] * 4 + ["new"] * 4, "rmse": [2, 3, 4, 5, 1, 2, 3, 4.0]})
    assert verdict(table, "rmse") == (
        "new has the lowest RMSE, 2.500 m, which is 1.000 m less than old. That is unlikely to be chance: "
        "the 95% interval is 1.000 to 1.000 m, and it is ahead on 4 of 4 scenes."
    )
    assert "may be chance" in verdict(table.assign(rmse=[2, 3, 4, 5, 3, 1, 5, 4.0]), "rmse")


def test_the_verdict_passes_over_runs_that_equal_the_best():
    runs = ["old"] * 2 + ["new"] * 2 + ["twin"] * 2
    table = pd.DataFrame({"scene": [*"ab"] * 3, "run": runs, "rmse": [2, 3, 1, 2, 1, 2.0]})
    lead = "new (the same as twin) has the lowest RMSE, 1.500 m, which is 1.000 m less than old."
    assert verdict(table, "rmse").startswith(lead)
    assert verdict(table[2:], "rmse") == "new (the same as twin) has a mean RMSE of 1.500 m."


def test_names_are_escaped_in_the_exports():
    rows = [["Run", "Error, %"], ["a_b|c & $d", "1"]]
    assert r"a\_b\textbar{}c \& \$d & 1 \\" in markup.latex(rows).splitlines()
    assert r"| a\_b\|c & \$d | 1 |" in markup.markdown(rows).splitlines()
