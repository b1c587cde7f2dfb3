"""Many scenes through many runs."""
