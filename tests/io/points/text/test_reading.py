import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from dtmgrid.errors import DtmgridWarning, InputError
from dtmgrid.io.points.cloud import open_cloud

pytestmark = pytest.mark.filterwarnings("ignore:.*taking")

AXIS_NAMES = [("x", "y", "z"), ("Easting", "Northing", "Elevation"), ("X (m)", "Y (m)", "Z (m)"), ("E", "N", "H")]
PREAMBLES = [[], ["Survey of the north field", ""], ["# exported 2024-05-12 10:30"], ["Job 12 of 14 in 2024"], ["25"]]


def read(path):
    return np.concatenate([np.column_stack([b.x, b.y, b.z]) for b in open_cloud(path).batches()])


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "cloud.txt").write_text(text, encoding="utf-8")
        return tmp_path / "cloud.txt"

    return save


@st.composite
def spelled_clouds(draw):
    """Points, and the bytes of one of the many ways to save them."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    origin = draw(st.sampled_from([(500_000, 5_400_000, 300), (0, 0, 0), (-200, 100, -40)]))
    points = np.round(origin + rng.uniform(0, 400, (draw(st.integers(1, 12)), 3)), 2)
    separator, decimal = draw(st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"])), draw(st.sampled_from(".,"))
    quote = '"' if draw(st.booleans()) else ""
    assume(quote or decimal not in separator)

    form = draw(st.sampled_from([".2f", "+.4f", ".10e"]))
    columns = [[format(value, form).replace(".", decimal) for value in column] for column in points.T]
    extras = {"intensity": map(str, rng.integers(2, 999, len(points))), "note": ["pré"] * len(points)}
    extras = {name: list(extras[name]) for name in draw(st.lists(st.sampled_from(list(extras)), unique=True))}
    columns += extras.values()
    if draw(st.booleans()):
        case = draw(st.sampled_from([str, str.upper, str.lower]))
        names = [*draw(st.sampled_from(AXIS_NAMES)), *extras]
        columns = draw(st.permutations([[case(name), *column] for name, column in zip(names, columns, strict=True)]))

    lines = [separator.join(quote + field + quote for field in row) for row in zip(*columns, strict=True)]
    for remark in draw(st.lists(st.sampled_from(["", "  ", "# checked 1 2 3", "// done"]), max_size=3)):
        lines.insert(draw(st.integers(0, len(lines))), remark)
    text = draw(st.sampled_from(["\n", "\r\n", "\r"])).join([*draw(st.sampled_from(PREAMBLES)), *lines])
    return points, text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])))


@settings(max_examples=200, derandomize=True, database=None, deadline=None)
@given(spelled_clouds())
def test_every_spelling_gives_the_same_points(tmp_path_factory, cloud):
    points, data = cloud
    path = tmp_path_factory.getbasetemp() / "spelled.txt"
    path.write_bytes(data)
    np.testing.assert_allclose(read(path), points, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "//X,Y,Z\n1000.5,2000.5,3\n",
        "# z y x\n3 2000.5 1000.5\n",
        "y;x;value\nm;m;m\n2000,5;1000,5;3\n",
        "id,Northing,Easting,Height,Z\n7,2000.5,1000.5,99,3\n",
        "POINT_X,POINT_Y,POINT_Z,\n1000.5,2000.5,3,\n,,,\n",
        'x,y,z\n"1,000.5","2,000.5",3\n',
        "1.000,5;2.000,5;3\n",
        "1 000,5\t2\xa0000,5\t3\n",
        "1000.5 2000.5 3 # a benchmark\n",
        "x y z name\n1000.5 2000.5 3 old oak\n",
        ",x,y,z\n0,1000.5,2000.5,3\n",
    ],
)
def test_other_habits(saved, text):
    assert read(saved(text)).tolist() == [[1000.5, 2000.5, 3]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,234;5,678;9,100\n", "decimals or thousands"),
        ("5127,63,54035,33,308,68\n", "separate columns or mark decimals"),
        ("x,y,z\n5127,63,54035,33,308,68\n", "line 2: it has more than 3 fields"),
        ("1,54.5,12.5,3.5\n2,55.5,13.5,3.5\n3,56.5,12.5,3.5\n", "point's name or number"),
        ("x,y,depth,quality\n1.5,2.5,3.5,1\n", "no column for z"),
        ("x,y,z,Z\n1.5,2.5,3.5,1\n", "two columns named"),
        ("1.5 2.5 3.5 9\n1.5 3.5 9\n1.5 2.5 3.5 9\n", "line 2: it has fewer than 4 fields"),
        ("1.5;2.5;3.5\n1.5;2.5;3.5\n1.5;2,5;3.5\n", "line 3: its y, '2,5'"),
        ("1.5,2.5,3.5m\n1.5,2.5,3.5\n", "line 1: its z, '3.5m'"),
        ('x,y,z,note\n1,2,3,a\n1,2,3,"b\n1,2,3,c\n', "quotation mark"),
        ("x,y,z\n", "rows of numbers"),
        ("1.5 2.5\n2.5 3.5\n", "rows of numbers"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_named(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(text))


def test_a_late_bad_line_is_named_by_its_number(saved, small_batches):
    with pytest.raises(InputError, match="line 1502"):
        read(saved("x y z\n" + "1.5 2.5 3.5\n" * 1500 + "1.5 2.5\n"))


def test_files_joined_end_to_end(saved):
    assert read(saved("\ufeffx,y,z\n1,2,3\n" * 2)).tolist() == [[1, 2, 3]] * 2


def test_points_without_a_height_keep_their_place_but_are_not_used(saved):
    with pytest.warns(DtmgridWarning, match="left out 4"):
        (batch,) = open_cloud(saved("x,y,z\n1,2,\n1,2,3\n1,2,NaN\n#REF!,2,3\n1,2,-9999\n")).batches()
    assert batch.usable.tolist() == [False, True, False, False, False]


def test_records_keep_what_was_typed_in_the_rows_of_the_points(saved):
    (file,) = open_cloud(saved("Site 4\nid;x;y;z\n007;1,50;2;3\n\n# lost\nCP #2;4;5;\n")).files
    assert file.records().to_dict("list") == {
        "id": ["007", "CP #2"],
        "x": ["1,50", "4"],
        "y": ["2", "5"],
        "z": ["3", ""],
    }
    assert next(file.tables())["x"].tolist() == [1.5, 4]


def test_isprs_labels_become_classes(saved):
    (batch,) = open_cloud(saved("1.5\t2.5\t3.5\t0\n2.5\t2.5\t9.5\t1\n")).batches()
    assert batch.classes.tolist() == [2, 1]


def test_named_columns_mark_noise_and_early_returns_and_the_unit(saved):
    cloud = open_cloud(
        saved("X,Y,Z (ft),Classification,ReturnNumber,NumberOfReturns\n1,2,3,7,1,1\n1,2,3,1,1,2\n1,2,3,1,2,2")
    )
    assert next(cloud.batches()).usable.tolist() == [False, False, True]
    assert cloud.z_unit == "ft"
