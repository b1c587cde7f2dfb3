"""Which scene comes next. Each is a function of the seed and its number alone, so training can resume anywhere."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Any, cast, get_args

from dtmgrid.learn import augmentation
from dtmgrid.learn.curriculum import views
from dtmgrid.learn.curriculum.collage import Collage
from dtmgrid.learn.curriculum.places import BareLand, Place
from dtmgrid.learn.curriculum.real import RealData
from dtmgrid.learn.curriculum.stereo import stereo_example
from dtmgrid.learn.curriculum.views import Sensor, Site, Views
from dtmgrid.learn.curriculum.works import redeveloped
from dtmgrid.learn.examples import Example
from dtmgrid.learn.simulator.world import Random

SHARES = {
    "cloud": 0.16,
    "dsm": 0.04,
    "blurred": 0.02,
    "matched": 0.105,
    "as_surveyed": 0.075,
    "redeveloped": 0.03,
    "cut_roofs": 0.06,
    "embanked": 0.07,
    "levelled": 0.01,
    "bridged": 0.04,
    "transplanted": 0.07,
    "closed_woods": 0.09,
    "surveyed_woods": 0.02,
    "coarse": 0.055,
    "forested": 0.01,
    "bare": 0.052,
    "rugged": 0.035,
    "radar_surface": 0.003,
    "open_land": 0.055,
}
"""Of the scenes: whole worlds and surveys by their sensor, and then the kinds of collage."""

WEIGHTS = {"closed_woods": 1.6, "surveyed_woods": 1.6, "embanked": 2.0, "rugged": 1.5}
"""The loss favours scenes with small errors, and would leave a closed canopy standing. The others are rare."""

SHOWINGS = 4
"""How often a scene is drawn on average, each time augmented afresh. Matching one costs more than learning from it."""

_LIVE_SCENES = 400  # A draw picks among this many scenes, which move on with its number. More takes memory.
_SCENES_PER_WORLD = 18  # Worlds are slow to make, so each gives several scenes. Fewer takes longer.
_LIVE_WORLDS = 240  # A scene is drawn from this many, which move on with its number. More takes memory.
_SURVEY_EVERY = 6  # One world in this many is a piece of a real cloud. Fewer leans more on a handful of them.
_SCENES_PER_PLACE, _SCENES_PER_MOUNTAIN = 700, 400  # Fewer gives collages more variety, and takes memory.
_FEWEST_LABELS = 500
_BLUNDER, _MOST_BLUNDERS = 6, 0.03
"""Metres under the terrain, and a share of the cells. With more, the matcher failed, and the scene teaches the
networks to ignore the surface."""


class Mixture:
    def __init__(self, real: RealData, draws: int, seed: int, showings: int = 1) -> None:
        self._surveys, self._seed, self._showings = real.surveys, seed, showings
        self._scenes, self._worlds = dict[int, tuple[str, Example]](), dict[int, tuple[Views, Site | None]]()
        scenes = -(-draws // showings)
        self._live_scenes = min(_LIVE_SCENES, scenes) if showings > 1 else 1
        self._live_worlds = min(_LIVE_WORLDS, -(-scenes // _SCENES_PER_WORLD))
        places = [Place.simulated(Random(seed, number, 3)) for number in range(-(-scenes // _SCENES_PER_PLACE))]
        mountains = [
            (BareLand.eroded if number % 2 else BareLand.fractal)(Random(seed, number, 4))
            for number in range(-(-scenes // _SCENES_PER_MOUNTAIN))
        ]
        bare = [*real.terrain] * -(-len(mountains) // (2 * len(real.terrain)))  # A third of all.
        self._collage = Collage(real.places, places, mountains + bare, real.radar or real.terrain)

    def draw(self, number: int) -> Example:
        """An augmented scene."""
        rng, oldest = Random(self._seed, number, 7), number // self._showings
        _forget(self._scenes, before=oldest)
        _forget(self._worlds, before=oldest // _SCENES_PER_WORLD)
        if (chosen := oldest + int(rng.integers(self._live_scenes))) not in self._scenes:
            self._scenes[chosen] = self._scene(chosen)
        kind, example = self._scenes[chosen]
        return replace(_augmented(example, rng, kind), weight=WEIGHTS.get(kind, 1.0))

    def unseen(self, kind: str) -> Iterator[Example]:
        """Whole worlds that `draw` never shows, as they are: with their points, for those that are clouds."""
        for number in count():
            seen, site = self._world(self._seed + 1, number)
            if kind in get_args(Sensor):
                example = seen.get(cast(Sensor, kind))
            else:
                rng, as_cloud = Random(self._seed, number, 6), kind == "matched_cloud"
                example = stereo_example(*site, rng, as_cloud=as_cloud) if site and site.cell <= 1 else None
            if example is not None and is_usable(example):
                yield example

    def _scene(self, number: int) -> tuple[str, Example]:
        """And its kind. One in which little was measured, or much was mismatched, is made again."""
        rng = Random(self._seed, number, 2)
        while True:
            kind = str(rng.choice(list(SHARES), p=list(SHARES.values())))
            example = self._of_kind(kind, number // _SCENES_PER_WORLD, rng)
            if example is not None and is_usable(example):
                return kind, example

    def _of_kind(self, kind: str, oldest: int, rng: Random) -> Example | None:
        if hasattr(self._collage, kind):
            return cast(Example, getattr(self._collage, kind)(rng))
        if (number := oldest + int(rng.integers(self._live_worlds))) not in self._worlds:
            self._worlds[number] = self._world(self._seed, number)
        seen, site = self._worlds[number]
        if kind == "matched":
            return stereo_example(*site, rng) if site and site.cell <= 1 else self._of_kind(kind, oldest, rng)
        return seen.get(cast(Sensor, kind))

    def _world(self, seed: int, number: int) -> tuple[Views, Site | None]:
        if number % _SURVEY_EVERY < _SURVEY_EVERY - 1:
            return views.simulated(seed, number)
        return views.resurveyed(self._surveys[number // _SURVEY_EVERY % len(self._surveys)], seed, number), None


def held_out_scenes(real: RealData, rounds: int, seed: int) -> Iterator[Example]:
    """Six or so for each round, made of these places alone, with nothing simulated but sensors and some relief."""
    collage = Collage(real.places, real.places, real.terrain)
    for number in range(rounds):
        rng = Random(seed, number, 5)
        yield from views.resurveyed(real.surveys[number % len(real.surveys)], seed, number).values()
        collages = (make(rng) for make in (collage.as_surveyed, collage.transplanted, collage.coarse))
        yield from filter(is_usable, collages)


def is_usable(example: Example) -> bool:
    labelled, blunders = example.labelled.sum(), (example.terrain - example.scene.height > _BLUNDER).sum()
    failed = example.scene.source == "stereo" and blunders > _MOST_BLUNDERS * labelled
    return bool(labelled >= _FEWEST_LABELS and not failed)


def _forget(cache: dict[int, Any], before: int) -> None:
    for number in [number for number in cache if number < before]:
        del cache[number]


def _augmented(example: Example, rng: Random, kind: str) -> Example:
    is_lidar_cloud = kind == "cloud"
    example = augmentation.flipped(example, rng)
    example = augmentation.small(example, rng) if rng.chance(0.3 if is_lidar_cloud else 0.08) else example
    example = redeveloped(example, rng) if is_lidar_cloud and rng.chance(0.4) else example
    example = augmentation.echoed(example, rng) if is_lidar_cloud and rng.chance(0.25) else example
    example = augmentation.clipped(example, rng) if rng.chance(0.2) else example
    if kind == "radar_surface":
        return example
    example = augmentation.stretched(example, rng)
    if is_lidar_cloud:
        example = augmentation.misplaced(example, rng) if rng.chance(0.3) else example
        return augmentation.as_raster(example) if rng.chance(0.05) else example
    if example.scene.source == "stereo" and rng.chance(0.2):
        example = augmentation.fringed(example, rng)
    if example.scene.from_points:
        return example
    if example.scene.subcell is None and rng.chance(0.05):
        return augmentation.as_points(example, rng)
    return augmentation.rounded(example, rng) if rng.chance(0.16) else example
