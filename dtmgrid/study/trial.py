"""One scene, put through every run of a comparison."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dtmgrid.api.extract import extract
from dtmgrid.api.rasterize import rasterize
from dtmgrid.engines.base import Engine
from dtmgrid.errors import DtmgridError, InputError, OutputError
from dtmgrid.io.inputs import names_clouds
from dtmgrid.io.points.cloud import open_cloud
from dtmgrid.io.points.files import is_cloud
from dtmgrid.io.rasters.geotiff.writing import write_all
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.study.canvas import Canvas
from dtmgrid.study.evaluate import check_alignment, open_heights, open_reference, open_surface, open_terrain, records_of
from dtmgrid.study.matching import Candidate, Reference, Splitter, add_verdict, splitter
from dtmgrid.study.plan import Case, Run, for_scene
from dtmgrid.study.scores import Scores, Tally
from dtmgrid.study.terrains import TOLERANCE, UNKNOWN, LabelledCloud, Labels, Surface

log = logging.getLogger("dtmgrid")


@dataclass(frozen=True)
class Reading:
    """How scenes and references are read, and errors split."""

    crs: Any = None
    z_unit: str | None = None
    nodata: float | None = None
    reference_crs: Any = None
    reference_offset: float | None = None
    by: Any = None


@dataclass
class TrialResult:
    """One run on one scene. Its grids are on the scene's canvas."""

    run: Run
    tally: Tally = field(default_factory=Tally)
    seconds: float | None = None
    changes: tuple[float, ...] = ()
    source: str | None = None
    failure: str | None = None
    coverage: float | None = None
    """Percent of the area that any run has a terrain for."""
    from_baseline: Scores = field(default_factory=Scores)
    """Its terrain against the baseline's, if there is no reference."""
    terrain: np.ndarray | None = None
    labels: Labels | None = None
    verdicts: np.ndarray | None = None
    """How many places in each cell were right as objects, wrong as ground, wrong as objects, and right as ground."""


class Trial:
    """Opening one reads the scene and its references."""

    def __init__(self, case: Case, reading: Reading, options: Mapping[str, Any]) -> None:
        """The scene is pictured as a run with these `options` reads it."""
        self._case, self._reading, self._opened = case, reading, dict[tuple[Any, ...], xr.DataArray]()
        dsm = self._scene(options)
        self._measured = Surface(dsm, case.name)
        self.canvas = Canvas(self._measured)
        self.shape, self.surface = dsm.shape, self.canvas.heights(self._measured)
        given, own = self._given_reference(), self._own_labels()
        # Each is asked what it knows best.
        self.height_reference: Reference | None = given or own
        self.label_reference: Reference | None = given if isinstance(given, LabelledCloud) else own or given
        self._split: Splitter | None = None

    def attempt(self, runs: Sequence[Run], baseline: str, paths: Sequence[AnyPath | None]) -> list[TrialResult]:
        """Score the runs on the cells that all of them cover, and write their DTMs to any `paths`.

        Engines that are given the same options cover the same cells, so only one of those is held for the others.
        """
        outcomes, held = [TrialResult(run) for run in runs], dict[object, tuple[Run, Candidate]]()
        trials = sorted(zip(outcomes, paths, strict=True), key=lambda trial: trial[0].run.name != baseline)
        for outcome, path in trials:
            if outcome.run.inputs not in held:
                with failures_noted(outcome):
                    held[outcome.run.inputs] = outcome.run, self._candidate(outcome, path)
        against = next((candidate.terrain for run, candidate in held.values() if run.name == baseline), None)
        for outcome, path in (trial for trial in trials if not trial[0].failure):
            with failures_noted(outcome):
                first, candidate = held[outcome.run.inputs]
                candidate = candidate if first is outcome.run else self._candidate(outcome, path)
                rivals: Any = [other.terrain for run, other in held.values() if run is not first]
                self._score(replace(candidate, rivals=rivals), outcome, against)
        covered = [(outcome, ~np.isnan(outcome.terrain)) for outcome in outcomes if outcome.terrain is not None]
        anywhere = np.any([cells for _, cells in covered], axis=0).sum()
        for outcome, cells in covered:
            outcome.coverage = 100 * cells.sum() / max(anywhere, 1)
        return outcomes

    def _candidate(self, outcome: TrialResult, path: AnyPath | None) -> Candidate:
        engine = outcome.run.engine
        candidate = self._given(outcome) if engine is None else self._extracted(engine, path, outcome)
        outcome.terrain = self.canvas.heights(candidate.terrain)
        return candidate

    def _scene(self, options: Mapping[str, Any]) -> xr.DataArray:
        """Runs that read it alike share it."""
        data, reading = self._case.data, self._reading
        gridding = {name: options[name] for name in ("resolution", "percentile") if name in options and self._is_cloud}
        if (key := tuple(gridding.items())) not in self._opened:
            if self._is_cloud:
                self._opened[key] = rasterize(data, fill=False, crs=reading.crs, z_unit=reading.z_unit, **gridding)
            else:
                self._opened[key] = open_heights(data, crs=reading.crs, nodata=reading.nodata, z_unit=reading.z_unit)
        return self._opened[key]

    @property
    def _is_cloud(self) -> bool:
        return names_clouds(self._case.data)

    def _given_reference(self) -> Reference | None:
        if self._case.reference is None:
            return None
        crs, z_unit, offset = self._reading.reference_crs, self._reading.z_unit, self._reading.reference_offset
        return open_reference(self._case.reference, self._measured, crs, z_unit, offset)

    def _own_labels(self) -> LabelledCloud | None:
        if not (self._case.trusts_own_labels and is_cloud(self._case.data)):
            return None
        cloud = open_terrain(self._case.data, self._reading.crs, self._reading.z_unit)
        return cloud if isinstance(cloud, LabelledCloud) and cloud.has_ground() else None

    def _extracted(self, engine: Engine, path: AnyPath | None, outcome: TrialResult) -> Candidate:
        options = {name: for_scene(name, value, self._case.stem) for name, value in outcome.run.options.items()}
        dsm = self._scene(options)
        options.pop("percentile", None)
        started = time.perf_counter()
        result = extract(dsm, engine, **options)
        outcome.changes = tuple(result["changes"].dropna("iteration").to_numpy().tolist())
        outcome.seconds, outcome.source = time.perf_counter() - started, str(result["source"].to_numpy())
        if path is not None:
            write_all({path: result.dtm.assign_coords(source=outcome.source)}, overwrite=True)
        labels = self.canvas.nearest(Surface(result.dtm.copy(data=result.ground.data.astype(np.float32)), "the labels"))
        outcome.labels = np.where(np.isnan(self.surface + labels), UNKNOWN, labels > 0).astype(np.int8)
        return Candidate.of_extraction(result)

    def _given(self, outcome: TrialResult) -> Candidate:
        dtm = self._case.others[outcome.run.name]
        if dtm is None:
            raise InputError(f"the folder has no DTM for {self._case.name}; name it after the scene")
        cloud = None
        if is_cloud(dtm):
            # Its ground is gridded as `--use-classes` does, so that its heights are scored where the engines' are.
            cloud = LabelledCloud(open_cloud(dtm, crs=self._reading.crs, z_unit=self._reading.z_unit))
            gridded = rasterize(dtm, fill=False, crs=self._reading.crs, z_unit=self._reading.z_unit)
            terrain = Surface(extract(gridded, use_classes=True).dtm, cloud.name)
        else:
            terrain = open_surface(dtm, z_unit=self._reading.z_unit)
        outcome.labels = self.canvas.label(terrain, self.surface, TOLERANCE)
        if (outcome.labels == UNKNOWN).all():
            raise InputError(f"{terrain.name} doesn't overlap {self._case.name}; check the CRS of both")
        return Candidate(terrain, self._measured, cloud=cloud)

    def _score(self, candidate: Candidate, outcome: TrialResult, baseline: Reference | None) -> None:
        if self.height_reference is None or self.label_reference is None:
            if baseline is not None and baseline is not candidate.terrain:
                Candidate(candidate.terrain, rivals=candidate.rivals).add_height_errors(tally := Tally(), baseline)
                outcome.from_baseline = tally.scores()
            return
        # Without a reference raster, the first run's slopes serve for all, so that the classes are the same.
        by, tally = for_scene("by", self._reading.by, self._case.stem), Tally()
        records = partial(records_of, self._case.reference if self._case.reference is not None else self._case.data)
        self._split = self._split or splitter(by, records, self.height_reference, candidate.terrain)
        candidate.add_height_errors(tally, self.height_reference, self._split)
        verdicts = np.zeros((4, *self.surface.shape), np.int64)
        for samples, said, truth in candidate.verdicts(self.label_reference):
            add_verdict(tally, (samples, said, truth), self._split)
            scored = (said != UNKNOWN) & (truth != UNKNOWN)
            verdicts += self.canvas.count(samples.where(scored), (2 * truth + said)[scored], 4)
        if candidate.rivals and not (tally.heights.scored or tally.labels.scored):
            raise InputError("no place of the reference is covered by every run; leave out the run that covers least")
        check_alignment(tally, candidate.terrain, self.height_reference)
        outcome.tally, outcome.verdicts = tally, verdicts


@contextmanager
def failures_noted(*outcomes: TrialResult) -> Iterator[None]:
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
