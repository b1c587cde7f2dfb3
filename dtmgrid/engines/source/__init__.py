"""Telling lidar from stereo by the surface's texture."""

from dtmgrid.engines.source.detector import DRONE_CELL, detect_source, is_precise

__all__ = ["DRONE_CELL", "detect_source", "is_precise"]
