"""The same terrain comes out, however the scene was saved."""

import functools

import numpy as np
import pytest
import rasterio
from affine import Affine
from scipy.ndimage import gaussian_filter

import dtmgrid
from dtmgrid.io.rasters.layers import values_on

pytestmark = pytest.mark.filterwarnings("ignore::dtmgrid.DtmgridWarning", "ignore::PendingDeprecationWarning")

ENGINES = ["mrf", "crf"]
US_FOOT = 1200 / 3937


def terrain(path, engine):
    return dtmgrid.extract(path, engine).dtm.to_numpy()


def rmse(difference):
    return np.sqrt(np.mean(difference**2))


def village(rng):
    surface = 100 + gaussian_filter(rng.normal(0, 60, (90, 110)), 12) + rng.normal(0, 0.03, (90, 110))
    for row, col, tall, wide in rng.integers((0, 0, 6, 6), (80, 100, 18, 18), (10, 4)):
        roof = np.s_[row : row + tall, col : col + wide]
        surface[roof] = surface[roof].max() + rng.uniform(4, 12)
    surface[40:44, 50:60] = np.nan
    return surface.astype(np.float32)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("engine", ENGINES)
def test_shifts_flips_and_units(save, engine, seed):
    rng = np.random.default_rng(seed)
    surface = village(rng)
    expected = terrain(save(surface, "plain.tif"), engine)

    north, east = rng.choice([1, -1], 2).tolist()
    lift, (x, y) = rng.uniform(-500, 7900), rng.uniform(2e5, 8e5, 2)
    crs, xy_unit, z_unit = [
        ("EPSG:2263", US_FOOT, US_FOOT),
        ("EPSG:2263+5703", US_FOOT, 1),
        ("EPSG:26918+8228", 1, 0.3048),
        ("EPSG:2253", 0.3048, 0.3048),
    ][seed]
    stored, across, down = (surface[::north, ::east].astype(float) + lift) / z_unit, east / xy_unit, -north / xy_unit
    if transposed := seed % 2:
        path = save(stored.T, crs=crs, transform=Affine(0, across, x, down, 0, y))
    else:
        path = save(stored, crs=crs, transform=Affine(across, 0, x, 0, down, y))
    found = terrain(path, engine)
    assert rmse((found.T if transposed else found)[::north, ::east] * z_unit - lift - expected) < 0.05


@functools.cache
def clean_terrain(path, engine):
    return terrain(path, engine)


# How to store heights z on 1 m cells, with which profile, and how to undo that for the terrain.
REENCODINGS = {
    "survey feet": (
        lambda z: z / US_FOOT,
        {"crs": "EPSG:2263", "transform": Affine(1 / US_FOOT, 0, 997_000, 0, -1 / US_FOOT, 238_000)},
        lambda z: z * US_FOOT,
    ),
    "degrees": (
        np.copy,
        {"crs": "EPSG:4326", "transform": Affine(1 / 84_367, 0, -73.95, 0, -1 / 111_051, 40.822)},
        np.copy,
    ),
    "web mercator": (
        np.copy,
        {"crs": "EPSG:3857", "transform": Affine(1.3195, 0, -8_232_000, 0, -1.3246, 4_986_000)},
        np.copy,
    ),
    "south up": (np.flipud, {"transform": Affine(1, 0, 588_433, 0, 1, 4_519_035)}, np.flipud),
    "rotated": (np.copy, {"transform": Affine(0.8, 0.6, 588_433, 0.6, -0.8, 4_519_492)}, np.copy),
    "at 8,000 m": (lambda z: z + 8000, {}, lambda z: z - 8000),
    "scaled integers": (
        lambda z: np.round((z - 50) * 100).astype(np.int16),
        {"attrs": {"scales": [0.01], "offsets": [50]}},
        np.copy,
    ),
}


@pytest.mark.parametrize("name", REENCODINGS)
@pytest.mark.parametrize("engine", ENGINES)
def test_a_real_city_reencoded(shared, save, engine, name):
    clean = shared / "dsm" / "nyc_ccny.tif"
    encode, profile, decode = REENCODINGS[name]
    with rasterio.open(clean) as file:
        path = save(encode(file.read(1)), **profile)
    assert rmse(decode(terrain(path, engine)) - clean_terrain(clean, engine)) < 0.05


@pytest.mark.parametrize(("crs", "resolution"), [(4326, None), (3857, None), (26918, (0.5, 1))])
@pytest.mark.parametrize("engine", ENGINES)
def test_a_real_city_resampled(shared, engine, crs, resolution):
    clean = shared / "dsm" / "nyc_ccny.tif"
    dsm = dtmgrid.open_dsm(clean).compute()
    found = dtmgrid.extract(dsm.rio.reproject(crs, resolution=resolution), engine).dtm.compute()
    difference = values_on(found, dsm).to_numpy() - clean_terrain(clean, engine)
    assert np.isnan(difference).mean() < 0.01
    assert rmse(difference[~np.isnan(difference)]) < 0.3
