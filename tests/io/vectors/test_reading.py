import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

from dtmgrid.errors import InputError
from dtmgrid.io.vectors import reading as vectors
from dtmgrid.io.vectors.reading import VectorFile, is_vector

XYZ = np.array([[500_010, 4_499_990, 101.5], [500_020, 4_499_980, 102.5], [500_030, 4_499_970, 103.5]])


@pytest.mark.parametrize("name", ["points.gpkg", "points.geojson", "points.shp"])
@pytest.mark.parametrize("in_field", [False, True])
def test_points_have_heights_from_their_geometry_or_a_field(save_shapes, monkeypatch, name, in_field):
    monkeypatch.setattr(vectors, "_BATCH", 2)
    fields = {"Elevation": XYZ[:, 2]} if in_field else {"height": [1, 2, 3]}
    path = save_shapes(shapely.points(XYZ[:, :2] if in_field else XYZ), name, fields=fields)
    file = VectorFile.open(path)
    assert is_vector(path)
    assert file.crs.to_epsg() == 32631
    assert_allclose(np.concatenate(list(file.points())), XYZ)


def test_one_of_several_layers_must_be_named(save_shapes):
    save_shapes(shapely.points(XYZ), layer="wells")
    path = save_shapes(shapely.points(XYZ[:1]), layer="pegs")
    with pytest.raises(InputError, match=r"wells.*layername="):
        VectorFile.open(path)
    assert_allclose(next(VectorFile.open(f"{path}|layername=pegs").points()), XYZ[:1])


def test_bad_files_are_refused(save_shapes, tmp_path):
    (tmp_path / "words.geojson").write_text("not features")
    refusals = {
        tmp_path / "missing.shp": "does not exist",
        tmp_path / "words.geojson": "not a vector file",
        save_shapes(shapely.points(XYZ[:, :2]), "flat.gpkg"): "no heights",
        save_shapes([shapely.box(0, 0, 1, 1)], "box.gpkg"): "give points",
    }
    for path, cause in refusals.items():
        with pytest.raises(InputError, match=cause):
            list(VectorFile.open(path).points())
