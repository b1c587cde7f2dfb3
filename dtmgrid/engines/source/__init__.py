"""Telling lidar from stereo by the surface's texture."""

from dtmgrid.engines.source.detector import detect_source

__all__ = ["detect_source"]
