"""Made-up land with a known terrain, for the tests that hold every engine to the same promises."""

import numpy as np
from scipy import ndimage


def grain(random, shape, length):
    """Noise of unit variance that is smooth over `length` cells."""
    noise = ndimage.gaussian_filter(random.normal(size=shape), length)
    return noise / noise.std()


def crowns(random, shape, cover):
    """The height of domed trees, 15 to 25 m tall on cells of 1 m, with `cover` times the land's area between them."""
    canopy = np.zeros((shape[0] + 12, shape[1] + 12))
    distance = np.hypot(*np.indices((13, 13)) - 6)
    for _ in range(round(cover * np.prod(shape) / 65)):
        row, col, radius = *random.integers(0, shape), random.uniform(3.5, 5.5)
        crown = np.where(distance < radius, random.uniform(15, 25) - 0.3 * distance**2, 0)
        np.maximum(canopy[row : row + 13, col : col + 13], crown, out=canopy[row : row + 13, col : col + 13])
    return canopy[6:-6, 6:-6]


def as_lidar(random, surface):
    return (surface + 0.03 * grain(random, surface.shape, 0)).astype("f4")


def as_stereo(random, surface):
    return (ndimage.gaussian_filter(surface, 1.2) + 0.4 * grain(random, surface.shape, 1.2)).astype("f4")
