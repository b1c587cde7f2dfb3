"""Which compressed chunks of a COPC file lie in an area."""

import struct

import numpy as np

from dtmgrid.io.points.selection import Selection

USER, INFO, HIERARCHY = "copc", 1, 1000

_CUBE = struct.Struct("<4d")
_NODE = np.dtype([("level", "<i4"), ("xyz", "<i4", 3), ("start", "<u8"), ("size", "<i4"), ("points", "<i4")])


def wanted_chunks(info: bytes, hierarchy: bytes, starts: np.ndarray, selection: Selection) -> np.ndarray:
    """Whether each of the chunks that start at these bytes is wanted. One that the octree doesn't list is."""
    if len(info) < _CUBE.size:
        return np.ones(len(starts), bool)
    x, y, _, half = _CUBE.unpack_from(info)
    # The pages of the hierarchy are all lists of nodes, so there is no need to follow the links between them.
    nodes = np.frombuffer(hierarchy, _NODE, len(hierarchy) // _NODE.itemsize)
    nodes = nodes[(nodes["points"] > 0) & (nodes["level"] >= 0)]
    side = np.ldexp(2 * half, -nodes["level"])
    west, south = x - half + side * nodes["xyz"][:, 0], y - half + side * nodes["xyz"][:, 1]
    elsewhere = ~selection.meets(west, south, west + side, south + side) & (side > 0)
    return ~np.isin(starts, nodes["start"][elsewhere].astype(np.int64))
