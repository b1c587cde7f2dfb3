"""Sound evidence, spoilt in many ways: the run is refused, or its error is within 15% of that without the evidence."""

import warnings
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import shapely
from scipy import ndimage

import dtmgrid
from dtmgrid.kernels.blocks import block_mean
from tests.stages.evidence.wood import NORTH, WEST, grid

SIDE, CELL = 192, 2
SEEDS, CLOSED = (0, 1), 2
"""The last is the seed of steeper hills without a clearing."""


def smooth(rng, cells):
    field = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), cells)
    return (field - field.mean()) / field.std()


@cache
def scene(seed):
    """Hills under woods with clearings. The engine's error, and its bound, grow with the distance from those."""
    rng = np.random.default_rng(seed)
    ground, wood = 300 + (25 if seed == CLOSED else 7) * smooth(rng, 22), (smooth(rng, 11) > -0.8) | (seed == CLOSED)
    trees = wood * (20 + 2.5 * smooth(rng, 1.5))
    deviation = np.minimum(0.15 + ndimage.distance_transform_edt(wood, CELL) / 12, 4)
    made = SimpleNamespace(ground=ground, trees=trees, surface=ground + trees + 0.15 * smooth(rng, 0.7), wood=wood)
    made.terrain, made.bound = ground + deviation * (0.3 + smooth(rng, 12)), 1.645 * deviation
    return made


@dataclass(frozen=True)
class Honest:
    seed: int
    name = "honest"

    def halo(self, cell):
        return 0

    def run(self, _):
        made = scene(self.seed)
        return dtmgrid.Estimate(~made.wood, made.terrain.astype("f4"), uncertainty=made.bound.astype("f4"))


def error_ratio(seed, **evidence):
    made = scene(seed)
    with warnings.catch_warnings(action="ignore", category=dtmgrid.DtmgridWarning):
        dtm = dtmgrid.extract(grid(made.surface, CELL), Honest(seed), source="stereo", screening=False, **evidence).dtm
        return np.sqrt(np.mean((dtm.to_numpy() - made.ground) ** 2) / np.mean((made.terrain - made.ground) ** 2))


ROW, COL = np.indices((SIDE, SIDE))
HEAP = np.clip(3 - np.hypot(ROW - 80, COL - 110) / 20, 0, 1)
OF_HEIGHTS = {
    "in feet": lambda made, rng: made.ground / 0.3048,
    "in decimetres": lambda made, rng: made.ground * 10,
    "on the ellipsoid": lambda made, rng: made.ground + rng.uniform(10, 50),
    "in a lower datum": lambda made, rng: made.ground - rng.uniform(5, 30),
    "exaggerated": lambda made, rng: 300 + 2 * (made.ground - 300),
    "zero in a part": lambda made, rng: made.ground * (COL > 80),
    "clipped": lambda made, rng: np.minimum(made.ground, 298),
    "of another place": lambda made, rng: made.ground[::-1],
    "out of place": lambda made, rng: ndimage.shift(made.ground, (25, 20), order=0, mode="nearest"),
    "tilted": lambda made, rng: made.ground + (COL - 96) / 8,
    "in two datums": lambda made, rng: made.ground - 20 * (ROW > 110),
    "older than a quarry": lambda made, rng: made.ground + 18 * HEAP,
    "older than a landfill": lambda made, rng: made.ground - 25 * HEAP,
    "noisy": lambda made, rng: made.ground + 8 * smooth(rng, 5),
    "of the surface": lambda made, rng: made.surface,
    "unclassified": lambda made, rng: made.ground + made.trees * (rng.random(ROW.shape) > 0.4),
    "with blunders": lambda made, rng: made.ground + rng.uniform(-60, 60, ROW.shape) * (rng.random(ROW.shape) > 0.9),
}
OF_TREES = {
    "half as tall": lambda made, rng: made.trees / 2,
    "in feet": lambda made, rng: made.trees / 0.3048,
    "clipped": lambda made, rng: np.minimum(made.trees, 10),
    "of another place": lambda made, rng: made.trees[::-1],
    "older than a felling": lambda made, rng: np.maximum(made.trees, 20 * (COL > 90)),
    "noisy": lambda made, rng: made.trees + 8 * smooth(rng, 5),
}


def evidence(kind, values, rng):
    if kind in ("prior", "canopy_height"):
        side = 12 if kind == "prior" else 6
        return grid(block_mean(values.astype("f4"), side, side), side * CELL)
    places = np.stack([WEST + CELL * (COL + 0.5), NORTH - CELL * (ROW + 0.5), values], axis=-1)
    if kind == "ground_points":
        return rng.choice(places.reshape(-1, 3), 400, replace=False)
    lines = shapely.linestrings(places[12::24, ::6])
    return SimpleNamespace(geometry=lines, crs=32631, total_bounds=shapely.total_bounds(lines))


KINDS = {"prior": OF_HEIGHTS, "ground_points": OF_HEIGHTS, "breaklines": OF_HEIGHTS, "canopy_height": OF_TREES}
CASES = [(kind, how) for kind, ways in KINDS.items() for how in ways]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", SEEDS)
def test_sound_evidence_lowers_the_error(seed, kind):
    values = scene(seed).trees if kind == "canopy_height" else scene(seed).ground
    assert error_ratio(seed, **{kind: evidence(kind, values, np.random.default_rng(seed))}) < 0.85


UNSEEN = {"prior": ("clipped", "of another place", "out of place"), "ground_points": ("clipped", "in a lower datum")}
RUNS = [(*case, SEEDS[number % len(SEEDS)]) for number, case in enumerate(CASES)]
RUNS += [(kind, how, CLOSED) for kind, ways in UNSEEN.items() for how in ways]


@pytest.mark.parametrize(("kind", "how", "seed"), RUNS)
def test_spoilt_evidence_does_no_harm(kind, how, seed):
    rng = np.random.default_rng(CASES.index((kind, how)))
    try:
        assert error_ratio(seed, **{kind: evidence(kind, KINDS[kind][how](scene(seed), rng), rng)}) < 1.15
    except dtmgrid.DtmgridError as refusal:
        assert any(cause in str(refusal) for cause in ("in feet", "unclassified", "datum"))
