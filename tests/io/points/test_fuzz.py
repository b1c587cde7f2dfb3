"""Seeded mutations of our own files: each gives points or a DtmgridError, in little memory.

For a long run: DTMGRID_FUZZ_CASES=20000 pytest tests/io/points/test_fuzz.py
"""

import os
import random
import struct
import tracemalloc
import warnings

import laspy
import numpy as np
import pytest
from pyproj import CRS

from dtmgrid.errors import DtmgridError, DtmgridWarning
from dtmgrid.io.points.cloud import open_cloud

CASES = int(os.environ.get("DTMGRID_FUZZ_CASES", 60))
MOST_BYTES = 64 * 2**20
ROWS = [(500_000 + 1.25 * i, 5_400_000 + 7.5 * (i % 5), 100 + i / 8, i, 255 - i, 3 * i) for i in range(12)]
WORDS = [
    *b'" , ; . - # // | ( ) [ ] nan inf 1e999 -1 0 x z (ft) NAVD88 4294967295 99999999999999999999999'.split(),
    *b"list vertex element property float uchar object ascii binary_big_endian end_header comment crs".split(),
    *(b"\0", b"\n", b"\r", b"\t", b" ", b"\xff\xfe", b"\xc2\xb2", b"\xd9\xa3", b"9" * 400, b'"' + b"x" * 200_000),
]
KEYS = [1024, 1026, 2048, 2050, 2054, 3072, 3074, 3075, 3076, 3082, 4096, 4097, 4098, 4099]
CODES = [
    0,
    1,
    2,
    3,
    1033,
    4326,
    4978,
    4979,
    5030,
    5103,
    5498,
    5703,
    5715,
    6360,
    9001,
    9003,
    9102,
    32631,
    32767,
    34736,
    34737,
    65535,
]


def table(header, separator, decimal=".", encoding="utf-8"):
    rows = (separator.join(map(str, row)).replace(".", decimal) for row in ROWS)
    return "\n".join([*header, *rows, ""]).encode(encoding)


def ply(form):
    properties = [f"property double {axis}" for axis in "xyz"] + [
        f"property uchar {c}" for c in ("red", "green", "blue")
    ]
    header = ["ply", f"format {form} 1.0", "comment projection: CRS epsg:32631", "element vertex 12", *properties]
    header += ["element face 0", "property list uchar int vertex_indices", "end_header"]
    if form == "ascii":
        return table(header, " ")
    return "\n".join([*header, ""]).encode() + b"".join(struct.pack("<3d3B", *row) for row in ROWS)


def mutated(data, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(data) + 1)
        stop = start + rng.choice([0, 1, 1, 4, 30, len(data)])
        filling = rng.choice([b"", rng.randbytes(1), rng.choice(WORDS), rng.choice(WORDS), data[start:stop] * 3])
        data = data[:start] + filling + data[stop:]
    return data


def survives(path, **settings):
    """Whether it was read. Any other end than that or a refusal fails the test."""
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore", category=DtmgridWarning):
            for batch in open_cloud(path, **settings).batches():
                assert np.isfinite([batch.x, batch.y, batch.z])[:, batch.valid].all()
    except DtmgridError as error:
        assert path.name in str(error) or "CRS" in str(error)
        return False
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < MOST_BYTES
    return True


@pytest.mark.parametrize(
    ("name", "original"),
    [
        pytest.param("a.csv", table(["Field 3", '"X","Y","Z (ft NAVD88)",R,G,B'], ","), id="csv"),
        pytest.param("a.txt", table(["E;N;H;r;g;b"], ";", ",", "utf-16"), id="utf-16"),
        pytest.param("a.xyz", table([], " "), id="unnamed"),
        pytest.param("a.ply", ply("ascii"), id="ascii-ply"),
        pytest.param("a.ply", ply("binary_little_endian"), id="binary-ply"),
    ],
)
def test_mutated_tables(tmp_path, name, original):
    path, outcomes = tmp_path / name, set()
    for seed in range(CASES):
        path.write_bytes(mutated(original, random.Random(seed)))
        outcomes.add(survives(path, crs=32631 if seed % 4 == 0 else None))
    assert outcomes == {True, False}


def test_mutated_las_keys_and_wkt(scatter, write_las):
    keys = [(1024, 0, 1, 1), (2048, 0, 1, 4269), (3072, 0, 1, 32767), (3074, 0, 1, 32767), (3075, 0, 1, 1)]
    keys += [(3076, 0, 1, 9001), (3080, 34736, 1, 0), (3082, 34736, 1, 1), (4096, 0, 1, 5703), (4097, 34737, 14, 0)]
    records = {34736: struct.pack("<2d", -75, 5e5), 34737: b"NAVD88 (Feet)|\0"}
    wkt, outcomes = CRS("EPSG:26918+5703").to_wkt("WKT1_GDAL").encode(), set()
    for seed in range(CASES):
        rng, directory = random.Random(seed), np.array([(1, 1, 0, len(keys)), *keys], "<u2")
        for _ in range(rng.randint(1, 4)):
            column = rng.choice([0, 0, 1, 2, 3, 3, 3])
            directory[rng.randrange(len(directory)), column] = rng.choice(CODES if column else KEYS)
        own = records | {34735: directory.tobytes()} | ({2112: mutated(wkt, rng)} if seed % 3 == 0 else {})
        own = {number: (mutated(data, rng) if rng.random() < 0.2 else data)[:60_000] for number, data in own.items()}
        vlrs = [laspy.VLR("LASF_Projection", number, record_data=data) for number, data in own.items()]
        outcomes.add(survives(write_las(scatter(5), crs=None, vlrs=vlrs, version="1.2", point_format=0)))
    assert True in outcomes


@pytest.mark.parametrize(("name", "point_format"), [("a.las", 6), ("a.laz", 1)])
def test_mutated_las_headers(scatter, write_las, name, point_format):
    path = write_las(scatter(20), name, point_format=point_format, crs=None, echo=1.0)
    original, outcomes = path.read_bytes(), set()
    for seed in range(CASES):
        rng, data = random.Random(seed), bytearray(original)
        for _ in range(rng.randint(1, 3)):
            data[rng.randrange(4, struct.unpack_from("<I", original, 96)[0] + 8)] = rng.choice(
                [0, 1, 255, rng.randrange(256)]
            )
        path.write_bytes(data)
        outcomes.add(survives(path))
    assert outcomes == {True, False}
