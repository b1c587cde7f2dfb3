"""Entwine Point Tile clouds: an `ept.json`, and an octree whose nodes are LAZ files."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import laspy
from pyproj import CRS
from pyproj.exceptions import CRSError

from dtmgrid.errors import InputError
from dtmgrid.io.points.batch import Box, Georeference, Piece, Selection
from dtmgrid.io.points.las.reading import LasFile
from dtmgrid.storage.addresses import AnyPath

_ROOT = "0-0-0-0"


class EntwineCloud(LasFile):
    """One file to its readers, with the header of the root node. Only the task that decodes a node opens it."""

    is_octree = True

    def __init__(self, path: AnyPath) -> None:
        self.path, self._folder = path, path.absolute().parent
        try:
            about = self._json("ept.json")
            if about["dataType"] != "laszip":
                cure = "convert it to LAZ with 'pdal translate'"
                raise InputError(f"{path} keeps its points as {about['dataType']!r}, not as laszip: {cure}")
            self._cube, self._bounds = (
                Box(*map(float, [*about[name][:2], *about[name][3:5]])) for name in ("bounds", "boundsConforming")
            )
            count, srs = int(about["points"]), dict(about.get("srs") or {})
        except (LookupError, TypeError) as error:
            raise self.damaged("it doesn't describe an Entwine cloud") from error
        codes = "+".join(str(srs[part]) for part in ("horizontal", "vertical") if part in srs)
        self._crs = srs.get("wkt") or f"{srs.get('authority')}:{codes}"
        super().__init__(self._beside(f"ept-data/{_ROOT}.laz"))
        self.path, self.count = path, count

    def georeference(self) -> Georeference:
        with suppress(CRSError):
            return Georeference(CRS.from_user_input(self._crs))
        return super().georeference()

    def claimed_bounds(self) -> Box:
        return self._bounds

    def pieces(self, selection: Selection) -> list[Piece]:
        """The hierarchy gives each node's count of points, or -1 where a page of its own does."""
        pieces, pages, start = [], [_ROOT], 0
        for page in pages:
            try:
                nodes = self._json(f"ept-hierarchy/{page}.json")
                counts = {key: int(count) for key, count in nodes.items() if selection.meets(*self._box_of(key))}
            except (AttributeError, TypeError, OverflowError, ValueError) as error:
                raise error if isinstance(error, InputError) else self.damaged(f"its hierarchy at {page}") from None
            for key, count in sorted(counts.items()):
                if count > 0:
                    pieces.append(Piece(start, start := start + count, key))
                elif count < 0 and key not in pages:
                    pages.append(key)
        if selection.area is None and start != self.count:
            raise self.damaged(f"it claims {self.count:,} points and its hierarchy lists {start:,}")
        return pieces

    def part(self, piece: Piece) -> "EntwineCloud":
        return self

    def records(self, piece: Piece, layers: Any = None) -> Iterator[laspy.ScaleAwarePointRecord]:
        if not piece.node:  # A sample of the first points.
            return super().records(Piece(0, min(piece.stop or self.count, self.header.point_count)), layers)
        node = LasFile(self._beside(f"ept-data/{piece.node}.laz"))
        if piece.start + node.count != piece.stop:
            raise self.damaged(f"its node {piece.node} holds {node.count:,} points, unlike its hierarchy")
        node.is_octree = True
        return node.records(Piece(), layers)

    def _box_of(self, key: str) -> Box:
        depth, col, row, _ = map(int, key.split("-"))
        west, south, east, north = self._cube
        across, up = (east - west) * 0.5**depth, (north - south) * 0.5**depth
        return Box(west + col * across, south + row * up, west + (col + 1) * across, south + (row + 1) * up)

    def _beside(self, name: str) -> AnyPath:
        path = self._folder / name
        try:
            path.stat()
        except FileNotFoundError:
            raise self.damaged(f"{name} is missing beside it") from None
        return path

    def _json(self, name: str) -> Any:
        content = self._beside(name).read_bytes()
        try:
            return json.loads(content)
        except ValueError as error:
            raise self.damaged(f"{name} is not JSON") from error
