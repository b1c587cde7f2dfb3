import numpy as np
import pytest

from dtmgrid.errors import InputError
from dtmgrid.io.points.cloud import open_cloud

ENCODINGS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}


def write_ply(path, points, encoding, comment="made for a test", claim=None):
    """With an element before the vertices, and faces after them."""
    order = ENCODINGS[encoding]
    dtype = [("nx", order + "f4"), *((axis, order + "f8") for axis in "xyz"), ("r", "u1"), ("g", "u1"), ("b", "u1")]
    rows = np.array([(0.5, *point, 10, 20, 30) for point in points], dtype)
    header = [
        *("ply", f"format {encoding} 1.0", f"comment {comment}", "element camera 1", "property short focal"),
        *(f"element vertex {claim or len(points)}", "property float32 nx"),
        *(f"property double {axis}" for axis in "xyz"),
        *(f"property uchar diffuse_{colour}" for colour in ("red", "green", "blue")),
        *("element face 0", "property list uchar int vertex_indices", "end_header", ""),
    ]
    text = "\n".join(["35", *(" ".join(map(str, row)) for row in rows.tolist())])
    path.write_bytes("\r\n".join(header).encode() + (text.encode() if encoding == "ascii" else b"ab" + rows.tobytes()))
    return path


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_vertices_and_colours_are_read(tmp_path, scatter, read_points, small_batches, encoding):
    path = write_ply(tmp_path / "a.ply", scatter(1000), encoding)
    np.testing.assert_array_equal(read_points(path), scatter(1000))
    assert next(open_cloud(path).batches()).colour[0].tolist() == [10, 20, 30]


@pytest.mark.parametrize(
    ("comment", "code"),
    [("projection: CRS epsg:32631", 32631), ("projection: UTM 40S", 32740), ("crs=EPSG:2154", 2154)],
)
def test_a_comment_gives_the_crs(tmp_path, scatter, comment, code):
    assert open_cloud(write_ply(tmp_path / "a.ply", scatter(3), "ascii", comment)).crs.to_epsg() == code


@pytest.mark.parametrize("claim", [11, 10**12])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_missing_vertices_are_refused(tmp_path, scatter, read_points, encoding, claim):
    with pytest.raises(InputError, match="fewer than the"):
        read_points(write_ply(tmp_path / "a.ply", scatter(10), encoding, claim=claim))


@pytest.mark.parametrize("header", ["format ascii 1.0\nelement vertex 1", "format runes 1.0\nproperty float x"])
def test_a_damaged_header_is_refused(tmp_path, header):
    (tmp_path / "a.ply").write_text(f"ply\n{header}\n")
    with pytest.raises(InputError, match="header can't be read"):
        open_cloud(tmp_path / "a.ply")


@pytest.mark.parametrize(
    ("comment", "code"),
    [
        ("projection: UTM 31N", 32631),
        ("crs: WGS 84 / UTM zone 19S", 32719),
        ("crs: ED50 / UTM zone 31N", 23031),
        ("generated in ETRS89 UTM 32N", 25832),
        ("projection: UTM zone 15N (NAD83)", 26915),
    ],
)
def test_the_datum_beside_a_zone_is_honoured(tmp_path, comment, code):
    properties = "".join(f"property double {axis}\n" for axis in "xyz")
    text = f"ply\nformat ascii 1.0\ncomment {comment}\nelement vertex 1\n{properties}end_header\n500000 5000000 9\n"
    (tmp_path / "cloud.ply").write_text(text)
    assert open_cloud(tmp_path / "cloud.ply").crs.to_epsg() == code
