"""A cloud's points, decoded once by dask tasks and kept in a scratch folder where any region can be read quickly."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, Self, TypeVar
from weakref import WeakSet

import numpy as np

from dtmgrid.clouds.decoding import (
    FEWEST_LAST,
    TRAIT_BITS,
    Decoded,
    Kind,
    Wanted,
    batch_name,
    decode,
    gather,
    pooled,
    wanted_traits,
)
from dtmgrid.errors import InputError, warn
from dtmgrid.graphs import active_scheduler
from dtmgrid.io.points.batch import Box, CloudFile, Piece, Selection
from dtmgrid.io.points.cloud import describe
from dtmgrid.io.points.columns import Columns
from dtmgrid.storage.scratch import Scratch

_BATCH = np.dtype([("file", "i4"), ("start", "i8"), ("size", "i4"), ("has_returns", "?")])
_BUCKET = np.dtype([("batch", "i4"), ("span", "i4", 2), *((side, "f8") for side in Box._fields)])
_COLUMNS = {"x": np.float64, "y": np.float64, "z": np.float32, "position": np.int32}
_EVERYWHERE = Box(-np.inf, -np.inf, np.inf, np.inf)

_in_use: "WeakSet[Buckets]" = WeakSet()

Outcome = TypeVar("Outcome")


class Buckets:
    """The points that are neither withheld nor noise, with an index of where each bucket of them lies.

    Whatever grows with the cloud is kept in the scratch folder, so that the tasks that carry this stay small.
    """

    @classmethod
    def of(cls, files: Sequence[CloudFile], selection: Selection) -> "Buckets":
        """Decode the files, unless a lazy result that is still in use has done so."""
        identities = [file.identity() for file in files]
        for buckets in [] if None in identities else list(_in_use):
            if buckets._identities == identities and buckets._serves(selection):
                return buckets
        buckets = cls(files, selection)
        buckets._identities = identities
        _in_use.add(buckets)
        return buckets

    def __init__(self, files: Sequence[CloudFile], selection: Selection) -> None:
        self.scratch, self.selection = Scratch(), selection
        self._files, self._identities = files, list[Any]()  # held, so that a downloaded file stays
        self.pieces: list[tuple[int, Piece]] = [
            (number, piece) for number, file in enumerate(files) for piece in file.pieces(selection)
        ]
        """What was decoded, with the number of its file."""
        jobs = [partial(decode, files[n].part(piece), n, piece, selection, self.scratch) for n, piece in self.pieces]
        by_file: list[list[Decoded]] = [[] for _ in files]
        for (number, _), reports in zip(self.pieces, run_all("decode-points", jobs), strict=True):
            by_file[number] += reports
        self._counts = np.zeros(2**TRAIT_BITS, np.int64)
        batches = [row for number, reports in enumerate(by_file) for row in self._tally(number, reports)]
        decoded = [report for reports in by_file for report in reports]
        if not self.count(Kind.ALL) and selection.area is None:
            cause = "only withheld points and noise" if any(report.size for report in decoded) else "no points"
            raise InputError(f"{describe(files)} holds {cause}: give a cloud with measured points")
        self.brightest = max((report.brightest for report in decoded), default=0)
        self.scratch.save("batches", np.array(batches, _BATCH))
        self.scratch.save("scalings", np.array([report.scaling for report in decoded]))
        self.scratch.save("extents", np.array([report.extent for report in decoded]))
        self.scratch.save("index", np.concatenate([np.empty(0, _BUCKET), *map(_index, range(len(decoded)), decoded)]))
        if decoded:
            self.scratch.save("sample", pooled([report.sample for report in decoded]))

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("scratch", "selection", "_counts", "brightest")}

    def __dask_tokenize__(self) -> str:
        return self.scratch.token

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @cached_property
    def batches(self) -> np.ndarray:
        """Each one's `file`, its `start` among that file's points, and its `size`, counting the points not kept."""
        return self.scratch.load("batches")

    @cached_property
    def index(self) -> np.ndarray:
        return self.scratch.load("index")

    @cached_property
    def _scalings(self) -> np.ndarray:
        return self.scratch.load("scalings")

    @cached_property
    def sample(self) -> np.ndarray:
        """The x, y and z of last returns drawn at random."""
        return self.scratch.load("sample")

    @property
    def bounds(self) -> Box:
        west, south, east, north = (self.index[side] for side in Box._fields)
        return Box(float(west.min()), float(south.min()), float(east.max()), float(north.max()))

    def count(self, wanted: Wanted) -> int:
        return int(self._counts[wanted_traits(wanted)].sum())

    def extent_of(self, file: int) -> np.ndarray:
        """The least and the greatest x, y and z in a file, noise included."""
        extents = self.scratch.load("extents").reshape(-1, 2, 3)[self.batches["file"] == file]
        return np.array([extents[:, 0].min(axis=0, initial=np.inf), extents[:, 1].max(axis=0, initial=-np.inf)])

    def touching(self, box: Box, among: np.ndarray | None = None) -> np.ndarray:
        """Rows of the index."""
        rows = self.index if among is None else among
        return rows[box.meets(*(rows[side] for side in Box._fields))]

    def read(self, box: Box, kind: Wanted, *names: str, among: np.ndarray | None = None) -> Columns:
        """x, y and z of the points in the box, and any of `batch`, `position` (in the batch) and `colour`."""
        rows = self.touching(box, among)
        room = int(np.diff(rows["span"]).sum())
        columns: Columns = {name: np.empty(room, dtype) for name, dtype in _COLUMNS.items()}
        extras: dict[str, list[np.ndarray]] = {name: [] for name in names if name not in columns}
        done = 0
        for members in _by_batch(rows):
            batch = int(members["batch"][0])
            file, start, _, has_returns = self.batches[batch].tolist()
            name = batch_name(file, start)
            wanted = wanted_traits(Kind.ALL if not has_returns and kind in (Kind.LAST, Kind.FIRST) else kind)
            points, spans = np.asarray(self.scratch.view(name)), np.ascontiguousarray(members["span"])
            free = (values[done:] for values in columns.values())
            count = gather(points, self._scalings[batch], spans, np.array(box, np.float64), wanted, *free)
            if "batch" in extras:
                extras["batch"].append(np.full(count, batch, np.int32))
            if "colour" in extras:
                extras["colour"].append(self.scratch.view(f"{name}.colour")[columns["position"][done : done + count]])
            done += count
        found = {name: values[:done] for name, values in columns.items() if name != "position" or name in names}
        return found | {name: np.concatenate(parts or [np.empty(0)]) for name, parts in extras.items()}

    def contents(self, rows: np.ndarray) -> Iterator[Columns]:
        """All the points of these rows of the index, one batch's at a time."""
        return (self.read(_EVERYWHERE, Kind.ALL, among=members) for members in _by_batch(rows))

    def _tally(self, number: int, reports: list[Decoded]) -> list[tuple]:
        """Count a file's points, and return its rows of `batches`."""
        file = self._files[number]
        file.warn_of_withheld(sum(report.withheld for report in reports))
        counts, traits = sum((report.counts for report in reports), 0 * self._counts), np.arange(2**TRAIT_BITS)
        if not (has_returns := counts[wanted_traits(Kind.LAST)].sum() >= FEWEST_LAST * counts[1:].sum()):
            warn(f"{file.path} has next to no last returns: ignoring its return numbers")
            traits[1:] |= Kind.LAST | Kind.FIRST
        np.add.at(self._counts, traits, counts)
        return [(number, report.start, report.size, has_returns) for report in reports]

    def _serves(self, wanted: Selection) -> bool:
        own = self.selection
        covers = own.area is None or (wanted.area is not None and wanted.area.overlap(own.area) == wanted.area)
        if not covers or wanted.colours > own.colours or not self.count(Kind.ALL):
            return False
        if wanted.meridian is None:
            return own.meridian is None
        ends = np.array(self.bounds[::2])
        return np.array_equal(wanted.unwrapped(ends), ends)


def points_in(box: Box, rows: np.ndarray) -> float:
    """About how many of the points of these rows of the index the box holds."""
    points = np.diff(rows["span"])[:, 0].astype(np.float64)
    for low, high in (("west", "east"), ("south", "north")):
        shared = np.minimum(rows[high], getattr(box, high)) - np.maximum(rows[low], getattr(box, low))
        span = rows[high] - rows[low]
        points *= np.divide(shared, span, out=np.ones_like(span), where=span > 0)
    return float(points.sum())


def _index(batch: int, report: Decoded) -> np.ndarray:
    rows = np.empty(len(report.ends), _BUCKET)
    rows["batch"], rows["span"][:, 0], rows["span"][:, 1] = batch, np.append(0, report.ends)[:-1], report.ends
    for side, values in zip(Box._fields, report.bounds.T, strict=True):
        rows[side] = values
    return rows


def _by_batch(rows: np.ndarray) -> list[np.ndarray]:
    return np.split(rows, np.flatnonzero(np.diff(rows["batch"])) + 1) if len(rows) else []


def run_all(name: str, jobs: Sequence[Callable[[], Outcome]]) -> list[Outcome]:
    """Each job is a task. It must return little, and bear being run twice."""
    label = f"{name}-{uuid.uuid4().hex}"
    graph = {(label, number): (job,) for number, job in enumerate(jobs)}
    return list(active_scheduler()(graph, list(graph))) if graph else []
