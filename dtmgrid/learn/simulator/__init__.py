"""Procedural landscapes with a known terrain, and the sensors that see them."""

from dtmgrid.learn.simulator.landscapes import LANDSCAPES, make_world
from dtmgrid.learn.simulator.photogrammetry import gridded, matched
from dtmgrid.learn.simulator.sensors import blurred, first_surface, scan
from dtmgrid.learn.simulator.world import World

__all__ = ["LANDSCAPES", "World", "blurred", "first_surface", "gridded", "make_world", "matched", "scan"]
