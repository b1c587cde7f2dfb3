"""The real data that the shipped models learn from."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from dtmgrid.errors import InputError
from dtmgrid.learn.curriculum.places import BareLand, Place
from dtmgrid.learn.curriculum.views import RealCloud
from dtmgrid.learn.surveys import Pair, read_returns, read_surface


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
