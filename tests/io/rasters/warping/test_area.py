from dataclasses import replace

import pytest
from affine import Affine
from pyproj import CRS

from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io.rasters.area import GeoGrid, GridRequest

NATIVE = GeoGrid(Affine(2, 0, 1000, 0, -2, 5000), (100, 150), CRS("EPSG:32631+5773"))


@pytest.mark.parametrize(
    ("asked", "transform", "shape"),
    [
        ({"bounds": (1010, 4900, 1030, 4950)}, Affine(2, 0, 1010, 0, -2, 4950), (25, 10)),
        ({"bounds": (1011, 4901, 1031, 4951)}, Affine(2, 0, 1010, 0, -2, 4952), (26, 11)),
        ({"bounds": (1011, 4901, 1031, 4951), "resolution": 5}, Affine(5, 0, 1011, 0, -5, 4951), (10, 4)),
        ({"bounds": (980, 4990, 1010, 5010)}, Affine(2, 0, 980, 0, -2, 5010), (10, 15)),
        ({"resolution": 7}, Affine(7, 0, 1000, 0, -7, 5000), (29, 43)),
    ],
)
def test_the_grid_that_is_asked_for(asked, transform, shape):
    assert GridRequest.of(**asked).for_output(NATIVE) == GeoGrid(transform, shape, NATIVE.crs)


def test_points_are_gridded_on_the_output_and_its_margin():
    request = replace(GridRequest.of((1011, 4901, 1031, 4951), resolution=5), margin=12)
    assert request.area_in(NATIVE.crs) == (999, 4889, 1043, 4963)
    assert request.for_points(NATIVE) == GeoGrid(Affine(5, 0, 996, 0, -5, 4966), (16, 10), NATIVE.crs)


def test_bounds_cross_the_antimeridian():
    native = GeoGrid(Affine(0.01, 0, 179, 0, -0.01, -16), (100, 200), CRS(4326))
    assert GridRequest.of((179.5, -17, -179.5, -16)).for_output(native).bounds == pytest.approx(
        (179.5, -17, 180.5, -16)
    )
    assert GridRequest.of((-179.9, -17, -179.5, -16)).for_output(native).shape == (100, 40)


def test_senseless_requests():
    for asked in ({"bounds": (1, 2, 3)}, {"bounds": (1030, 4900, 1010, 4950)}, {"resolution": 0}, {"like": 3}):
        with pytest.raises(ParameterError):
            GridRequest.of(**asked).for_output(NATIVE)
    with pytest.raises(InputError, match="covers 1000 4800 1300 5000"):
        GridRequest.of((4, 51, 5, 52)).for_output(NATIVE)
    with pytest.raises(ParameterError, match="limit of 200,000,000"):
        GridRequest.of(resolution=0.01).for_output(NATIVE)
