import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Transformer

import dtmgrid
from dtmgrid.cli import main
from dtmgrid.io.grids.georeference import on_grid

WEST, NORTH = 500_000, 4_500_000
SOUTH, EAST = np.indices((100, 120)) + 0.5
PLANE = (300 + 0.2 * EAST - 0.1 * SOUTH).astype(np.float32)


def grid(heights, unit="m", cell=1):
    return on_grid(np.asarray(heights, "f4"), Affine(cell, 0, WEST, 0, -cell, NORTH), CRS(32631), units=unit)


def box(west, north, east, south):
    return shapely.box(WEST + west, NORTH - south, WEST + east, NORTH - north)


def cells(outline):
    return shapely.contains_xy(outline, WEST + EAST, NORTH - SOUTH)


def table(*rows):
    edits = pd.DataFrame([(*row, None)[:3] for row in rows], columns=["geometry", "action", "height"])
    edits.attrs["crs"] = CRS(32631)
    return edits


def edited(heights, *rows, **options):
    return dtmgrid.edit(grid(heights), table(*rows), **options).to_numpy()


@pytest.mark.parametrize("roof", [box(30, 30, 70, 60), box(90, -5, 125, 40)], ids=["inside", "in a corner"])
def test_a_roof_is_removed_to_its_rim_and_the_slope_goes_on(roof):
    assert_allclose(edited(PLANE + 6 * cells(roof), (roof, "remove")), PLANE, atol=0.01)


def test_remove_fills_the_voids_that_it_encloses_and_leaves_the_collar():
    collar = EAST < 10
    mended = edited(np.where(collar | cells(box(20, 40, 25, 45)), np.nan, PLANE), (box(5, 30, 40, 60), "remove"))
    assert_allclose(mended, np.where(collar, np.nan, PLANE), atol=0.01)


def test_restore_brings_back_a_bank_without_its_noise_car_or_tree():
    bank = PLANE + np.clip(4 - 0.4 * abs(SOUTH - 50), 0, 3.2)
    clutter = 1.5 * cells(box(30, 25, 35, 28)) + 9 * (np.hypot(EAST - 80, SOUTH - 70) < 4)
    dsm = bank + clutter + np.random.default_rng(0).normal(0, 0.1, bank.shape)
    error = (edited(PLANE, (box(-5, 10, 130, 90), "restore"), dsm=grid(dsm / 0.3048, "ft")) - bank)[:, 3:-3]
    assert abs(error).max() < 0.4 and error.std() < 0.06


def test_restore_leaves_the_terrain_where_there_is_no_surface():
    mended = edited(PLANE, (box(10, 10, 110, 90), "restore"), dsm=grid(PLANE[:, :60] + 1))
    assert_allclose((mended - PLANE)[50, 55:], [1, 1, 1, 0.75, 0.25] + [0] * 60, atol=0.01)


def test_smooth_loses_lumps_and_is_not_drawn_to_a_wall_outside():
    field, wall = box(-5, 10, 80, 90), 20 * (EAST > 80)
    lumps = 0.5 * np.sin(EAST) * np.sin(SOUTH * 0.8) * cells(field)
    assert_allclose(edited(PLANE + wall + lumps, (field, "smooth"), blend=0), PLANE + wall, atol=0.2)


def test_flatten_takes_the_lowest_of_the_outline_and_fades_in():
    pond = edited(PLANE, (box(20, 20, 60, 60), "flatten"), blend=5)
    assert_allclose(pond[26:54, 26:54], PLANE[59, 19], atol=1e-4)
    assert abs(np.diff(pond)).max() < (PLANE[20, 60] - PLANE[59, 19]) / 5 + 0.2


def test_edits_apply_in_order_and_chunks_change_nothing():
    rough = PLANE + np.random.default_rng(0).normal(0, 0.2, PLANE.shape)
    rows = [(box(10, 10, 90, 90), "smooth"), (box(20, 20, 80, 80), "flatten"), (box(50, 40, 70, 60), "flatten", 250)]
    rows += [(box(45, 35, 60, 65), "remove"), (box(85, 5, 115, 95), "restore")]
    whole, stepwise = edited(rough, *rows, dsm=grid(rough + 1)), rough
    for row in rows:
        stepwise = edited(stepwise, row, dsm=grid(rough + 1))
    assert_array_equal(whole, stepwise)
    assert_allclose(dtmgrid.edit(grid(rough).chunk(33), table(*rows), dsm=grid(rough + 1)), whole, atol=0.01)
    assert whole[50, 65] == 250


def test_only_the_blocks_near_a_polygon_are_read():
    read = []
    lazy = grid(PLANE).chunk(20)
    lazy.data = lazy.data.map_blocks(lambda block: read.append(block.size) or block, meta=np.empty((0, 0), "f4"))
    dtmgrid.edit(lazy, table((box(8, 8, 11, 11), "remove"), (box(90, 70, 99, 80), "smooth")))[:20, :20].compute()
    assert read == [400]


def test_a_format_without_fields_takes_an_action_for_all(save, save_shapes, tmp_path):
    roof = box(30, 30, 70, 60)
    paths = save(PLANE + 6 * cells(roof).astype("f4")), save_shapes([roof], "e.dxf"), tmp_path / "o.tif"
    assert "give --action" in CliRunner().invoke(main, ["edit", *map(str, paths)]).stderr
    assert CliRunner().invoke(main, ["edit", *map(str, paths), "--action", "remove"]).exit_code == 0
    assert_allclose(dtmgrid.open_dsm(paths[2]), PLANE, atol=0.01)


def test_an_outline_that_crosses_itself_is_repaired():
    bow = shapely.Polygon([(WEST + x, NORTH - y) for x, y in ((10, 10), (50, 50), (50, 10), (10, 50))])
    assert (edited(PLANE, (bow, "flatten", 280))[30, [15, 45, 60]] == [280, 280, PLANE[30, 60]]).all()


@pytest.mark.parametrize("heights", [PLANE, PLANE.astype(float) + 1e-9], ids=["float32", "float64"])
def test_the_command_takes_any_crs_and_keeps_every_other_bit(save, save_shapes, tmp_path, heights):
    outline = box(20, 20, 60, 60).difference(box(30, 30, 50, 50))
    to_degrees = Transformer.from_crs(32631, 4326, always_xy=True).transform
    shapes = shapely.transform([outline, box(70, 70, 90, 90)], to_degrees, interleaved=False)
    fields = {"ACTION": np.array([" Flatten", None], object), "HEIGHT": [1000.0, 5]}
    paths = (
        save(heights, attrs={"units": ["ft"]}),
        save_shapes(shapes, "e.shp", "EPSG:4326", fields),
        tmp_path / "o.tif",
    )
    done = CliRunner().invoke(main, ["edit", *map(str, paths), "--blend", "0"])
    assert done.exit_code == 0, done.stderr
    with rasterio.open(paths[2]) as file:
        assert_array_equal(file.read(1)[~cells(outline)], heights[~cells(outline)])
        assert_allclose(file.read(1)[cells(outline)], 1000)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ((box(0, 0, 9, 9), "remvoe"), "has the action 'remvoe'"),
        ((box(0, 0, 9, 9), "restore"), "--dsm"),
        ((box(0, 0, 9, 9), "flatten", "low"), "polygon 1 of the table has the height 'low'"),
        ((box(-9, -9, 200, 200), "remove"), "no terrain along its outline"),
    ],
)
def test_refusals(row, cause):
    with pytest.raises(dtmgrid.DtmgridError, match=cause):
        edited(PLANE, row)


def test_polygons_elsewhere_or_without_an_action_change_nothing():
    with pytest.warns(dtmgrid.DtmgridWarning, match="nothing changes"):
        assert_array_equal(edited(PLANE, (box(0, 0, 9, 9), None), (box(500, 0, 509, 9), "remove")), PLANE)
