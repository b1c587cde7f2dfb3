"""Telling lidar from stereo by the surface's texture."""
