"""Polygons, lines and points in GIS formats."""
