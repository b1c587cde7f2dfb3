"""Which scene comes next."""

import multiprocessing
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

from dtmgrid.engines.base import Source
from dtmgrid.engines.crf.model import Kind
from dtmgrid.learn import augmentation
from dtmgrid.learn.curriculum import views
from dtmgrid.learn.curriculum.collage import Collage
from dtmgrid.learn.curriculum.places import Place, Relief
from dtmgrid.learn.curriculum.real import RealData
from dtmgrid.learn.curriculum.views import Survey, Views
from dtmgrid.learn.curriculum.works import redeveloped
from dtmgrid.learn.examples import Example
from dtmgrid.learn.simulator.world import Random

_WORLDS_PER_PIECE_OF_SURVEY = 6  # Fewer leans more on a handful of real clouds.
_WORLDS_PER_PLACE = 30  # Fewer, here and below, gives collages more variety and takes longer.
_WORLDS_PER_MOUNTAIN = 15

SHARES = {
    "cloud": 0.265,
    "dsm": 0.13,
    "stereo": 0.1,
    "as_surveyed": 0.07,
    "redeveloped": 0.095,
    "transplanted": 0.1,
    "coarse": 0.08,
    "forested": 0.015,
    "bare": 0.08,
    "plain": 0.065,
}
"""Of the scenes: views of whole worlds and surveys, and then the kinds of collage."""
DRILLS = {"fields": 0.16}
"""Collages for the revision. Without them, whether a closed crop is told from a terrace varies from run to run."""


@dataclass(frozen=True)
class Mixture:
    """Whole scenes are slow to make, so they are kept and shown several times. Each collage is new."""

    scenes: Sequence[Views]
    collage: Collage
    seed: int
    shares: Mapping[str, float] = field(default_factory=SHARES.copy)

    @classmethod
    def of(cls, real: RealData, worlds: int, seed: int) -> "Mixture":
        places, mountains = (-(-worlds // per) for per in (_WORLDS_PER_PLACE, _WORLDS_PER_MOUNTAIN))
        every = _WORLDS_PER_PIECE_OF_SURVEY * len(real.surveys)
        numbers = [range(first, worlds, every) for first in range(len(real.surveys))]
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            pieces = pool.map(partial(_pieces, seed), real.surveys, numbers)
            simulated = pool.map(partial(_place, seed), range(places))
            made_up = pool.map(partial(_mountain, seed), range(mountains))
            scenes = [*pool.map(partial(views.simulated, seed), range(worlds), chunksize=5)]
            bare = [*real.terrain] * -(-mountains // (2 * len(real.terrain)))  # A third of all.
            collage = Collage(real.places, [*simulated], [*made_up, *bare])
            return cls([*scenes, *(piece for part in pieces for piece in part)], collage, seed)

    def with_drills(self) -> "Mixture":
        """Another series of scenes, for the revision."""
        rest = 1 - sum(DRILLS.values())
        return replace(self, seed=self.seed + 1, shares={kind: rest * share for kind, share in SHARES.items()} | DRILLS)

    def of_kind(self, kind: Kind) -> list[Example]:
        return [scene[kind] for scene in self.scenes if kind in scene]

    def draw(self, number: int) -> Example:
        rng = Random(self.seed, number, 2)
        kind = str(rng.choice(list(self.shares), p=list(self.shares.values())))
        if hasattr(self.collage, kind):
            example = getattr(self.collage, kind)(rng)
        else:
            examples = self.of_kind(cast(Kind, kind))
            example = examples[rng.integers(len(examples))]
            if rng.chance(0.08):  # A user may name either source.
                source = cast(Source, str(rng.choice(["lidar", "stereo"])))
                example = replace(example, scene=replace(example.scene, source=source))
        example = _varied(example, rng)
        if kind == "cloud":
            return augmentation.as_raster(example) if rng.chance(0.05) else example
        return augmentation.as_points(example, rng) if rng.chance(0.08) else example


def held_out_scenes(real: RealData, count: int, seed: int) -> Iterator[Example]:
    """About so many scenes made of these places alone, with nothing simulated but sensors and some relief."""
    collage = Collage(real.places, real.places, real.terrain)
    for number in range(count // 6):
        rng = Random(seed, number, 5)
        yield from views.resurveyed(real.surveys[number % len(real.surveys)], seed, number).values()
        yield from (make(rng) for make in (collage.as_surveyed, collage.transplanted, collage.coarse))


def _varied(example: Example, rng: Random) -> Example:
    is_cloud = example.scene.from_points
    example = augmentation.turned(example, rng)
    example = augmentation.small(example, rng) if rng.chance(0.3 if is_cloud else 0.12) else example
    example = redeveloped(example, rng) if is_cloud and rng.chance(0.4) else example
    example = augmentation.echoed(example, rng) if is_cloud and rng.chance(0.25) else example
    example = augmentation.clipped(example, rng) if rng.chance(0.12) else example
    example = augmentation.stretched(example, rng)
    return augmentation.misplaced(example, rng) if is_cloud and rng.chance(0.3) else example


def _pieces(seed: int, survey: Survey, numbers: range) -> list[Views]:
    return [views.resurveyed(survey, seed, number) for number in numbers]


def _place(seed: int, number: int) -> Place:
    return Place.simulated(Random(seed, number, 3))


def _mountain(seed: int, number: int) -> Relief:
    return (Relief.eroded if number % 2 else Relief.fractal)(Random(seed, number, 4))
