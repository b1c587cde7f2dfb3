"""Which scene comes next. Each is a function of the seed and its number alone, so training can resume anywhere."""

import pickle
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import cast, get_args
from zlib import crc32

from dtmgrid.engines.levels import working_factor
from dtmgrid.errors import InputError
from dtmgrid.io.files.outputs import staged
from dtmgrid.learn import augmentation
from dtmgrid.learn.curriculum import views
from dtmgrid.learn.curriculum.collage import Collage
from dtmgrid.learn.curriculum.land import Land
from dtmgrid.learn.curriculum.places import BareLand, Place
from dtmgrid.learn.curriculum.views import RealCloud, Sensor
from dtmgrid.learn.curriculum.works import redeveloped
from dtmgrid.learn.examples import Example
from dtmgrid.learn.simulator.world import Random, pick
from dtmgrid.learn.surveys import Pair, read_returns, read_surface

_SURVEYED = 0.2  # The share of whole lidar scenes that are pieces of real clouds. More leans on a handful of them.
_FEWEST_LABELS = 500
_BLUNDER, _MOST_BLUNDERS = 6, 0.03
"""Metres under the terrain, and a share of the cells. With more, the matcher failed, and the scene teaches the
networks to ignore the surface."""


@dataclass(frozen=True)
class RealData:
    surveys: list[RealCloud]
    places: list[Place]
    terrain: list[BareLand]
    radar: list[BareLand]
    names: list[str]

    @classmethod
    def read(cls, folder: Path, names: Collection[str], *, held_out: bool) -> "RealData":
        """The places with these names if `held_out`, or else the others.

        They are `NAME.laz`, `pairs/NAME.tif` with `NAME_ref.tif`, bare `terrain/NAME.tif` and `radar/NAME.tif`.
        """
        clouds, surfaces, bare, radar = (
            [
                path
                for path in sorted(folder.glob(glob))
                if (path.stem in names) == held_out and "_ref." not in path.name
            ]
            for glob in ("*.laz", "pairs/*.tif", "terrain/*.tif", "radar/*.tif")
        )
        if not (clouds and surfaces and bare):
            role = f"to hold out, of {', '.join(names)}" if held_out else "to learn from"
            raise InputError(f"{folder} needs a cloud, a pair and a bare terrain {role}; see --help")
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            pairs = (Pair.read(path, path.with_stem(f"{path.stem}_ref")) for path in surfaces)
            return cls(
                [RealCloud.of(read_returns(path)) for path in clouds],
                [Place.of(pair.surface.height, pair.terrain, pair.surface.cell) for pair in pairs],
                [BareLand.of(scene.height, scene.cell) for scene in map(read_surface, bare)],
                [BareLand.of(scene.height, scene.cell) for scene in map(read_surface, radar)],
                sorted({path.stem for path in (*clouds, *surfaces, *bare, *radar)}),
            )


class Scenes:
    """Makes scenes by their kind: a sensor that sees a whole world, or a method of `Collage` or `Land`."""

    def __init__(self, real: RealData, seed: int, simulated: int) -> None:
        """Collages also draw on that many `simulated` places, and twice as many mountains. With none, all are real."""
        self._surveys, self._seed, self._surveyed = real.surveys, seed, _SURVEYED if simulated else 1
        places = [Place.simulated(Random(seed, number, 3)) for number in range(simulated)]
        mountains = [make(Random(seed, n, 4)) for n in range(simulated) for make in (BareLand.eroded, BareLand.fractal)]
        steep = [land for land in real.terrain if land.slope > 0.15] * 2
        self._collage = Collage(real.places, places or real.places, mountains + steep, real.radar or real.terrain)
        hills = [place.relief for place in real.places if place.relief.slope > 0.1 and place.has_own_ground]
        self._land = Land(self._collage, real.terrain + hills)

    def make(self, kind: str, number: int) -> Example:
        """One in which little was measured, or much was mismatched, is made again."""
        rng = Random(self._seed, crc32(kind.encode()), number)
        while (example := self._attempt(kind, rng)) is None or not is_usable(example):
            pass
        return example

    def _attempt(self, kind: str, rng: Random) -> Example | None:
        if kind not in get_args(Sensor):
            return cast(Example, getattr(self._land if hasattr(self._land, kind) else self._collage, kind)(rng))
        if kind != "matched" and rng.chance(self._surveyed):
            return views.resurveyed(pick(rng, self._surveys), rng, cast(Sensor, kind))
        return views.simulated(rng, cast(Sensor, kind))


class Mixture:
    """A fixed stock of scenes, kept in a folder since making one costs more than learning from it."""

    def __init__(self, scenes: Scenes, stock: Mapping[str, int], folder: Path) -> None:
        self._scenes, self.stock, self._folder = scenes, stock, folder
        folder.mkdir(parents=True, exist_ok=True)

    def get(self, kind: str, number: int) -> Example:
        path = self._folder / f"{kind}-{number}.pickle"
        if path.exists():
            return cast(Example, pickle.loads(path.read_bytes()))
        example = self._scenes.make(kind, number)
        with staged(path) as (draft,):
            draft.write_bytes(pickle.dumps(example))
        return example

    def draw(self, kind: str, rng: Random) -> Example:
        """Augmented afresh."""
        example = self.get(kind, int(rng.integers(self.stock[kind])))
        return next(shown for _ in count() if (shown := _augmented(example, rng, kind)).labelled.sum() > 100)

    def everything(self) -> Iterator[tuple[str, Example]]:
        """Each scene as it is, on the working grid, and its kind."""
        return ((kind, self.get(kind, number).working()) for kind, size in self.stock.items() for number in range(size))


def is_usable(example: Example) -> bool:
    labelled, blunders = example.labelled.sum(), (example.terrain - example.scene.height > _BLUNDER).sum()
    failed = example.scene.source == "stereo" and blunders > _MOST_BLUNDERS * labelled
    return bool(labelled >= _FEWEST_LABELS * working_factor(example.scene.cell) ** 2 and not failed)


def _augmented(example: Example, rng: Random, kind: str) -> Example:
    is_lidar_cloud = example.scene.from_points and example.scene.source == "lidar"
    example = augmentation.flipped(example, rng)
    if kind == "radar_surface":
        return example
    if rng.chance(0.3 if is_lidar_cloud else 0.08):
        example = augmentation.small(example, rng)
    elif rng.chance(0.06) and example.scene.cell < 3:
        example = augmentation.strip(example, rng)
    elif rng.chance(0.2):
        example = augmentation.clipped(example, rng)
    example = redeveloped(example, rng) if kind == "cloud" and rng.chance(0.4) else example
    example = augmentation.echoed(example, rng) if is_lidar_cloud and rng.chance(0.25) else example
    example = augmentation.stretched(example, rng)
    if is_lidar_cloud:
        example = augmentation.misplaced(example, rng) if rng.chance(0.3) else example
        example = augmentation.as_raster(example) if rng.chance(0.05) else example
    elif not kind.startswith("drone"):
        example = (
            augmentation.fringed(example, rng) if example.scene.source == "stereo" and rng.chance(0.15) else example
        )
        if not example.scene.from_points and rng.chance(0.18):
            example = (augmentation.as_points if rng.chance(0.25) else augmentation.rounded)(example, rng)
    return augmentation.masked(example, rng) if example.scene.cell < 6 and rng.chance(0.1) else example
