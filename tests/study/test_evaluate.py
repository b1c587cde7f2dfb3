import json

import numpy as np
import pytest
import rioxarray
from affine import Affine
from click.testing import CliRunner
from pytest import approx
from rasterio.enums import Resampling
from scipy.spatial import KDTree

import dtmgrid
from dtmgrid.cli import main
from dtmgrid.kernels.distance import distance_to_surface
from dtmgrid.study import scores as scoring

# Six ground points and four objects.
TRUTH = [(n + 0.5, 0.5, 100 if n < 6 else 105, 2 if n < 6 else 6) for n in range(10)]
# Ground 0 and 1 removed, and object 9 kept.
SAID = [(*point[:3], 2 if n in (2, 3, 4, 5, 9) else 1) for n, point in enumerate(TRUTH)]


def assert_the_worked_labels(scores):
    assert (scores.type_i, scores.type_ii, scores.total_error) == approx((100 * 2 / 6, 25, 30))
    # They agree on 0.7, and would by chance on 0.6 × 0.5 + 0.4 × 0.5.
    assert scores.kappa == approx((0.7 - 0.5) / (1 - 0.5))


def ramp(rows, cols, cell=1.0, east=0.0, slope=0.75):
    return np.tile(100 + slope * (east + (np.arange(cols) + 0.5) * cell), (rows, 1))


def test_height_measures(raster):
    errors = np.array([[-2, 0, 1, 1, 5]])
    scores = dtmgrid.evaluate(raster("a.tif", 100 + errors), raster("b.tif", np.full((1, 5), 100)))
    assert (scores.bias, scores.mae, scores.rmse) == approx((1, 9 / 5, (31 / 5) ** 0.5))
    assert (scores.median, scores.std, scores.lowest, scores.highest) == approx((1, errors.std(ddof=1), -2, 5))
    assert scores.nmad == approx(1.4826)  # from the median of 1: 3, 1, 0, 0, 4
    assert scores.p95 == approx(2 + 0.8 * 3)  # 3.8 steps along 0, 1, 1, 2, 5
    assert (scores.total_error, scores.heights_scored, scores.heights_unscored) == (None, 5, 0)


def test_label_measures(cloud):
    scores = dtmgrid.evaluate(cloud("a.las", SAID), cloud("b.las", TRUTH))
    assert_the_worked_labels(scores)
    assert (scores.labels_scored, scores.rmse) == (10, None)


def test_points_are_matched_by_position(cloud):
    scores = dtmgrid.evaluate(cloud("a.las", SAID[::-1]), cloud("b.las", [*TRUTH, (50, 50, 100, 2)]))
    assert_the_worked_labels(scores)
    assert scores.labels_unscored == 1


def test_a_result_of_ground_alone(cloud):
    with pytest.warns(dtmgrid.DtmgridWarning, match="only ground"):
        scores = dtmgrid.evaluate(cloud("a.las", [p for p in SAID if p[3] == 2]), cloud("b.las", TRUTH))
    assert_the_worked_labels(scores)


def test_isprs_labels_are_zero_for_ground(cloud, tmp_path):
    lines = [f"{500_000 + x}\t{4_000_000 - y}\t{z}\t{int(kind != 2)}" for x, y, z, kind in TRUTH]
    (tmp_path / "b.txt").write_text("\n".join(lines))
    with pytest.warns(dtmgrid.DtmgridWarning, match="only one.*give b.txt its own"):
        assert_the_worked_labels(dtmgrid.evaluate(cloud("a.las", SAID), tmp_path / "b.txt"))


def test_water_and_noise_are_not_scored(cloud):
    extra = [(1, 3, 100, 9), (2, 3, 50, 7), (3, 3, 300, 18)]
    scores = dtmgrid.evaluate(cloud("a.las", SAID + extra), cloud("b.las", TRUTH + extra))
    assert_the_worked_labels(scores)
    assert scores.labels_unscored == 3


def test_a_missing_class_gives_none(cloud):
    scores = dtmgrid.evaluate(cloud("a.las", TRUTH[:6]), cloud("b.las", TRUTH[:6]))
    assert (scores.type_i, scores.type_ii, scores.total_error, scores.kappa) == (0, None, 0, None)


def test_a_dtm_against_a_cloud(raster, cloud):
    points = [(1, 1, 100.2, 2), (2, 1, 99.6, 2), (3, 1, 100.8, 2), (1, 2, 100.3, 3), (2, 2, 108, 6), (9, 9, 100, 2)]
    dtm, reference = raster("a.tif", np.full((4, 4), 100)), cloud("b.las", points)
    scores = dtmgrid.evaluate(dtm, reference)
    assert (scores.type_i, scores.type_ii, scores.total_error) == approx((100 / 3, 50, 40))
    assert (scores.bias, scores.mae, scores.mean_distance) == approx((-0.2, 1.4 / 3, 1.4 / 3), abs=1e-4)
    assert (scores.labels_scored, scores.labels_unscored, scores.heights_scored, scores.heights_unscored) == (
        5,
        1,
        3,
        1,
    )
    assert dtmgrid.evaluate(dtm, reference, tolerance=1).type_i == 0

    # The other way round, the DTM is the truth: three points are ground, and the cloud misses one and adds one.
    scores = dtmgrid.evaluate(reference, dtm)
    assert (scores.type_i, scores.type_ii, scores.bias) == approx((100 / 3, 50, 0.2))


def test_the_tolerance_grows_with_the_slope(raster, cloud):
    terrain = 100 + 0.75 * 4  # and 0.5 + 1.25 × 0.75 = 1.4375 is allowed
    reference = cloud("b.las", [(4, 2, terrain + 1.43, 2), (4, 3, terrain + 1.45, 1)])
    assert dtmgrid.evaluate(raster("a.tif", ramp(8, 8)), reference).total_error == 0


def test_a_dsm_gives_two_dtms_labels(raster):
    dsm = np.full((10, 10), 100.0)
    dsm[:, 5:] = 110
    flat, kept = np.full((10, 10), 100.0), np.full((10, 10), 110.0)
    with pytest.warns(dtmgrid.DtmgridWarning, match="vertical datums"):
        scores = dtmgrid.evaluate(raster("a.tif", kept), raster("b.tif", flat), dsm=raster("dsm.tif", dsm))
    assert (scores.type_i, scores.type_ii, scores.kappa) == approx((100, 100, -1))


def test_distance_is_perpendicular(raster):
    """On a 3-4-5 slope, a metre up is 0.8 m away."""
    scores = dtmgrid.evaluate(raster("a.tif", ramp(9, 30) + 1), raster("b.tif", ramp(5, 10, east=10), shift=(10, 2)))
    assert (scores.mae, scores.mean_distance) == approx((1, 0.8), abs=1e-4)


def test_distance_is_weighted_by_surface_area(raster):
    """Two level cells 1 m off, and two on a 3-4-5 slope, which have 1.25 times the area, 3 and 3.75 m off."""
    reference = [[101, 101, np.nan, 103, 103.75]]
    scores = dtmgrid.evaluate(raster("a.tif", np.full((1, 5), 100)), raster("b.tif", reference))
    assert scores.mean_distance == approx((1 + 1 + 1.25 * (3 + 3.75)) / 4.5)


def test_a_sample_of_the_distances_stands_for_all(raster, monkeypatch):
    rng = np.random.default_rng(0)
    pair = raster("a.tif", ramp(90, 90) + rng.standard_t(2, (90, 90))), raster("b.tif", ramp(90, 90))
    exact = dtmgrid.evaluate(*pair).mean_distance
    monkeypatch.setattr("dtmgrid.study.terrains._MOST_SEARCHES", 2000)
    assert exact != dtmgrid.evaluate(*pair).mean_distance == approx(exact, rel=0.03)


def test_the_errors_of_two_rasters_lie_on_the_references_grid(raster, tmp_path):
    errors = np.random.default_rng(0).normal(0, 1, (3, 1100)).round(2)
    errors[1, 5] = np.nan
    pair = raster("a.tif", 100 + errors), raster("b.tif", np.full((2, 1100), 100), shift=(1, 1))
    dtmgrid.evaluate(*pair, errors=tmp_path / "e.tif", report=tmp_path / "r.html")
    with rioxarray.open_rasterio(tmp_path / "e.tif") as written:
        assert written.rio.bounds()[0] == 500_001 and np.isnan(written[0, :, -1]).all()
        np.testing.assert_allclose(written[0, :, :-1], errors[1:, 1:], atol=1e-4)
    assert f"{np.nanmax(abs(errors[1:, 1:])):.3f}" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_distance_agrees_with_a_dense_sampling():
    rng = np.random.default_rng(0)
    heights, cell = rng.normal(0, 1, (20, 19)).astype(np.float32), (1.0, 0.5)
    heights[5:12, 9:] += 8
    row, col = (along.ravel() for along in np.mgrid[0 : 18.999 : 1 / 40, 0 : 17.999 : 1 / 40])
    (i, down), (j, across) = ((along.astype(int), along % 1) for along in (row, col))
    corner = np.where(across > down, heights[i, j + 1], heights[i + 1, j])
    z = heights[i, j] * (1 - np.maximum(down, across)) + corner * abs(down - across)
    z += heights[i + 1, j + 1] * np.minimum(down, across)
    points = rng.uniform((1, 1, -12), (18, 8, 20), (300, 3))
    sampled = KDTree(np.column_stack([row * cell[0], col * cell[1], z])).query(points)[0]
    exact = distance_to_surface(heights, cell, points.T, np.full(300, 100))
    assert (exact <= sampled + 1e-4).all() and (exact > sampled - 0.12).all()
    assert np.median(sampled - exact) < 0.005


@pytest.mark.parametrize("variant", ["coarser", "feet", "south-up", "rotated", "degrees"])
def test_grids_and_units_are_aligned(raster, variant):
    reference, heights = raster("b.tif", ramp(10, 10, east=10), shift=(10, 10)), ramp(30, 30) + 0.5
    result = {
        "coarser": lambda: raster("a.tif", ramp(12, 12, cell=2.5) + 0.5, cell=2.5),
        "feet": lambda: raster("a.tif", heights / 0.3048, unit="ft"),
        "south-up": lambda: raster("a.tif", heights, transform=Affine(1, 0, 500_000, 0, 1, 3_999_970)),
        "rotated": lambda: raster("a.tif", heights.T, transform=Affine(0, 1, 500_000, -1, 0, 4_000_000)),
        "degrees": lambda: rioxarray.open_rasterio(raster("a.tif", heights)).rio.reproject(
            4326, resampling=Resampling.bilinear
        ),
    }[variant]()
    scores = dtmgrid.evaluate(result, reference)
    assert (scores.bias, scores.rmse, scores.mean_distance) == approx((0.5, 0.5, 0.4), abs=0.02)
    assert scores.heights_scored == 100


def test_what_the_result_lacks_is_counted(raster):
    result, reference = np.full((4, 3), 101.0), np.full((4, 5), 100.0)
    result[1, 1] = reference[3, 0] = np.nan
    scores = dtmgrid.evaluate(raster("a.tif", result), raster("b.tif", reference))
    assert (scores.heights_scored, scores.heights_unscored, scores.rmse) == (10, 9, approx(1))


def test_tiles_leave_no_cell_out(raster):
    heights = np.random.default_rng(0).normal(100, 1, (3, 2500))
    scores = dtmgrid.evaluate(raster("a.tif", heights + 0.25), raster("b.tif", heights))
    assert (scores.heights_scored, scores.p95, scores.nmad) == (7500, approx(0.25, abs=1e-4), approx(0, abs=1e-4))


def test_many_errors_are_sampled_evenly(monkeypatch):
    monkeypatch.setattr(scoring, "_MOST_KEPT", 20_000)
    tally = scoring.HeightTally()
    for errors in np.split(np.linspace(0, 1, 200_000), 20):
        tally.add(scoring.HeightErrors(errors))
    assert len(tally.sample) <= 20_000
    assert (tally.measures()["p95"], tally.measures()["bias"]) == (approx(0.95, abs=0.01), approx(0.5))


def test_refusals(raster, cloud):
    dtm = raster("a.tif", np.zeros((3, 3)) + 5)
    with pytest.raises(dtmgrid.DtmgridError, match="no area in common"):
        dtmgrid.evaluate(dtm, raster("b.tif", np.ones((3, 3)), shift=(100, 0)))
    unclassified = cloud("b.las", [(1, 1, 1, 0), (2, 2, 2, 1)])
    with pytest.warns(dtmgrid.DtmgridWarning, match="taking all its points as ground"):
        assert dtmgrid.evaluate(dtm, unclassified).bias == approx(3.5)
        with pytest.raises(dtmgrid.DtmgridError, match="can score only a DTM"):
            dtmgrid.evaluate(cloud("c.las", TRUTH), unclassified)
    with pytest.raises(dtmgrid.DtmgridError, match="both sides are rasters"):
        dtmgrid.evaluate(dtm, cloud("c.las", TRUTH), dsm=dtm)
    with pytest.raises(dtmgrid.DtmgridError, match="tolerance"):
        dtmgrid.evaluate(dtm, dtm, tolerance=-1)


def test_the_command(cloud):
    arguments = ["evaluate", str(cloud("a.las", SAID)), str(cloud("b.las", TRUTH))]
    table = CliRunner().invoke(main, arguments).stdout
    assert "10 scored, 0 not scored" in table and "33.33 %" in table
    figures = json.loads(CliRunner().invoke(main, [*arguments, "--json"]).stdout)
    assert (figures["total_error"], figures["rmse"]) == (30, None)
    missing = CliRunner().invoke(main, [*arguments[:2], "missing.tif"])
    assert (missing.exit_code, missing.stdout, len(missing.stderr.splitlines())) == (1, "", 1)
