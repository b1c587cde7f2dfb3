from types import SimpleNamespace

import numpy as np
import pytest
import shapely
from affine import Affine
from numpy.testing import assert_array_equal
from pyproj import Transformer

from dtmgrid import DtmgridWarning, open_dsm
from dtmgrid.errors import InputError
from dtmgrid.io.vectors import burning
from dtmgrid.io.vectors import reading as vectors
from tests.fixtures.rasters import mask_on

pytestmark = pytest.mark.filterwarnings("error::dtmgrid.DtmgridWarning")


def box(top, left, bottom, right):
    return shapely.box(5e5 + left, 45e5 - bottom, 5e5 + right, 45e5 - top)


def in_crs(shapes, crs):
    return shapely.transform(shapes, Transformer.from_crs(32631, crs, always_xy=True).transform, interleaved=False)


SHAPES = [box(5, 5, 25, 30) - box(10, 10, 15, 20), shapely.MultiPolygon([box(30, 40, 900, 900), box(0, 40, 2, 42)])]
MARKED = np.zeros((40, 50), bool)
MARKED[5:25, 5:30] = MARKED[30:, 40:] = MARKED[:2, 40:42] = True
MARKED[10:15, 10:20] = False


@pytest.fixture
def dsm(save, heights, monkeypatch):
    monkeypatch.setattr(burning, "TILE", 16)
    monkeypatch.setattr(vectors, "_BATCH", 1)
    return open_dsm(save(heights))


@pytest.mark.parametrize(("name", "crs"), [("a.geojson", 4326), ("a.gpkg", 32631), ("a.gpkg", 3035), ("a.shp", 3857)])
def test_polygons_in_any_format_and_crs(dsm, save_shapes, name, crs):
    assert_array_equal(mask_on(save_shapes(in_crs(SHAPES, crs), name, f"EPSG:{crs}"), dsm), MARKED)


def test_a_frame_of_geometries(dsm):
    frame = SimpleNamespace(geometry=[*SHAPES, None], crs="EPSG:32631", total_bounds=shapely.total_bounds(SHAPES))
    assert_array_equal(mask_on(frame, dsm), MARKED)


def test_lines_points_and_crossed_rings(dsm, save_shapes):
    line = shapely.LineString([(5e5 - 9, 45e5 - 35.5), (5e5 + 99, 45e5 - 35.5)])
    bow = shapely.Polygon([(5e5, 45e5), (5e5 + 20, 45e5 - 20), (5e5 + 20, 45e5), (5e5, 45e5 - 20)])
    mask = mask_on(save_shapes([line, bow, shapely.Point(5e5 + 45.2, 45e5 - 3.2)]), dsm).to_numpy()
    assert mask[35].all() and mask[3, 45] and mask[10, 2] and mask[10, 18]
    assert not (mask[2, 10] or mask[34].any())


def test_a_scribble_is_refused_and_a_long_outline_with_one_loop_is_repaired(dsm, save_shapes, monkeypatch):
    turn = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    ring = np.c_[5e5 + 20 + 15 * np.cos(turn), 45e5 - 20 + 15 * np.sin(turn)]
    with pytest.raises(InputError, match=r"scribble\.gpkg has a polygon that crosses itself"):
        mask_on(save_shapes([shapely.Polygon(np.random.default_rng(0).permutation(ring))], "scribble.gpkg"), dsm)
    ring[[10, 11]] = ring[[11, 10]]
    looped = save_shapes([shapely.Polygon(ring)])
    assert int(mask_on(looped, dsm).sum()) == pytest.approx(np.pi * 15**2, rel=0.02)
    monkeypatch.setattr(vectors, "MAX_VERTICES", 2999)
    with pytest.raises(InputError, match="over 2,999 vertices"):
        mask_on(looped, dsm)


def test_a_polygon_round_the_world_and_one_cut_at_the_antimeridian(save, heights, save_shapes):
    dsm = open_dsm(save(heights, crs=4326, transform=Affine(1e-4, 0, 179.998, 0, -1e-4, -16)))
    assert mask_on(save_shapes([shapely.box(-180, -60, 180, 0)], "sea.gpkg", "EPSG:4326"), dsm).all()
    halves = [shapely.box(179.999, -17, 180, -15), shapely.box(-180, -17, -179.999, -15)]
    assert_array_equal(np.flatnonzero(mask_on(save_shapes(halves, crs="EPSG:4326"), dsm)[0]), range(10, 30))


def test_shapes_that_are_hard_to_place(dsm, save_shapes, tmp_path):
    (tmp_path / "bare.geojson").write_text(shapely.to_geojson(shapely.GeometryCollection(SHAPES)))
    with pytest.warns(DtmgridWarning, match="assuming that they share it; if not, give .*bare.geojson its own"):
        assert_array_equal(mask_on(tmp_path / "bare.geojson", dsm), MARKED)
    (tmp_path / "none.geojson").write_text('{"type": "FeatureCollection", "features": []}')
    with pytest.warns(DtmgridWarning, match="no features"):
        assert not mask_on(tmp_path / "none.geojson", dsm).any()
    with pytest.raises(InputError, match="doesn't overlap"):
        mask_on(save_shapes(SHAPES, crs="EPSG:32633"), dsm)
