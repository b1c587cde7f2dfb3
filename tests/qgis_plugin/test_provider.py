"""The plugin's zip, in a real QGIS without a screen."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import laspy
import numpy as np
import pytest
import rasterio
from affine import Affine
from numpy.testing import assert_allclose
from pyproj import CRS

import dtmgrid
from dtmgrid.io.grids.georeference import on_grid

PYTHON = os.environ.get("QGIS_PYTHON", "/usr/bin/python3")
MRF = 1


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if not shutil.which(PYTHON) or subprocess.run([PYTHON, "-c", "import qgis.core"], capture_output=True).returncode:
        pytest.skip("needs QGIS's Python: install python3-qgis, or set QGIS_PYTHON")
    return tmp_path_factory.mktemp("Höhen daten")


@pytest.fixture(scope="module")
def outcomes(folder, pytestconfig):
    root = pytestconfig.rootpath
    subprocess.run([sys.executable, root / "qgis_plugin" / "build.py", folder / "plugin.zip"], check=True)
    shutil.unpack_archive(folder / "plugin.zip", folder / "plugins")
    command = folder / "dtmgrid"
    command.write_text(f'#!/bin/sh\nPYTHONPATH="{root}" exec "{sys.executable}" -m dtmgrid "$@"\n')
    command.chmod(0o755)

    surface = np.full((60, 64), 50, np.float32)
    surface[20:30, 20:32] = surface[40:50, 40:50] = 58
    dtmgrid.write(on_grid(surface, Affine(1, 0, 500_000, 0, -1, 4_500_000), CRS(32631)), folder / "dsm.tif")
    holed = np.where(np.hypot(*np.indices(surface.shape) - 30) < 20, 20, surface).astype(np.float32)
    dtmgrid.write(on_grid(holed, Affine(1, 0, 500_000, 0, -1, 4_500_000), CRS(32631)), folder / "holed.tif")
    with rasterio.open(folder / "holed.tif") as file:
        profile = {key: file.profile[key] for key in ("width", "height", "count", "crs", "transform")}
    with rasterio.open(folder / "scaled.tif", "w", dtype="int16", **profile) as file:
        file.scales, file.offsets = [0.5], [10]
        file.write(2 * (np.where(holed == 20, 49, holed).astype(np.int16) - 10), 1)
    row, col = np.indices(surface.shape).reshape(2, -1)
    np.savetxt(folder / "cloud.xyz", np.c_[500_000.5 + col, 4_499_999.5 - row, surface[row, col]], "%.2f")
    ring = [[500_040 + east, 4_499_950 + north] for east, north in ((0, 0), (10, 0), (10, 10), (0, 10), (0, 0))]
    (folder / "mound.csv").write_text(f"id;wkt\n1;POLYGON(({', '.join(f'{x} {y}' for x, y in ring)}))\n")
    mound = f"delimitedtext://{(folder / 'mound.csv').as_uri()}?delimiter=;&wktField=wkt&crs=EPSG:32631"

    def job(output, algorithm="fromraster", command=command, cancel=False, **parameters):
        parameters = {"INPUT": folder / "dsm.tif", "ENGINE": MRF, "OUTPUT": folder / output, **parameters}
        return {"algorithm": f"dtmgrid:{algorithm}", "parameters": parameters, "command": command, "cancel": cancel}

    area = "500010,500060,4499945,4499990 [EPSG:32631]"
    jobs = {
        "raster": job("dtm.tif", UNCERTAINTY=folder / "bound.tif", GROUND_MASK=mound, BOUNDS=area),
        "cloud": job("low.tif", "fromcloud", INPUT=folder / "cloud.xyz", CLASSIFIED=folder / "c.laz", RESOLUTION=2),
        "edit": job("edited.tif", "edit", EDITS=mound, ACTION=1),
        "scaled": job("scaled_dtm.tif", INPUT=folder / "scaled.tif") | {"nodata": [(49, 49)]},
        "value": job("value.tif", INPUT=folder / "holed.tif") | {"nodata": [(20, 20)]},
        "range": job("range.tif", INPUT=folder / "holed.tif") | {"nodata": [(0, 30)]},
        "options": job("options.tif", INPUT=f"{folder / 'dsm.tif'}|option:NUM_THREADS=1", SUSPECTS=folder / "s.gpkg"),
        "refused": job("refused.tif", EXTRA="--bias 1"),
        "cancelled": job("cancelled.tif", cancel=True),
        "missing": job("missing.tif", command=""),
    }
    settings = {"QT_QPA_PLATFORM": "offscreen", "PATH": str(folder / "plugins")}
    settings |= {name: str(folder) for name in ("HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME")}
    done = subprocess.run(
        [PYTHON, "-B", Path(__file__).with_name("session.py"), folder / "plugins"],
        input=json.dumps(jobs, default=str),
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_a_rasters_results_are_loaded(outcomes, folder):
    outcome = outcomes["raster"]
    assert outcome["layers"] == {str(folder / "dtm.tif"): True, str(folder / "bound.tif"): True}, outcome
    assert "seen" in outcome["log"]
    assert len(set(outcome["progress"])) > 5
    assert outcome["progress"][-1] == 100


def test_the_area_and_a_layer_that_only_qgis_can_read_reach_the_command(outcomes, folder):
    dtm = dtmgrid.open_dsm(folder / "dtm.tif")
    assert dtm.shape == (45, 50)
    assert_allclose([dtm[15, 15], dtm[35, 35]], [50, 58], atol=0.5)


def test_a_cloud_is_classified_and_its_warning_shown(outcomes, folder):
    assert "has no CRS" in outcomes["cloud"]["log"]
    assert dtmgrid.open_dsm(folder / "low.tif", crs=32631).shape == (30, 32)
    points = laspy.read(folder / "c.laz")
    assert ((points.classification == 2) == (points.z < 51)).all()


@pytest.mark.parametrize("name", ["value", "range", "options"])
def test_a_layers_own_nodata_and_options_are_honoured(outcomes, folder, name):
    assert not outcomes[name]["error"]
    assert_allclose(dtmgrid.open_dsm(folder / f"{name}.tif"), 50, atol=0.1)


def test_a_layers_nodata_is_a_value_after_scale_and_offset(outcomes, folder):
    assert_allclose(dtmgrid.open_dsm(folder / "scaled_dtm.tif"), 50, atol=0.1)


def test_suspects_are_styled_and_offer_the_actions(outcomes):
    ((renderer, labelled, choices),) = outcomes["options"]["styles"]
    assert (renderer, labelled) == ("categorizedSymbol", True) and {"remove": "remove"} in choices["map"]


def test_edit_removes_only_the_roof_that_is_outlined(outcomes, folder):
    assert outcomes["edit"]["layers"] == {str(folder / "edited.tif"): True}, outcomes["edit"]
    edited = dtmgrid.open_dsm(folder / "edited.tif")
    assert_allclose([edited[25, 25], edited[45, 45]], [58, 50], atol=0.01)


def test_a_refusal_gives_its_cause(outcomes):
    assert "--bias applies only with --engine crf" in outcomes["refused"]["error"]


def test_cancelling_leaves_nothing(outcomes, folder):
    assert outcomes["cancelled"]["layers"] == {}
    assert outcomes["cancelled"]["progress"]
    assert not list(folder.glob("*cancelled*"))


def test_a_missing_command_says_how_to_install_it(outcomes):
    assert "pipx install" in outcomes["missing"]["error"]
