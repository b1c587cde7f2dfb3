"""Coordinate systems, vertical datums and units."""
