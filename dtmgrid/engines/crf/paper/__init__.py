"""The paper preset: the method as Lu et al. published it."""
