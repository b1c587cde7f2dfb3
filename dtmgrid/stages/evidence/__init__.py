"""Correcting any engine's terrain, and its bound, by what the user already knows."""
