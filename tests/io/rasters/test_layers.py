import dask
import numpy as np
import pytest
import rioxarray
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer

from dtmgrid import DtmgridWarning, open_dsm
from dtmgrid.api.preview import hillshade
from dtmgrid.errors import InputError
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.layers import image_on, map_around, values_on
from tests.fixtures.rasters import mask_on

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture
def dsm(save, heights):
    return open_dsm(save(heights), chunk_size=19)


@pytest.fixture
def block():
    block = np.zeros((40, 50), np.uint8)
    block[10:20, 20:44] = 1
    return block


def test_masks_on_other_grids(save, dsm, block):
    masks = [
        save(block * 255, "same.tif"),
        save(np.where(block, 1, 9).astype(np.uint8), "nodata.tif", nodata=9),
        save(block.repeat(4, 0).repeat(4, 1), "fine.tif", transform=Affine(0.25, 0, 5e5, 0, -0.25, 45e5)),
        save(block[::2, ::2], "coarse.tif", transform=Affine(2, 0, 5e5, 0, -2, 45e5)),
        save(block[::-1], "south up.tif", transform=Affine(1, 0, 5e5, 0, 1, 45e5 - 40)),
        save(block[10:20, 20:44], "crop.tif", transform=Affine(1, 0, 5e5 + 20, 0, -1, 45e5 - 10)),
        save(block, "no georeferencing.tif", transform=None, crs=None),
    ]
    for mask in masks:
        assert_array_equal(mask_on(mask, dsm), block, err_msg=mask.name)
        assert_array_equal(mask_on(rioxarray.open_rasterio(mask), dsm), block, err_msg=mask.name)


def test_another_crs_is_reprojected_whatever_the_chunks(save, dsm):
    to_degrees = Transformer.from_crs(32631, 4326, always_xy=True)
    west, north = to_degrees.transform(5e5 - 10, 45e5 + 10)
    lon, lat = np.meshgrid(west + 4e-6 * (np.arange(240) + 0.5), north - 4e-6 * (np.arange(160) + 0.5))
    x, y = to_degrees.transform(lon, lat, direction="INVERSE")
    path = save(
        x - 5e5 + 2 * (45e5 - y), "plane.tif", crs="EPSG:4326", transform=Affine(4e-6, 0, west, 0, -4e-6, north)
    )
    plane = values_on(path, dsm)
    assert_allclose(plane, 2 * (45e5 - dsm.y) + dsm.x - 5e5, atol=1e-3)
    assert_array_equal(plane, values_on(rioxarray.open_rasterio(path, chunks=50), dsm.chunk(-1)))


def test_an_image_is_stretched_lazily_and_has_voids_where_it_ends(save, dsm, block):
    bands = np.stack([400 + 1000 * block.astype(np.uint16), 900 - 500 * block.astype(np.uint16)])
    path = save(bands[..., :45], "ortho.tif")
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed too early")):
        image = image_on(path, dsm)
    assert (image.dims, image.compute().dtype) == (("band", "y", "x"), np.float32)
    assert_array_equal(image[..., :45], np.stack([block, 1 - block])[..., :45])
    assert image[..., 45:].isnull().all()


def test_layers_that_cannot_be_placed(save, dsm, block):
    with pytest.raises(InputError, match="doesn't overlap"):
        mask_on(save(block, "elsewhere.tif", crs="EPSG:32632"), dsm)
    with pytest.raises(InputError, match="georeference it"):
        mask_on(save(block[1:], "loose.tif", crs=None, transform=None), dsm)
    with pytest.warns(DtmgridWarning, match="assuming that they share it"):
        mask_on(save(block, "shifted.tif", crs=None, transform=Affine(1, 0, 5e5 + 1, 0, -1, 45e5)), dsm)


def test_hillshade_is_lit_from_the_north_west():
    facing_the_sun = np.add.outer(np.arange(5.0), 2 * np.arange(5.0)) * np.sqrt(0.5)
    facing_the_sun[2, 2] = np.nan
    assert_allclose(hillshade(facing_the_sun, 1, 2), np.where(np.isnan(facing_the_sun), np.nan, 1), atol=1e-6)
    assert_allclose(hillshade(-facing_the_sun, 1, 2)[0], 0, atol=1e-6)
    assert_allclose(hillshade(np.zeros((1, 1)), 1), np.sqrt(0.5))


def test_a_map_of_tiles_is_read_around_an_area_in_metres(save):
    trees = np.tile(np.uint8([0] * 25 + [30] * 25), (40, 1))
    west, east, far = (
        save(trees, f"{x}.tif", transform=Affine(1, 0, 500_000 + x, 0, -1, 4_500_000), attrs={"units": ["ft"]})
        for x in (0, 50, 9_000_000)
    )
    area = GeoGrid(Affine(1, 0, 500_040, 0, -1, 4_500_000), (40, 20), GeoGrid.of(west).crs)
    found = map_around([west, east, far], area, "the map", is_terrain=False)
    np.testing.assert_allclose(found.values[0], np.tile(trees, 2)[:, 32:68] * 0.3048, rtol=1e-6)
    with pytest.raises(InputError, match="doesn't overlap"):
        map_around(far, area, "the map", is_terrain=False)
