"""Regions of a cloud."""

from typing import Any, NamedTuple


class Box(NamedTuple):
    """A region, edges included."""

    west: float
    south: float
    east: float
    north: float

    @property
    def centre(self) -> tuple[float, float]:
        return (self.west + self.east) / 2, (self.south + self.north) / 2

    def grown(self, across: float, up: float) -> "Box":
        return Box(self.west - across, self.south - up, self.east + across, self.north + up)

    def shifted(self, across: float) -> "Box":
        return Box(self.west + across, self.south, self.east + across, self.north)

    def overlap(self, other: "Box") -> "Box":
        return Box(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))

    def holds(self, x: Any, y: Any) -> Any:
        return (x >= self.west) & (x <= self.east) & (y >= self.south) & (y <= self.north)

    def meets(self, west: Any, south: Any, east: Any, north: Any) -> Any:
        return (east >= self.west) & (west <= self.east) & (north >= self.south) & (south <= self.north)
