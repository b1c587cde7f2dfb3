import shutil
import sqlite3
import struct
import zipfile
from contextlib import closing

import numpy as np
import pyogrio.raw
import pytest
import shapely
from affine import Affine
from numpy.testing import assert_allclose
from pyproj import CRS

from dtmgrid.errors import InputError
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.vectors import reading as vectors
from dtmgrid.io.vectors.burning import reaches
from dtmgrid.io.vectors.reading import VectorFile, is_vector
from dtmgrid.stages.evidence.reading.sources import open_points

XYZ = np.array([[500_010, 4_499_990, 101.5], [500_020, 4_499_980, 102.5], [500_030, 4_499_970, 103.5]])


def points_of(path):
    return np.concatenate([batch.points for batch in open_points(path).batches()])


@pytest.mark.parametrize("name", ["points.gpkg", "points.geojson", "points.shp"])
@pytest.mark.parametrize("in_field", [False, True])
def test_points_have_heights_from_their_geometry_or_a_field(save_shapes, monkeypatch, name, in_field):
    monkeypatch.setattr(vectors, "_BATCH", 2)
    fields = {"Elevation": XYZ[:, 2]} if in_field else {"height": [1, 2, 3]}
    path = save_shapes(shapely.points(XYZ[:, :2] if in_field else XYZ), name, fields=fields)
    file = VectorFile.open(path)
    assert is_vector(path)
    assert file.crs.to_epsg() == 32631
    assert_allclose(points_of(path), XYZ)


def test_one_of_several_layers_must_be_named(save_shapes):
    save_shapes(shapely.points(XYZ), layer="wells")
    path = save_shapes(shapely.points(XYZ[:1]), layer="pegs")
    with pytest.raises(InputError, match=r"wells.*layername="):
        VectorFile.open(path)
    assert_allclose(points_of(f"{path}|layername=pegs"), XYZ[:1])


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
            points_of(path)


@pytest.mark.parametrize("name", ["!maps/pegs.gpkg", "pegs;marks.gpkg", "pegs #2.geojson", "a!b/pegs.shp"])
def test_a_name_may_hold_what_is_special_in_a_uri(save_shapes, tmp_path, name):
    saved, path = save_shapes(shapely.points(XYZ), f"plain.{name.split('.')[-1]}"), tmp_path / name
    path.parent.mkdir(exist_ok=True)
    for part in tmp_path.glob(f"{saved.stem}.*"):
        shutil.copy(part, path.with_suffix(part.suffix))
    assert_allclose(points_of(path), XYZ)


@pytest.mark.parametrize(("name", "folder"), [("PEGS.ZIP", ""), ("pegs.zip", "survey/2024/")])
@pytest.mark.parametrize("kind", ["shp", "gpkg"])
def test_a_zip_is_searched_for_its_layer(save_shapes, tmp_path, name, folder, kind):
    save_shapes(shapely.points(XYZ), f"marks.{kind}")
    with zipfile.ZipFile(tmp_path / name, "w") as archive:
        for part in tmp_path.glob("marks.*"):
            archive.write(part, folder + part.name)
    assert_allclose(points_of(tmp_path / name), XYZ)


def test_gml_leaves_no_file_behind(save_shapes, tmp_path):
    path = save_shapes(shapely.points(XYZ), "pegs.gml", driver="GML")
    path.with_suffix(".xsd").unlink()
    assert_allclose(points_of(path), XYZ)
    assert list(tmp_path.iterdir()) == [path]


def test_a_stale_extent_hides_no_feature(save_shapes):
    path = save_shapes(shapely.points(XYZ))
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("update gpkg_contents set min_x=0, max_x=1, min_y=0, max_y=1")
    assert reaches(VectorFile.open(path), GeoGrid(Affine(1, 0, 500_000, 0, -1, 4_500_000), (50, 50), CRS(32631)))


@pytest.mark.filterwarnings("ignore:Registering non-standard")
def test_a_tin_is_read_as_its_triangles(tmp_path):
    a, b, c, d = (0, 0, 5), (4, 0, 5), (4, 3, 5), (0, 3, 5)
    triangles = [struct.pack("<BIII12d", 1, 1017, 1, 4, *np.ravel(ring)) for ring in ((a, b, c, a), (a, c, d, a))]
    tin = np.array([struct.pack("<BII", 1, 1016, 2) + b"".join(triangles)], object)
    pyogrio.raw.write(tmp_path / "roof.gpkg", tin, [], [], crs="EPSG:32631", geometry_type="Unknown")
    assert shapely.area(next(VectorFile.open(tmp_path / "roof.gpkg").with_fields())[0]).sum() == 12


def test_geojson_is_parsed_once_however_many_batches_it_fills(save_shapes, monkeypatch):
    path, read, calls = save_shapes(shapely.points(XYZ), "pegs.geojson"), pyogrio.raw.read, []
    monkeypatch.setattr(vectors, "_BATCH", 1)
    monkeypatch.setattr(pyogrio.raw, "read", lambda *args, **options: calls.append(args) or read(*args, **options))
    assert len(list(open_points(path).batches())) == 3
    assert len(calls) == 1
