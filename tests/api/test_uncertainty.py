from dataclasses import dataclass

import numpy as np
import pytest
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS

import dtmgrid
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.stages.bound import shared_rule as uncertainty


@dataclass(frozen=True)
class Threshold:
    """Ground is what lies below 55 m. Its bound, if any, is `bound` on the ground and `covered` elsewhere."""

    bound: float | None = None
    covered: float = np.nan
    name = "threshold"

    def halo(self, cell):
        return 0

    def run(self, scene):
        ground = scene.height < 55
        bound = None if self.bound is None else np.where(ground, self.bound, self.covered)
        return dtmgrid.Estimate(ground, np.where(ground, scene.height, np.nan), uncertainty=bound)


def town(across=1.0, down=None, shape=(160, 200), unit="m"):
    """A hall on flat ground, with a void and a collar without data."""
    height = np.full(shape, 50, np.float32)
    height[40:100, 60:140], height[120:130, 20:30], height[:, -20:] = 60, np.nan, np.nan
    transform = Affine(across, 0, 500_000, 0, -(down or across), 4_500_000)
    return on_grid(height / np.float32(0.3048 if unit == "ft" else 1), transform, CRS(32631), units=unit)


@pytest.mark.parametrize("cell", [(1, 1), (0.25, 0.25), (0.3, 0.5), (2, 6), (30, 30)])
def test_every_cell_with_a_terrain_has_a_bound_that_grows_under_objects(cell):
    result = dtmgrid.extract(town(*cell), Threshold()).compute()
    assert_array_equal(result.uncertainty > 0, result.dtm.notnull())
    assert result.dtm.isnull().any()
    assert result.uncertainty[70, 100] > result.uncertainty[10, 10]


def test_an_engines_own_bound_stands_and_the_rule_fills_its_gaps():
    own, shared = (dtmgrid.extract(town(), engine).compute() for engine in (Threshold(0.125), Threshold()))
    assert_array_equal(own.uncertainty, shared.uncertainty.where(~own.ground, 0.125))


def test_the_bound_is_in_the_inputs_unit():
    bound = dtmgrid.extract(town(unit="ft"), Threshold(0.3048, 0.3048)).uncertainty
    assert bound.attrs["units"] == "ft"
    assert_allclose(bound[:, :170], 1, rtol=1e-6)


@pytest.mark.parametrize("cell", [1, 0.5])
def test_the_bound_has_no_seams(cell):
    dsm = town(cell, shape=(160, 1300))
    dsm[40:100, 1000:1060] = 60
    whole = dtmgrid.extract(dsm[:, 768:], Threshold()).uncertainty
    cut = dtmgrid.extract(dsm, Threshold(), chunk_size=64).uncertainty
    assert_allclose(cut[:, 1000:1060], whole[:, 232:292], atol=0.01)


def test_the_rule_runs_only_when_the_bound_is_used(monkeypatch):
    monkeypatch.setattr(uncertainty, "error_bound", lambda *_: 1 / 0)
    result = dtmgrid.extract(town(), Threshold())
    assert_allclose(result.dtm[70, 100], 50, atol=0.01)
    with pytest.raises(ZeroDivisionError):
        result.uncertainty.compute()


def test_the_doubtful_share_is_exact_on_a_small_grid_and_sampled_on_a_large_one():
    engine = Threshold(0.1, 3)
    assert_allclose(dtmgrid.extract(town(), engine).doubtful, (60 * 80 + 100) / (160 * 180), rtol=1e-5)
    large = town(shape=(1100, 1100))
    large[:, ::2] += 10
    assert_allclose(dtmgrid.extract(large, engine).doubtful, 0.5, atol=0.03)


@pytest.mark.parametrize("bound", [-1, np.inf])
def test_a_senseless_bound_is_refused(bound):
    with pytest.raises(dtmgrid.DtmgridError, match="negative or infinite"):
        dtmgrid.extract(town(), Threshold(bound)).dtm.compute()


@pytest.mark.parametrize("step", [1, -1])
def test_the_doubtful_share_is_of_the_area_asked_for(step):
    hall, field = (500_060, 4_499_900, 500_140, 4_499_960), (500_000, 4_499_970, 500_050, 4_500_000)
    dsm = town()[::step, ::step]
    assert [dtmgrid.extract(dsm, Threshold(0.1, 3), bounds=area).doubtful for area in (hall, field)] == [1, 0]


@pytest.mark.parametrize("name", ["us_oso_landslide_2m", "nz_hills_5m", "us_pozo_gullies_4m"])
@pytest.mark.filterwarnings("ignore::dtmgrid.DtmgridWarning")
def test_the_bound_holds_most_errors_in_holes_cut_from_real_terrain(shared, name):
    dsm = dtmgrid.open_dsm(shared / "bare" / f"{name}.tif")[:480, :480].compute()
    row, col = np.indices(dsm.shape)
    for width in (16, 40, 100):
        holes = ((row + width) % (3 * width) >= 2 * width) & ((col + width) % (3 * width) >= 2 * width)
        result = dtmgrid.extract(dsm.where(~holes), "mrf", source="lidar").compute()
        held = (abs(result.dtm - dsm) <= result.uncertainty).to_numpy()[holes & (result.mask == 3) & dsm.notnull()]
        assert held.mean() > 0.8


@pytest.mark.parametrize("share", [0.25, 0.05])
def test_the_bound_stays_narrow_between_scattered_measurements(share):
    row, col = np.indices((400, 400))
    land = 40 + 7 * np.sin(row / 80) * np.cos(col / 100)
    measured = (np.random.default_rng(0).random(land.shape) < share) | (np.minimum(row % 399, col % 399) == 0)
    dsm = on_grid(np.float32(np.where(measured, land, np.nan)), Affine(1, 0, 5e5, 0, -1, 5e6), CRS(32631), units="m")
    assert np.quantile(dtmgrid.extract(dsm, Threshold(0.1, 0.1), screening=False).uncertainty, 0.9) < 0.4


def test_the_bound_in_a_void_grows_with_its_width_and_the_relief():
    row, col = np.indices((400, 400))

    def at_centre(width, relief):
        height = np.where(
            np.hypot(row - 200, col - 200) < width / 2, np.nan, relief * np.sin(row / 30) * np.cos(col / 40)
        )
        dsm = on_grid(np.float32(height), Affine(2, 0, 5e5, 0, -2, 5e6), CRS(32631), units="m")
        return float(dtmgrid.extract(dsm, Threshold(0.1, 0.1)).uncertainty[200, 200])

    assert at_centre(200, 0) < 0.11 < at_centre(40, 10) < at_centre(200, 10) < at_centre(200, 30)
