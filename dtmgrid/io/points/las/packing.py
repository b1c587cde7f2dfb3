"""Point records on their way to an output, as segments in the scratch folder that only need joining end to end.

Every LAZ chunk but a file's last must be full. So a task compresses the chunks that lie wholly within its points, and
leaves the points before and after them raw, for the task that mends the file's seams.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import lazrs
import numpy as np

from dtmgrid.io.points.las import laz
from dtmgrid.storage.scratch import Scratch


class Segment(NamedTuple):
    name: str
    chunks: list[laz.Chunk] | None
    """None for raw records."""


@dataclass(frozen=True)
class Packer:
    scratch: Scratch
    point_bytes: int
    compression: bytes | None
    """LAZ's description of the records; None for plain LAS."""

    def pack(self, name: str, records: Iterable[np.ndarray], start: int | None) -> list[Segment]:
        """`records` are rows of bytes, the first of which has this place in the output, if that is known yet."""
        names = (f"{name}.{number}" for number in itertools.count())
        if self.compression is None or start is None:
            return [self._raw(next(names), rows) for rows in records if len(rows)]
        segments, rest = self._full_chunks(names, records, -start % self._chunk_points)
        return segments + ([self._raw(next(names), rest)] if len(rest) else [])

    def mend(self, name: str, segments: Sequence[Segment]) -> list[Segment]:
        """Compress what is still raw among all of a file's segments."""
        if self.compression is None:
            return list(segments)
        names, mended = (f"{name}.{number}" for number in itertools.count()), list[Segment]()
        for is_raw, run in itertools.groupby(segments, lambda segment: segment.chunks is None):
            if is_raw:
                full, rest = self._full_chunks(names, map(self._load, run), 0)
                mended += full + ([self._compressed(next(names), rest)] if len(rest) else [])
            else:
                mended += run
        return mended

    @property
    def _chunk_points(self) -> int:
        return lazrs.LazVlr(self.compression).chunk_size()

    def _full_chunks(
        self, names: Iterator[str], records: Iterable[np.ndarray], leading: int
    ) -> tuple[list[Segment], np.ndarray]:
        """The first `leading` records stay raw. Also returns those left over at the end."""
        segments, rest = [], np.empty((0, self.point_bytes), np.uint8)
        for rows in records:
            if len(head := rows[:leading]):
                segments.append(self._raw(next(names), head))
                leading -= len(head)
            rest = np.concatenate([rest, rows[len(head) :]])
            if full := len(rest) - len(rest) % self._chunk_points:
                segments.append(self._compressed(next(names), rest[:full]))
                rest = rest[full:]
        return segments, rest

    def _raw(self, name: str, rows: np.ndarray) -> Segment:
        with self.scratch.writing(name) as file:
            file.write(rows.data)
        return Segment(name, None)

    def _compressed(self, name: str, rows: np.ndarray) -> Segment:
        assert self.compression is not None
        data, chunks = laz.encode(rows, self.compression)
        with self.scratch.writing(name) as file:
            file.write(data)
        return Segment(name, chunks)

    def _load(self, segment: Segment) -> np.ndarray:
        return np.frombuffer(self.scratch.content(segment.name), np.uint8).reshape(-1, self.point_bytes)
