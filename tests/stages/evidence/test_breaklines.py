from dataclasses import dataclass

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer
from scipy import ndimage

import dtmgrid
from dtmgrid.stages.evidence import tasks
from dtmgrid.stages.evidence.reading import lines as reading
from tests.stages.evidence.wood import NORTH, WEST, grid

DOWN, RIGHT = np.indices((200, 300)) + 0.5
PLAIN = 50 + 0.01 * RIGHT
DIKE = PLAIN + np.clip((9 - abs(DOWN - 100)) / 2.4, 0, 2.5)
TREES = (abs(DOWN - 100) < 14) & (abs(RIGHT - 150) < 40)
ON_DIKE, FAR = abs(DOWN - 100) < 9, abs(DOWN - 100) > 40
SECTION = {91: 0, 97: 2.5, 103: 2.5, 109: 0}


@dataclass(frozen=True)
class Blurring:
    """It rounds what it sees, and finds no dike under the trees."""

    name = "blurring"

    def halo(self, cell):
        return 400

    def run(self, scene):
        terrain = ndimage.gaussian_filter(np.where(TREES, PLAIN, DIKE), 1.2, mode="nearest").astype(np.float32)
        return dtmgrid.Estimate(~TREES, terrain, uncertainty=np.where(TREES, 3, 0.3))


def line(down, height=None):
    ends = [(WEST + right, NORTH - down, 50 + 0.01 * right + (height or 0)) for right in (-100, 400)]
    return shapely.linestrings(np.array(ends)[:, : 2 if height is None else 3])


def extracted(lines):
    return dtmgrid.extract(grid(DIKE + 15 * TREES), Blurring(), breaklines=lines, screening=False).compute()


@pytest.fixture
def surveyed(save_shapes):
    return save_shapes([line(*pair) for pair in SECTION.items()])


def test_surveyed_lines_give_a_dike_its_shape_with_no_ripple_beside_it(surveyed):
    result, alone = extracted(surveyed), extracted(None)
    assert abs(alone.dtm - DIKE).max() > 2
    assert abs(result.dtm - DIKE).to_numpy()[ON_DIKE].max() < 0.45
    assert abs(result.dtm - DIKE).to_numpy()[~ON_DIKE].max() < 0.45
    assert_allclose(result.dtm.to_numpy()[FAR], alone.dtm.to_numpy()[FAR], atol=0.02)
    assert result.uncertainty[97, 150] < 0.5 and not result.ground[100, 150]


def test_a_line_without_heights_carries_the_crest_under_the_trees(save_shapes):
    crest = np.s_[99:101, 2:-2]
    assert_allclose(extracted(save_shapes([line(100)])).dtm[crest], DIKE[crest], atol=0.35)


def test_pieces_of_a_line_are_joined(save_shapes):
    cuts = WEST + np.array([0, 130, 170, 300])
    pieces = [shapely.linestrings(cuts[at : at + 2], [NORTH - 100] * 2) for at in range(3)]
    assert_allclose(extracted(save_shapes(pieces)).dtm[100, 150], DIKE[100, 150], atol=0.35)


def test_a_line_that_is_seen_nowhere_changes_nothing(save_shapes):
    hidden = shapely.linestrings([WEST + 125, WEST + 175], [NORTH - 100] * 2)
    assert_array_equal(extracted(save_shapes([hidden])).dtm, extracted(None).dtm)


def test_a_polygon_takes_its_height_from_a_field(save_shapes):
    pad = shapely.box(WEST + 140, NORTH - 105, WEST + 160, NORTH - 95)
    assert_allclose(extracted(save_shapes([pad], fields={"ELEV": [55.0]})).dtm[95:105, 140:160], 55, atol=0.35)


def test_lines_in_another_crs_and_in_several_files_serve_as_well(save_shapes, surveyed):
    to_degrees = Transformer.from_crs(32631, 4326, always_xy=True)
    files = []
    for down, height in SECTION.items():
        moved = shapely.transform(line(down, height), to_degrees.transform, include_z=True, interleaved=False)
        files.append(save_shapes([moved], f"{down}.gpkg", "EPSG:4326"))
    assert abs(extracted(files).dtm - DIKE).max() < 0.45


def test_tiles_leave_no_seam(monkeypatch, save_shapes):
    lines = save_shapes([line(91, 0), line(100), line(109, 0)])
    whole = extracted(lines)
    monkeypatch.setattr(tasks, "TILE", 128)
    assert_allclose(extracted(lines).dtm, whole.dtm, atol=0.03)


def test_lines_in_another_datum_are_levelled(save_shapes):
    with pytest.warns(dtmgrid.DtmgridWarning, match=r"the breaklines lie 4[34]\.\d+ m above"):
        result = extracted(save_shapes([line(down, height + 44) for down, height in SECTION.items()]))
    assert abs(result.dtm - DIKE).max() < 0.6


def test_a_line_is_sampled_only_where_it_crosses_the_input(monkeypatch, save_shapes):
    monkeypatch.setattr(reading, "MAX_CELLS", 400)
    long = shapely.linestrings([WEST - 400_000, WEST + 400_000], [NORTH - 100] * 2)
    assert_allclose(extracted(save_shapes([long])).dtm[100, 150], DIKE[100, 150], atol=0.35)
    with pytest.raises(dtmgrid.DtmgridError, match="a length of 400 cells"):
        extracted(save_shapes([line(91), line(109)], "two.gpkg"))


def test_a_vertex_with_a_digit_too_many_is_named(save_shapes):
    with pytest.raises(dtmgrid.DtmgridError, match=r"45000000\) are over the limit of 1,000 km apart"):
        extracted(save_shapes([shapely.linestrings([WEST + 9, WEST + 90], [NORTH - 9, NORTH * 10])]))


def test_points_are_refused(save_shapes):
    with pytest.raises(dtmgrid.DtmgridError, match="--ground-points"):
        extracted(save_shapes([shapely.points(WEST + 9, NORTH - 9)]))
