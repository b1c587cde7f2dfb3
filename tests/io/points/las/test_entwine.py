import json

import laspy
import numpy as np
import pytest

from dtmgrid import classify_points, extract, rasterize
from dtmgrid.errors import InputError
from dtmgrid.io.points.batch import Piece
from dtmgrid.io.points.cloud import open_cloud
from tests.fixtures.clouds import CORNER, Below

SIDE = 4096


@pytest.fixture
def entwine(tmp_path, site, scatter, write_las):
    """The site lies in a corner of a wide cloud, whose root node holds a thin sample of it all."""
    points, far = site[0], scatter(3000, side=SIDE, seed=1)
    nodes = {"0-0-0-0": np.vstack([points[:50], far[far[:, 0] > CORNER[0] + 500]]), "1-0-0-0": points[50:900]}
    nodes |= {"2-0-0-0": points[900:], "1-1-1-0": scatter(10) + np.array([3000, 3000, 0])}
    for key, own in nodes.items():
        write_las(own, f"ept-data/{key}.laz", crs=None)
    counts = {key: len(own) for key, own in nodes.items()}
    pages = {"0-0-0-0": {"0-0-0-0": counts["0-0-0-0"], "1-0-0-0": -1, "1-1-1-0": -1}, "1-1-1-0": {"1-1-1-0": 10}}
    pages["1-0-0-0"] = {key: counts[key] for key in ("1-0-0-0", "2-0-0-0")}
    (tmp_path / "ept-hierarchy").mkdir()
    for key, page in pages.items():
        (tmp_path / "ept-hierarchy" / f"{key}.json").write_text(json.dumps(page))
    cube, srs = [*CORNER, *CORNER + SIDE], {"authority": "EPSG", "horizontal": "32631"}
    about = {"bounds": cube, "boundsConforming": cube, "dataType": "laszip", "points": sum(counts.values()), "srs": srs}
    (tmp_path / "ept.json").write_text(json.dumps(about))
    return tmp_path / "ept.json", np.vstack(list(nodes.values()))


def test_every_node_is_read_by_the_index_or_its_folder(entwine, read_points):
    path, points = entwine
    for name in (path, path.parent):
        np.testing.assert_allclose(np.sort(read_points(name), 0), np.sort(points, 0), rtol=0, atol=1e-6)


def test_its_first_points_are_the_roots(entwine):
    (file,) = open_cloud(entwine[0]).files
    np.testing.assert_allclose(next(file.batches(Piece(0, 20))).z, entwine[1][:20, 2])


def test_an_area_needs_only_its_own_nodes_and_keeps_its_own_density(entwine, site, tmp_path):
    path, area = entwine[0], (*CORNER[:2], *CORNER[:2] + 60)
    for name in ("ept-data/1-1-1-0.laz", "ept-hierarchy/1-1-1-0.json"):
        (tmp_path / name).unlink()
    np.testing.assert_array_equal(rasterize(path, bounds=area), rasterize(site[0], bounds=area, crs=32631))
    classify_points(path, extract(path, Below(), bounds=area), tmp_path / "out.laz")
    written = laspy.read(tmp_path / "out.laz")
    np.testing.assert_allclose(written.xyz, site[0], rtol=0, atol=1e-6)
    np.testing.assert_array_equal(written.classification == 2, site[1])
    assert written.header.parse_crs().to_epsg() == 32631


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("ept.json", "laszip", "zstandard", "pdal translate"),
        ("ept.json", '"bounds"', '"box"', "doesn't describe"),
        ("ept-hierarchy/1-1-1-0.json", "10", "9", "hierarchy lists"),
        ("ept-hierarchy/1-1-1-0.json", "1-1-1-0", "1-1-0-0", "1-1-0-0.laz is missing"),
        ("ept-hierarchy/1-1-1-0.json", "1-1-1-0", "../a", "hierarchy at 1-1-1-0"),
        ("ept-hierarchy/1-1-1-0.json", "}", "", "is not JSON"),
    ],
)
def test_damage_is_named(entwine, read_points, tmp_path, name, old, new, cause):
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_points(entwine[0])
