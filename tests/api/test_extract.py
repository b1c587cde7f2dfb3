import gc
from dataclasses import dataclass, field

import dask
import numpy as np
import pytest
import xarray as xr
from affine import Affine
from scipy import ndimage

import dtmgrid
from dtmgrid.engines.base import Estimate
from dtmgrid.engines.registry import ENGINES
from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io.grids.georeference import on_grid


@dataclass(frozen=True)
class Opening:
    """A user's own engine."""

    width: float = 15
    scenes: list = field(default_factory=list, init=False)
    name = "opening"

    def halo(self, cell):
        return round(self.width / cell)

    def run(self, scene):
        self.scenes.append(scene)
        opened = ndimage.grey_opening(np.nan_to_num(scene.height, nan=1e5), round(self.width / scene.cell))
        ground = scene.height - opened < 1.5
        return Estimate(ground, np.where(ground, scene.height, np.nan), changes=(0.5, 0.1))


def as_dsm(values, down=1, across=1, units="m"):
    transform = Affine(across, 0, 5e5, 0, -down, 5e6)
    return on_grid(np.asarray(values, np.float32), transform, "EPSG:32631", units=units)


def hillside(down=1, across=1, extent=(90, 120)):
    """A tilted plane, and where a house stands on it."""
    south, east = np.indices((round(extent[0] / down), round(extent[1] / across))) + 0.5
    south, east = south * down, east * across
    return 100 + 0.1 * south + 0.05 * east, (abs(south - 42) < 6) & (abs(east - 60) < 6)


def test_outputs_of_a_known_scene():
    plane, house = hillside()
    surface = plane + 8 * house
    surface[70:75, 20:30] = surface[:, :4] = np.nan
    dsm = as_dsm(surface)
    result = dtmgrid.extract(dsm, Opening(), source="stereo").compute()

    expected = np.where(np.isnan(surface), 3, np.where(house, 2, 1))
    expected[:, :4] = 0
    np.testing.assert_array_equal(result.mask, expected)
    np.testing.assert_array_equal(result.ground, expected == 1)
    np.testing.assert_allclose(result.dtm, np.where(expected > 0, plane, np.nan), atol=0.005)
    np.testing.assert_allclose(result.ndsm, surface - plane, atol=0.005)
    np.testing.assert_array_equal(result.probability, np.where(np.isnan(surface), np.nan, house))
    np.testing.assert_allclose(result.changes[:3], [0.5, 0.1, np.nan])
    assert result.source == "stereo"
    assert (result.dtm.rio.crs, result.dtm.rio.transform()) == (dsm.rio.crs, dsm.rio.transform())
    assert {"engine": "opening", "width": 15, "units": "m"}.items() <= result.dtm.attrs.items()


def test_nothing_is_computed_early():
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    dsm = as_dsm(hillside()[0])
    with dask.config.set(scheduler=refuse):
        result = dtmgrid.extract(dsm, Opening(), ground_mask=dsm > 105, image=dsm)
        assert dtmgrid.fill_voids(dsm).chunks
    assert all(variable.chunks is not None for variable in result.data_vars.values())


def test_the_engine_runs_once_for_each_chunk_whatever_is_asked():
    engine = Opening()
    result = dtmgrid.extract(as_dsm(hillside()[0]), engine, chunk_size=64)
    dask.compute(result.dtm, result.ground.data.to_delayed()[0, 0])
    result.ndsm.compute()
    assert sorted(scene.height.shape for scene in engine.scenes) == [(42, 72), (42, 80), (80, 72), (80, 80)]


def test_the_scratch_folder_goes_with_the_result(tmp_path, monkeypatch):
    monkeypatch.setenv("DTMGRID_SCRATCH", str(tmp_path))
    dtm = dtmgrid.extract(as_dsm(hillside()[0]), Opening()).dtm
    assert dtm.notnull().all() and list(tmp_path.iterdir())
    del dtm
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("cells", [(0.25, 0.25), (0.3, 0.6), (1, 3), (2, 0.5), (1.2, 1)])
def test_any_cells_give_the_same_terrain(cells):
    plane, house = hillside(*cells)
    engine = Opening()
    result = dtmgrid.extract(as_dsm(plane + 8 * house, *cells), engine, source="lidar").compute()
    assert 0.8 < engine.scenes[0].cell < 1.2
    assert abs(result.dtm - plane).max() < 0.06
    np.testing.assert_array_equal(result.ground, ~house)


def test_fine_cells_keep_the_detail_of_bare_ground_but_not_clutter():
    plane, house = hillside(0.1, 0.1, (60, 110))
    ground = plane + 0.06 * np.sin(np.arange(plane.shape[1]) / 3)
    clutter = np.zeros_like(ground)
    clutter[300:305, 200:900] = 0.5  # A hedge.
    clutter[450:550, 100:300] = np.random.default_rng(0).uniform(0, 0.3, (100, 200))  # Rough grass.
    result = dtmgrid.extract(as_dsm(ground + clutter + 8 * house, 0.1, 0.1), Opening(), source="lidar").compute()
    error = result.dtm.to_numpy() - ground
    assert abs(error[150:280]).max() < 1e-4
    assert abs(error[300:305]).max() < 0.15
    assert not result.ground[300:305, 200:900].any()
    assert abs(error[450:550, 100:300].mean()) < 0.05


@pytest.mark.parametrize("cell", [1, 0.25])
def test_masks_overrule_the_engine(cell):
    plane, house = hillside(cell, cell)
    road = np.zeros_like(house)
    road[21] = True
    surface = plane + 8 * house + 0.2 * road
    masks = {"ground_mask": as_dsm(house | road, cell, cell), "object_mask": as_dsm(road, cell, cell)}
    result = dtmgrid.extract(as_dsm(surface, cell, cell), Opening(), source="lidar", **masks).compute()
    np.testing.assert_array_equal(result.mask.to_numpy()[house], 1)
    np.testing.assert_array_equal(result.mask.to_numpy()[road], 2)
    np.testing.assert_allclose(result.dtm.to_numpy()[house], surface[house], atol=1e-3)
    np.testing.assert_allclose(result.dtm.to_numpy()[road], plane[road], atol=0.05)


def test_the_guide_is_seamless_across_survey_tiles():
    class Echo(Opening):
        def survey(self, overview):
            return overview.height[None]

        def run(self, scene):
            return Estimate(scene.height > 0, scene.guide[0])

    ramp = np.tile(np.arange(4400) / 10, (8, 1))
    dtm = dtmgrid.extract(as_dsm(ramp), Echo(), source="lidar").dtm
    np.testing.assert_allclose(dtm[:, 2:-2], ramp[:, 2:-2] - 0.15, atol=1e-3)


def test_orientation_and_unit_are_restored():
    plane, house = hillside(0.5, 0.5, (91.5, 530))
    dsm = as_dsm(plane + 8 * house, 0.5, 0.5)
    in_feet = (dsm / 0.3048).assign_attrs(units="ft")[::-1, ::-1]
    expected, result = (dtmgrid.extract(given, Opening(), source="lidar").dtm for given in (dsm, in_feet))
    assert result.units == "ft"
    xr.testing.assert_allclose(result[::-1, ::-1].drop_vars("spatial_ref") * 0.3048, expected.drop_vars("spatial_ref"))


def test_filled_cells_of_a_cloud_do_not_vote():
    plane, house = hillside()
    dsm = as_dsm(plane - house).assign_coords(measured=(("y", "x"), ~house))
    result = dtmgrid.extract(dsm, Opening()).compute()
    np.testing.assert_array_equal(result.mask, np.where(house, 3, 1))
    np.testing.assert_allclose(result.dtm, plane, atol=0.005)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("shape", "cell"), [((1, 1), 1), ((1, 1), 0.1), ((1, 70), 0.5), ((70, 1), 2), ((40, 40), 1)])
def test_a_flat_scene_of_any_shape_is_its_own_terrain(engine, shape, cell):
    result = dtmgrid.extract(as_dsm(np.full(shape, -3), cell, cell), engine)
    np.testing.assert_allclose(result.dtm, -3, atol=0.01)


def test_cells_that_are_degrees_taken_for_metres_are_refused():
    with pytest.raises(InputError, match="check the CRS"):
        dtmgrid.extract(as_dsm(np.zeros((4, 4)), 1e-5, 1e-5), Opening())


def test_no_ground_at_all():
    dsm = as_dsm(hillside()[0])
    with pytest.warns(dtmgrid.DtmgridWarning, match="every cell"), pytest.raises(InputError, match="no ground"):
        dtmgrid.extract(dsm, Opening(), object_mask=dsm > 0).dtm.compute()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"engine": "smrf"}, "choose crf or mrf"),
        ({"engine": Opening}, "pass an instance"),
        ({"preset": "paper"}, "preset doesn't apply"),
        ({"source": "radar"}, "no source"),
        ({"chunk_size": 0}, "chunk size"),
    ],
)
def test_senseless_settings(settings, message):
    with pytest.raises(ParameterError, match=message):
        dtmgrid.extract(as_dsm(np.zeros((4, 4))), **{"engine": Opening()} | settings)


def test_an_engine_that_returns_the_wrong_shape_is_named():
    class Careless(Opening):
        def run(self, scene):
            return Estimate(scene.height[1:] > 0, scene.height)

    with pytest.raises(ParameterError, match="opening must return"):
        dtmgrid.extract(as_dsm(np.zeros((4, 4))), Careless()).dtm.compute()


def test_write_names_swapped_arguments(tmp_path):
    with pytest.raises(dtmgrid.DtmgridError, match="the grid first"):
        dtmgrid.write(tmp_path / "dtm.tif", as_dsm(hillside()[0]))
