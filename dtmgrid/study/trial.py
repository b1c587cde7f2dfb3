"""One scene, put through every run of a comparison."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dtmgrid.api.extract import extract
from dtmgrid.api.rasterize import rasterize
from dtmgrid.engines.base import Engine
from dtmgrid.errors import DtmgridError, InputError, OutputError, log
from dtmgrid.io.inputs import names_clouds
from dtmgrid.io.rasters.geotiff.writing import write_all
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.study.canvas import Canvas
from dtmgrid.study.matching import Candidate, Splitter, check_alignment, splitter, unsplit
from dtmgrid.study.plan import Case, Run, for_scene
from dtmgrid.study.scores import MEASURES, UNKNOWN, Labels, Tally
from dtmgrid.study.summary import APART, OF_RUNS
from dtmgrid.study.terrains import LabelledCloud, Places, Reference, Surface, open_heights, open_reference, records_of

_APART_BY = ("rmse", "bias", "p95")


class Reading(NamedTuple):
    """How scenes and references are read, and errors split."""

    crs: Any
    z_unit: str | None
    nodata: float | None
    reference_crs: Any
    reference_offset: float | None
    by: Any


@dataclass
class Outcome:
    """One run on one scene. Its grids are on the scene's canvas."""

    scene: str
    run: Run
    path: AnyPath | None
    """Where its DTM goes."""
    tally: Tally = field(default_factory=Tally)
    figures: dict[str, Any] = field(default_factory=dict)
    """Its other columns of the table, as they become known."""
    failure: str | None = None
    changes: tuple[float, ...] = ()
    terrain: Any = None
    labels: Any = None
    """Like the terrain, an array once the run is made."""
    verdicts: np.ndarray | None = None
    """`LabelTally.counts` for each cell."""

    def row(self) -> dict[str, Any]:
        return {
            "scene": self.scene,
            "run": self.run.name,
            "engine": self.run.name if self.run.engine is None else self.run.engine.name,
            **self.tally.scores().as_row(),
            **{name: self.figures.get(name) for name in (*OF_RUNS, "iterations", "source", "dtm")},
            "failure": self.failure,
            # The prefix keeps the CRF's bias apart from the measure of that name.
            **{f"setting_{name}": value for name, value in self.run.settings.items()},
        }


def as_table(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(rows).astype(dict.fromkeys([*MEASURES, *OF_RUNS], float) | {"iterations": "Int64"})


class Trial:
    def __init__(self, case: Case, reading: Reading, options: Mapping[str, Any]) -> None:
        """Read the references, and the scene as a run with these `options` does."""
        self._case, self._reading, self._opened = case, reading, dict[tuple[Any, ...], xr.DataArray]()
        self._units: dict[str, Any] = {"crs": reading.crs, "z_unit": reading.z_unit}
        self.dsm = Surface(self._scene(options), case.name)
        self.canvas = Canvas(self.dsm)
        self.surface = self.canvas.heights(self.dsm)
        given = own = None
        if (truth := case.reference) is not None:
            given = open_reference(truth, self.dsm, reading.reference_crs, reading.z_unit, reading.reference_offset)
        if case.trusts_own_labels and names_clouds(case.data):
            own = cloud if (cloud := LabelledCloud(case.data, **self._units)).has_ground() else None
        # With a raster beside a classified cloud, the first gives the heights and the second the labels.
        self.height_reference = given or own
        self.label_reference = given if isinstance(given, LabelledCloud) else own or given
        self._split: Splitter | None = None

    def attempt(self, outcomes: Sequence[Outcome], baseline: Outcome) -> None:
        """Make the runs, and score them on the cells that all of them cover.

        Engines that are given the same options cover the same cells, so only the first of those is held as a rival.
        """
        outcomes, held = sorted(outcomes, key=lambda one: one is not baseline), dict[object, tuple[Outcome, Any]]()
        for outcome in outcomes:
            if outcome.run.inputs not in held:
                with failures_noted(outcome):
                    held[outcome.run.inputs] = outcome, self._candidate(outcome)
        against = None if baseline.failure else held[baseline.run.inputs][1].terrain
        for outcome in (outcome for outcome in outcomes if not outcome.failure):
            with failures_noted(outcome):
                first, candidate = held[outcome.run.inputs]
                rivals = [other.terrain for owner, other in held.values() if owner is not first]
                candidate = replace(candidate if first is outcome else self._candidate(outcome), rivals=rivals)
                if self.height_reference and self.label_reference:
                    self._score(candidate, outcome, self.height_reference, self.label_reference)
                elif against and outcome is not baseline:
                    Candidate(candidate.terrain, rivals=rivals).add_heights(tally := Tally(), against, unsplit)
                    outcome.figures.update(zip(APART, map(tally.heights.measures().get, _APART_BY), strict=True))
        covered = [(outcome, ~np.isnan(outcome.terrain)) for outcome in outcomes if outcome.terrain is not None]
        anywhere = np.any([cells for _, cells in covered], axis=0).sum()
        for outcome, cells in covered:
            outcome.figures["coverage"] = 100 * cells.sum() / max(anywhere, 1)

    def _scene(self, options: Mapping[str, Any]) -> xr.DataArray:
        """Runs that read it alike share it."""
        data, is_cloud = self._case.data, names_clouds(self._case.data)
        gridding = {name: options[name] for name in ("resolution", "percentile") if name in options and is_cloud}
        if (key := tuple(gridding.items())) not in self._opened:
            if is_cloud:
                self._opened[key] = rasterize(data, fill=False, **self._units, **gridding)
            else:
                self._opened[key] = open_heights(data, nodata=self._reading.nodata, **self._units)
        return self._opened[key]

    def _candidate(self, outcome: Outcome) -> Candidate:
        candidate = self._given(outcome) if outcome.run.engine is None else self._extracted(outcome.run.engine, outcome)
        outcome.terrain = self.canvas.heights(candidate.terrain)
        return candidate

    def _extracted(self, engine: Engine, outcome: Outcome) -> Candidate:
        options = {name: for_scene(name, value, self._case.stem) for name, value in outcome.run.options.items()}
        dsm = self._scene(options)
        options.pop("percentile", None)
        started = time.perf_counter()
        result = extract(dsm, engine, **options)
        outcome.changes = tuple(result["changes"].dropna("iteration").to_numpy().tolist())
        seconds, source = time.perf_counter() - started, str(result["source"].to_numpy())
        outcome.figures.update(seconds=seconds, source=source, iterations=len(outcome.changes) or None)
        if outcome.path is not None:
            write_all({outcome.path: result.dtm.assign_coords(source=source)}, overwrite=True)
            outcome.figures["dtm"] = outcome.path.name
        ground = Surface(result.dtm.copy(data=result.ground.data.astype(np.float32)), "the labels")
        labels = ground.nearest_at(self.canvas.centres).reshape(self.surface.shape)
        outcome.labels = np.where(np.isnan(self.surface + labels), np.int8(UNKNOWN), labels > 0)
        return Candidate.of_extraction(result) if self.height_reference else Candidate(Surface(result.dtm, "the DTM"))

    def _given(self, outcome: Outcome) -> Candidate:
        """Another tool's result."""
        if (given := self._case.others[outcome.run.name]) is None:
            raise InputError(f"the folder has no DTM for {self._case.name}; name it after the scene")
        if cloud := LabelledCloud(given, **self._units) if names_clouds(given) else None:
            # Its ground is gridded as `--use-classes` does, so that its heights are scored where the engines' are.
            terrain = Surface(extract(rasterize(given, fill=False, **self._units), use_classes=True).dtm, cloud.name)
        else:
            terrain = Surface(open_heights(given, z_unit=self._reading.z_unit))
        outcome.labels = terrain.label(replace(self.canvas.centres, z=self.surface.ravel())).reshape(self.surface.shape)
        if (outcome.labels == UNKNOWN).all():
            raise InputError(f"{terrain.name} doesn't overlap {self._case.name}; check the CRS of both")
        return Candidate(terrain, cloud or self.dsm)

    def _score(self, candidate: Candidate, outcome: Outcome, heights: Reference, labels: Reference) -> None:
        case, tally, verdicts = self._case, Tally(), np.zeros((4, *self.surface.shape), np.int64)

        def count(places: Places, said: Labels, truth: Labels) -> None:
            known = (said != UNKNOWN) & (truth != UNKNOWN)
            verdicts[:] += self.canvas.count(places.where(known), layer=(2 * truth + said)[known], layers=4)

        if not self._split:  # Without a reference raster, the first run's slopes give the classes for all.
            records = partial(records_of, case.data if case.reference is None else case.reference)
            self._split = splitter(for_scene("by", self._reading.by, case.stem), records, heights, candidate.terrain)
        candidate.add_heights(tally, heights, self._split)
        candidate.add_labels(tally, labels, self._split, count)
        if candidate.rivals and not (tally.heights.scored or tally.labels.scored):
            raise InputError("no place of the reference is covered by every run; leave out the run that covers least")
        check_alignment(tally, candidate.terrain, heights)
        outcome.tally, outcome.verdicts = tally, verdicts


@contextmanager
def failures_noted(*outcomes: Outcome) -> Iterator[None]:
    """Whatever goes wrong, in a user's engine too, spoils only these outcomes. A full disk would spoil them all."""
    try:
        yield
    except OutputError:
        raise
    except Exception as error:
        log.debug("The failure in full:", exc_info=True)
        message = str(error) if isinstance(error, DtmgridError) else f"{type(error).__name__}: {error}"
        for outcome in outcomes:
            outcome.failure = " ".join(message.split()).encode(errors="replace").decode()
