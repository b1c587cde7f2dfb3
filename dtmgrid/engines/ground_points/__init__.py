"""Correcting any engine's terrain, and its bound, by heights that the user knows."""
