"""The Laplace fill of a grid of any size."""
