"""Output files: guarded, staged, and whole or absent."""
