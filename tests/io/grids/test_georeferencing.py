"""Georeferencing is never lost or changed in silence, and files around an input or an output do no harm."""

import zipfile

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS
from rasterio.control import GroundControlPoint

from dtmgrid import DtmgridWarning, open_dsm, write
from dtmgrid.errors import InputError
from dtmgrid.io.crs.units import length_named
from dtmgrid.io.grids.georeference import crs_of, transform_of
from dtmgrid.io.inputs import names_clouds
from dtmgrid.io.rasters.dsm import as_dsm
from tests.fixtures.rasters import mask_on

pytestmark = pytest.mark.filterwarnings(
    "error::dtmgrid.DtmgridWarning", "ignore::rasterio.errors.NotGeoreferencedWarning"
)

HARBOUR = 'VERT_CS["Harbour height",VERT_DATUM["Harbour datum",2005],UNIT["metre",1],AXIS["Up",UP]]'


def crs_in(path):
    with rasterio.open(path) as file:
        return file.crs and CRS(file.crs.to_wkt())


@pytest.mark.parametrize("cog", [False, True])
@pytest.mark.parametrize(
    ("crs", "in_keys"), [(CRS(32631).to_3d(), CRS(32631)), (CRS("+proj=eqearth +lon_0=10 +datum=WGS84"), None)]
)
def test_what_keys_cannot_hold_goes_to_a_sidecar(save, heights, tmp_path, crs, in_keys, cog):
    path, output = save(heights, crs=crs.to_wkt()), tmp_path / "out.tif"
    with pytest.warns(DtmgridWarning, match=r"CRS.*out\.tif\.aux\.xml"):
        write(open_dsm(path), output, cog=cog)
    assert crs_in(output) == crs_in(path)
    assert sorted(file.name for file in tmp_path.glob("*out*")) == ["out.tif", "out.tif.aux.xml"]
    (tmp_path / "out.tif.aux.xml").unlink()
    assert crs_in(output) == in_keys


@pytest.mark.parametrize("crs", ["EPSG:7415", "EPSG:4979", "EPSG:3857", "IAU_2015:30135", "ESRI:102003", "EPSG:5514"])
def test_what_keys_hold_needs_no_sidecar(save, heights, tmp_path, crs):
    path = save(heights, crs=crs, transform=Affine(1e-3, 0, 5, 0, -1e-3, 5))
    write(open_dsm(path), tmp_path / "out.tif")
    assert (crs_in(tmp_path / "out.tif"), len(list(tmp_path.iterdir()))) == (crs_in(path), 2)


def test_a_datum_without_a_code_is_kept(save, heights, tmp_path):
    crs = f'COMPD_CS["Port",{CRS(32631).to_wkt("WKT1_GDAL")},{HARBOUR}]'
    with pytest.warns(DtmgridWarning, match="heights' part"):
        write(open_dsm(save(heights), crs=crs), tmp_path / "out.tif")
    assert crs_in(tmp_path / "out.tif").sub_crs_list[1].datum.name == "Harbour datum"


@pytest.mark.parametrize("opener", [open_dsm, rioxarray.open_rasterio])
def test_the_datum_of_an_old_geotiff_is_kept(save, heights, tmp_path, opener):
    write(opener(save(heights, crs="EPSG:32631+5773", GEOTIFF_VERSION="1.0")), tmp_path / "out.tif")
    assert crs_in(tmp_path / "out.tif").sub_crs_list[1].to_epsg() == 5773


def test_a_datum_that_the_user_replaces_is_missed(save, heights):
    with pytest.warns(DtmgridWarning, match="no vertical datum"):
        open_dsm(save(heights, crs="EPSG:32631+5773"), crs=32632)


@pytest.mark.parametrize("opener", [open_dsm, rioxarray.open_rasterio])
def test_control_points_give_a_grid_or_are_refused(save, heights, opener):
    points = [GroundControlPoint(r, c, 5e5 + 0.3 * c, 5e6 - 0.3 * r) for r in (0, 40) for c in (0, 50)]
    with pytest.warns(DtmgridWarning, match="control points"):
        dsm = as_dsm(opener(save(heights, transform=None, gcps=points)))
    assert transform_of(dsm).almost_equals(Affine(0.3, 0, 5e5, 0, -0.3, 5e6), 1e-8)
    assert crs_of(dsm).to_epsg() == 32631
    points[0].x += 2
    with pytest.raises(InputError, match="no regular grid"):
        as_dsm(opener(save(heights, "bent.tif", transform=None, gcps=points)))


@pytest.mark.parametrize(
    ("metres", "spellings"),
    [
        (1, ["Meters", "mètre", "m a.s.l.", "metres above sea level", "mAOD", "m (EGM96)"]),
        (0.3048, ["Feet", "ft.", "feet NAVD88", "international foot"]),
        (1200 / 3937, ["US_survey_foot", "Foot_US", "ft (US)", "U.S. Survey Feet", "us-ft"]),
        (0.01, ["centimeters", "cm"]),
        (0.9144, ["yards"]),
        (None, ["m/s", "m2", "degC", "percent"]),
    ],
)
def test_spellings_of_units(metres, spellings):
    assert [length_named(spelling) for spelling in spellings] == pytest.approx([metres] * len(spellings))


def test_a_unit_is_honoured_or_refused(save, heights):
    kilometres = save(heights / 1000, attrs={"units": ["km"]})
    with pytest.warns(DtmgridWarning, match="converting"):
        assert_allclose(open_dsm(kilometres), heights, rtol=1e-6)
    assert_array_equal(open_dsm(kilometres, z_unit="m"), heights / 1000)
    assert open_dsm(save(heights, "tag.tif", tags={"UNITS": "feet"})).units == "ft"
    with pytest.raises(InputError, match=r"cubits.*--z-unit"):
        open_dsm(save(heights, "odd.tif", attrs={"units": ["cubits"]}))
    with pytest.raises(InputError, match="depths"):
        open_dsm(save(heights, "sea.tif", crs="EPSG:32631+5715"))


def test_a_unit_that_overrules_the_crs_keeps_its_datum(save, heights):
    assert crs_of(open_dsm(save(heights, crs="EPSG:26918+6360"), z_unit="m")).sub_crs_list[1].to_epsg() == 5703


def test_radii_become_heights_without_losing_precision(save, heights):
    stored = np.round(heights * 100).astype(np.int16)
    path = save(stored, crs="IAU_2015:30135", attrs={"scales": [0.01], "offsets": [1_737_400]})
    array = rioxarray.open_rasterio(path)
    with pytest.warns(DtmgridWarning, match="subtracting its radius, 1737400 m"):
        assert_allclose(open_dsm(path), heights, atol=1e-4)
        assert_allclose(as_dsm(array), heights, atol=1e-4)


def test_a_mask_meets_a_dsm_across_the_antimeridian(save, heights):
    dsm = open_dsm(save(heights, crs=4326, transform=Affine(1e-4, 0, 179.998, 0, -1e-4, -16)))
    beyond = save(np.ones((20, 20), "u1"), "mask.tif", crs=4326, transform=Affine(2e-4, 0, -180, 0, -2e-4, -16))
    assert_array_equal(mask_on(beyond, dsm), np.indices(heights.shape)[1] >= 20)


@pytest.mark.parametrize(("name", "settings"), [("a.tif", {"USE_RRD": True}), ("link.tif", {})])
def test_overwriting_leaves_no_stale_overviews(save, heights, tmp_path, name, settings):
    dsm, path = open_dsm(save(heights)), tmp_path / name
    (tmp_path / "link.tif").symlink_to(save(heights, "a.tif"))
    with rasterio.Env(TIFF_USE_OVR=True, **settings), rasterio.open(path, "r+") as file:
        file.build_overviews([2])
    (tmp_path / "a.tfw").touch()
    (tmp_path / "link.aux").write_text("another program's")
    write(dsm + 50, path, overwrite=True)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.tif", "dsm.tif", "link.aux", "link.tif"]
    assert (tmp_path / "link.tif").is_symlink()


def test_an_input_keeps_its_sidecar_while_it_is_written(save, heights, tmp_path):
    path = save(np.round(heights * 100).astype(np.int16))
    scale = '<PAMDataset><PAMRasterBand band="1"><Scale>0.01</Scale></PAMRasterBand></PAMDataset>'
    (tmp_path / "dsm.tif.aux.xml").write_text(scale)
    write(rioxarray.open_rasterio(path, mask_and_scale=True, chunks={"x": 16}, lock=False), tmp_path / "out.tif")
    assert_allclose(open_dsm(tmp_path / "out.tif"), heights, atol=1e-4)


def test_members_of_archives(save, heights, tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.write(save(heights), "good.tif")
        archive.writestr("bad.tif", "words")
    inside = f"/vsizip/{tmp_path}/all.zip"
    assert_array_equal(open_dsm(f"{inside}/good.tif"), heights)
    assert not names_clouds(f"{inside}/good.tif")
    for member, cause in {"bad.tif": "not a raster", "absent.tif": "does not exist"}.items():
        with pytest.raises(InputError, match=cause):
            open_dsm(f"{inside}/{member}")


def test_a_mosaic_whose_tile_was_rewritten_is_another_array(save, heights, tmp_path):
    rasterio.shutil.copy(save(heights), tmp_path / "all.vrt", driver="VRT")
    old = open_dsm(tmp_path / "all.vrt").persist()
    assert open_dsm(tmp_path / "all.vrt").data.name == old.data.name
    save(heights + 50)
    assert_allclose(open_dsm(tmp_path / "all.vrt") - old, 50, atol=1e-4)


@pytest.mark.parametrize("west", [-180, 0])
@pytest.mark.parametrize(
    ("crs", "corner", "cell"),
    [(4326, (179.8, 10), 0.01), (4326, (-0.2, 10), 0.01), (32601, (1e5, 1e6), 5e3), (32631, (1e5, 1e6), 5e3)],
)
def test_a_global_mask_covers_a_dsm_on_either_seam(save, heights, west, crs, corner, cell):
    dsm = open_dsm(save(heights, crs=crs, transform=Affine(cell, 0, corner[0], 0, -cell, corner[1])))
    world = save(np.ones((180, 360), "u1"), "mask.tif", crs=4326, transform=Affine(1, 0, west, 0, -1, 90))
    assert mask_on(world, dsm).all()
