"""Datums, units and the order of axes, as files really spell them."""

import laspy
import numpy as np
import pytest
import rasterio
from pyproj import CRS

from dtmgrid import classify_points, extract, rasterize, write
from dtmgrid.errors import DtmgridWarning, InputError
from dtmgrid.io.points.cloud import open_cloud
from tests.fixtures.clouds import CORNER, Below, geo_keys

UTM = {1024: 1, 3072: 26918}


@pytest.fixture
def with_keys(scatter, write_las):
    return lambda keys, name="a.las": write_las(
        scatter(), name, crs=None, vlrs=geo_keys(keys), version="1.2", point_format=0
    )


@pytest.fixture
def text(tmp_path):
    def save(points, header=""):
        np.savetxt(tmp_path / "a.csv", points, "%.8f", ",", header=header, comments="")
        return tmp_path / "a.csv"

    return save


@pytest.mark.parametrize(
    ("keys", "code", "unit"),
    [
        ({4096: 5103, 4099: 9001}, 5703, "m"),
        ({4096: 5102, 4099: 9003}, 5702, "us-ft"),
        ({4096: 5703, 4099: 9002}, 8228, "ft"),
        ({4096: 6360, 4099: 9001}, 5703, "m"),
        ({4096: 32767, 4098: 5109, 4099: 9001}, 5709, "m"),
        ({4096: 32767, 4097: "NAVD88 - Geoid12B (US Survey Feet)"}, 6360, "us-ft"),
        ({4097: "North American Vertical Datum of 1988", 4099: 9001}, 5703, "m"),
        ({4096: 32767, 4097: "EGM96 geoid, meters"}, 5773, "m"),
    ],
)
def test_a_datum_among_the_keys_reaches_the_geotiff(with_keys, tmp_path, keys, code, unit):
    write(dsm := rasterize(with_keys(UTM | keys), fill=False), tmp_path / "out.tif")
    with rasterio.Env(GTIFF_REPORT_COMPD_CS=True), rasterio.open(tmp_path / "out.tif") as file:
        assert [part.to_epsg() for part in CRS(file.crs.to_wkt()).sub_crs_list] == [26918, code]
    assert dsm.units == unit


def test_a_datum_in_a_unit_that_has_no_code_is_kept(with_keys):
    vertical = open_cloud(with_keys(UTM | {4096: 5709, 4099: 9002})).crs.sub_crs_list[1]
    assert (vertical.datum.name, vertical.axis_info[0].unit_name) == ("Normaal Amsterdams Peil", "foot")


@pytest.mark.parametrize("code", [5030, 4979])
def test_heights_above_the_ellipsoid_are_kept(with_keys, code):
    crs = open_cloud(with_keys(UTM | {4096: code, 4099: 9002})).crs
    assert (crs.axis_info[2].name, crs.axis_info[2].unit_name) == ("Ellipsoidal height", "foot")


def test_a_datum_and_a_length_without_a_projection_are_not_degrees(with_keys):
    assert open_cloud(with_keys({2048: 4171, 3076: 9001})).crs is None
    assert open_cloud(with_keys({1026: "RGF93 / Lambert-93", 2048: 32767, 3076: 9001})).crs.to_epsg() == 2154
    assert open_cloud(with_keys({1026: "RGF93 / Lambert-93", 3076: 9002, 4099: 9002})).crs.is_engineering


@pytest.mark.parametrize(
    ("titles", "flags"),
    [
        ("elev_lowestmode,l2a_quality_flag_rel3,degrade_flag", [(1, 0), (0, 0), (1, 30)]),
        ("elevation_lm,flags,beam", [(130, 5), (128, 5), (131, 5)]),
    ],
)
def test_gedis_bad_shots_are_noise_under_any_name(text, titles, flags):
    (batch,) = open_cloud(text([(3.5, 45.5, 80, *row) for row in flags], f"lon,lat,{titles}")).batches()
    assert batch.valid.tolist() == [True, False, False]


def test_a_datum_in_a_missions_title_wins_over_its_name(text):
    cloud = open_cloud(text([(3.5, 45.5, 80)], "lon,lat,h_te_median (EGM2008)"))
    assert [part.to_epsg() for part in cloud.crs.sub_crs_list] == [4326, 3855]
    assert not cloud.files[0].is_ellipsoidal


def test_what_cannot_be_honoured_is_said(with_keys):
    with pytest.warns(DtmgridWarning, match="'Harbour zero', can't be kept"):
        open_cloud(with_keys(UTM | {4096: 32767, 4097: "Harbour zero"}))
    with pytest.raises(InputError, match="heights in centimetre"):
        open_cloud(with_keys(UTM | {4099: 1033}))
    with pytest.raises(InputError, match="depths"):
        open_cloud(with_keys(UTM | {4096: 5715}))
    with pytest.raises(InputError, match="disagree"):
        open_cloud([with_keys(UTM | {4096: 5703}), with_keys(UTM | {4096: 5030}, "b.las")])


def test_a_vertical_crs_inside_the_horizontal_one_is_found(scatter, write_las):
    wkt = f"{CRS(26918).to_wkt('WKT1_GDAL')[:-1]},{CRS(6360).to_wkt('WKT1_GDAL')}]"
    cloud = open_cloud(write_las(scatter(), crs=None, vlrs=[laspy.VLR("LASF_Projection", 2112, "", wkt.encode())]))
    assert (cloud.crs.sub_crs_list[1].to_epsg(), cloud.z_unit) == (6360, "us-ft")


def test_positions_in_feet_are_not_taken_for_metres_for_want_of_a_crs(with_keys, scatter, text):
    for path in (with_keys({3076: 9002, 4099: 9002}), text(scatter(), "X (ft),Y (ft),Z (ft)")):
        assert rasterize(path, resolution=3.048).rio.resolution() == pytest.approx((10, -10))


@pytest.mark.parametrize(
    ("title", "unit", "code"),
    [
        ("Z_US_ft", "us-ft", None),
        ("Elevation [feet]", "ft", None),
        ("Height (NAVD88 ft)", "ft", 8228),
        ("Z (m NAP)", "m", 5709),
    ],
)
def test_a_title_gives_the_unit_and_the_datum(scatter, text, title, unit, code):
    cloud = open_cloud(text(scatter(), f"x,y,{title}"), crs=32631)
    assert (cloud.z_unit, cloud.crs.sub_crs_list[1].to_epsg() if cloud.crs.is_compound else None) == (unit, code)


@pytest.mark.parametrize(("title", "factor"), [("z_mm", 1000), ("Z (centimeters)", 100), ("Elevation (km)", 0.001)])
def test_other_lengths_become_metres(scatter, text, read_points, title, factor):
    with pytest.warns(DtmgridWarning, match="converting them to metres"):
        np.testing.assert_allclose(read_points(text(scatter() * (1, 1, factor), f"x,y,{title}")), scatter())


@pytest.mark.parametrize(
    ("crs", "columns", "swapped", "said"),
    [
        (4326, (48, 11), False, "as longitude, latitude and height;"),
        (4326, (35, 139), True, "as latitude, longitude"),
        (4258, (60, 10), True, "as latitude, longitude"),
        (31467, (5_400_000, 3_500_000), True, "as northing, easting"),
        (32631, (5_400_000, 500_000), False, "only the reverse fits"),
    ],
)
def test_the_order_of_unnamed_columns_is_told_or_stated(site, text, crs, columns, swapped, said):
    scale = 1e-5 if CRS(crs).is_geographic else 1
    path = text((site[0] - CORNER) * (scale, scale, 1) + (*columns, 0))
    with pytest.warns(DtmgridWarning, match=said):
        result = extract(rasterize(path, crs=crs, resolution=1), Below())
    assert result.dtm.rio.bounds()[:2] == pytest.approx(columns[::-1] if swapped else columns, abs=3 * scale)
    np.testing.assert_array_equal(classify_points(path, result), site[1])


@pytest.mark.parametrize(
    ("crs", "columns", "header"), [(4326, (139, 35), ""), (31467, (3.5e6, 5.4e6), ""), (4326, (48, 11), "lat,lon,z")]
)
def test_an_order_that_is_plain_needs_no_word(text, crs, columns, header):
    (batch,) = open_cloud(text([(*columns, 5)] * 3, header), crs=crs).batches()
    assert batch.x[0] == columns[bool(header)]
