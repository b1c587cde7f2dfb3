"""One scene, put through every run of a comparison."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dtmgrid.api.extract import extract
from dtmgrid.api.rasterize import rasterize
from dtmgrid.engines.base import Engine
from dtmgrid.errors import DtmgridError, InputError, OutputError
from dtmgrid.io.clouds import is_cloud
from dtmgrid.io.geotiff.writing import write_all
from dtmgrid.io.inputs import names_clouds
from dtmgrid.study.scoring.evaluate import check_alignment, open_heights, open_reference, open_surface, open_terrain
from dtmgrid.study.scoring.labelled import LabelledCloud
from dtmgrid.study.scoring.matching import Candidate, Terrain
from dtmgrid.study.scoring.samples import UNKNOWN, Labels
from dtmgrid.study.scoring.scores import Tally
from dtmgrid.study.scoring.surface import TOLERANCE, Surface
from dtmgrid.study.trials.canvas import Canvas
from dtmgrid.study.trials.cases import Case
from dtmgrid.study.trials.runs import Run

log = logging.getLogger("dtmgrid")


@dataclass(frozen=True)
class Reading:
    """How scenes are read and labelled."""

    crs: Any = None
    z_unit: str | None = None
    nodata: float | None = None
    resolution: float | None = None
    source: Any = "auto"


@dataclass
class Outcome:
    """One run on one scene. Its grids are on the scene's canvas."""

    run: Run
    tally: Tally = field(default_factory=Tally)
    seconds: float | None = None
    changes: tuple[float, ...] = ()
    source: str | None = None
    failure: str | None = None
    terrain: np.ndarray | None = None
    labels: Labels | None = None
    verdicts: np.ndarray | None = None
    """How many places in each cell were right as objects, wrong as ground, wrong as objects, and right as ground."""


class Trial:
    """Opening one reads the scene and its references."""

    def __init__(self, case: Case, reading: Reading) -> None:
        self._case, self._reading = case, reading
        self._dsm = self._open_scene()
        self._measured = Surface(self._dsm, case.name)
        self.canvas = Canvas(self._dsm)
        self.shape, self.surface = self._dsm.shape, self.canvas.heights(self._measured)
        given = None if case.reference is None else open_reference(case.reference, z_unit=reading.z_unit)
        own = self._own_labels()
        # Each is asked what it knows best.
        self.height_reference: Terrain | None = given or own
        self.label_reference: Terrain | None = given if isinstance(given, LabelledCloud) else own or given

    def attempt(self, run: Run, path: Path | None) -> Outcome:
        """Write the run's DTM to `path`, if any."""
        outcome = Outcome(run)
        with failures_noted(outcome):
            candidate = self._given(outcome) if run.engine is None else self._extracted(run.engine, path, outcome)
            outcome.terrain = self.canvas.heights(candidate.terrain)
            self._score(candidate, outcome)
        return outcome

    def _open_scene(self) -> xr.DataArray:
        data, reading = self._case.data, self._reading
        if not isinstance(data, xr.DataArray) and names_clouds(data):
            return rasterize(data, resolution=reading.resolution, fill=False, crs=reading.crs, z_unit=reading.z_unit)
        return open_heights(data, crs=reading.crs, nodata=reading.nodata, z_unit=reading.z_unit)

    def _own_labels(self) -> LabelledCloud | None:
        if not (self._case.trusts_own_labels and is_cloud(self._case.data)):
            return None
        cloud = open_terrain(self._case.data, self._reading.crs, self._reading.z_unit)
        return cloud if isinstance(cloud, LabelledCloud) and cloud.has_ground() else None

    def _extracted(self, engine: Engine, path: Path | None, outcome: Outcome) -> Candidate:
        started = time.perf_counter()
        result = extract(self._dsm, engine, source=self._reading.source)
        outcome.changes = tuple(result["changes"].dropna("iteration").to_numpy().tolist())
        outcome.seconds, outcome.source = time.perf_counter() - started, str(result["source"].to_numpy())
        if path is not None:
            write_all({path: result.dtm.assign_coords(source=outcome.source)}, overwrite=True)
        outcome.labels = np.where(np.isnan(self.surface), UNKNOWN, self.canvas.thinned(result.ground)).astype(np.int8)
        return Candidate.of_extraction(result)

    def _given(self, outcome: Outcome) -> Candidate:
        dtm = self._case.others[outcome.run.name]
        if dtm is None:
            raise InputError(f"the folder has no DTM for {self._case.name}; name it after the scene")
        if is_cloud(dtm):
            raise InputError(f"{dtm} is a point cloud; give the tool's DTM, or score the cloud with evaluate")
        terrain = open_surface(dtm, z_unit=self._reading.z_unit)
        outcome.labels = self.canvas.label(terrain, self.surface, TOLERANCE)
        if (outcome.labels == UNKNOWN).all():
            raise InputError(f"{terrain.name} doesn't overlap {self._case.name}; check the CRS of both")
        return Candidate(terrain, self._measured)

    def _score(self, candidate: Candidate, outcome: Outcome) -> None:
        if self.height_reference is None or self.label_reference is None:
            return
        tally = Tally(heights=candidate.height_errors(self.height_reference))
        verdicts = np.zeros((4, *self.surface.shape), np.int64)
        for samples, said, truth in candidate.verdicts(self.label_reference):
            tally.labels.add(said, truth)
            scored = (said != UNKNOWN) & (truth != UNKNOWN)
            verdicts += self.canvas.count(samples.where(scored), (2 * truth + said)[scored], 4)
        check_alignment(tally, candidate.terrain, self.height_reference)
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
