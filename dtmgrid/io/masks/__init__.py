"""Masks from rasters and vectors."""
