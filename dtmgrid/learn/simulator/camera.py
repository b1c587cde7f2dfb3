"""Two images of a surface, as a satellite or a drone takes them. Their rows are epipolar lines."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.filters.neighbours import bends, blur, gradient
from dtmgrid.kernels.filters.pyramid import smooth
from dtmgrid.kernels.jit.compiled import Grid, Mask, kernel
from dtmgrid.learn.simulator.world import PARCELS, Random


@dataclass(frozen=True)
class Subject:
    """What the cameras look at, on a grid of their pixels and without voids."""

    height: Grid
    terrain: Grid
    water: Mask
    pixel: float


@dataclass(frozen=True)
class StereoPair:
    left: Grid
    right: Grid
    """Brightness, with a mean near 1."""
    datum: tuple[float, float, float]
    """The plane on which the images coincide: its height at the first pixel, and its rise a pixel down and right."""
    leans: tuple[float, float]
    """Pixels by which each metre above the datum shifts a point to the right, in the left image and in the right."""
    roll: float
    """The same downward, in both images."""
    span: tuple[float, float]
    """The lowest and highest heights above the datum."""

    def triangulated(self, disparity: Grid) -> tuple[Grid, Grid, Grid]:
        """The row, column and height of each pixel of the left image that has a disparity."""
        row, col = (index.astype(np.float32) for index in np.nonzero(~np.isnan(disparity)))
        above = disparity[~np.isnan(disparity)] / np.float32(self.leans[0] - self.leans[1])
        row, col = row - self.roll * above, col - self.leans[0] * above
        return row, col, above + (self.datum[0] + self.datum[1] * row + self.datum[2] * col)


def photograph(subject: Subject, rng: Random, base: float) -> StereoPair:
    """`base` is the distance between the cameras over their height."""
    datum = _plane_through(subject.terrain)
    rows, cols = (np.arange(side, dtype=np.float32) for side in subject.height.shape)
    above = subject.height - (datum[0] + datum[1] * rows[:, None] + datum[2] * cols)
    first = base * rng.uniform(0, 1)
    leans = first / subject.pixel, (first - base) / subject.pixel
    roll = rng.uniform(-0.2, 0.2) / subject.pixel if rng.chance(0.4) else 0.0
    layers = np.stack([above, *_radiances(subject, rng)])
    if roll:
        layers = np.ascontiguousarray(_projected(np.ascontiguousarray(layers.swapaxes(1, 2)), roll).swapaxes(1, 2))
    sharpness, noise = rng.uniform(0.35, 0.9), rng.scale(0.004, 0.06)
    images = []
    for number, lean in enumerate(leans):
        image = ndimage.gaussian_filter(_projected(layers[[0, 1 + number]], lean)[1], sharpness, truncate=2.5)
        image /= image.mean()
        images.append(image + noise * np.sqrt(0.5 + 0.5 * np.abs(image)) * rng.standard_normal(image.shape, np.float32))
    return StereoPair(images[0], images[1], datum, leans, roll, (float(above.min()), float(above.max())))


def _plane_through(terrain: Grid) -> tuple[float, float, float]:
    down, right = (float(np.polyfit(np.arange(len(mean)), mean, 1)[0]) for mean in (terrain.mean(1), terrain.mean(0)))
    return float(terrain.mean()) - (down * (len(terrain) - 1) + right * (terrain.shape[1] - 1)) / 2, down, right


def _radiances(subject: Subject, rng: Random) -> list[Grid]:
    """For each camera. Leaves and water look different to the two, and on different dates so do the shadows."""
    shape, lift = subject.height.shape, subject.height - subject.terrain
    roughness = blur(np.minimum(bends(subject.height)[2] / np.float32(subject.pixel), 0.3), 3)
    leafy = (roughness * 25 - 0.6).clip(0, 1) * (lift - 0.5).clip(0, 1)
    albedo = _albedo(subject, lift, leafy, rng)
    lights = [_light(subject, rng)] * 2 if rng.chance(0.88) else [_light(subject, rng) for _ in range(2)]
    change = rng.scale(0.03, 0.4) * leafy + np.float32(rng.scale(0.02, 0.3)) * subject.water
    haze = rng.uniform(0.005, 0.06)
    return [albedo * light * np.exp(change * _grain(shape, rng)) + haze for light in lights]


def _albedo(subject: Subject, lift: Grid, leafy: Grid, rng: Random) -> Grid:
    """A shade for each plot and each roof, with grain whose contrast varies between them."""
    shape = lift.shape
    plot = rng.parcels(shape, rng.scale(8, 90) / subject.pixel)
    storey = (subject.height / np.float32(rng.scale(2, 8))).astype(np.intp)
    patch = np.where(lift > 2, plot // 3 + 131 * storey + 17, plot) & (PARCELS - 1)
    shade = (0.25 * np.exp(rng.normal(0, rng.uniform(0.1, 0.45), PARCELS))).astype(np.float32)[patch]
    contrast = (rng.scale(0.035, 0.25) * np.exp(rng.normal(0, rng.uniform(0.1, 0.8), PARCELS))).astype(np.float32)[
        patch
    ]
    shade += leafy * (rng.uniform(0.08, 0.22) - shade)
    contrast += leafy * (rng.scale(0.1, 0.4) - contrast)
    grain = _grain(shape, rng) + rng.uniform(0.2, 1) * rng.smooth(shape, rng.scale(2.4, 8))
    return np.where(subject.water, np.float32(0.06), shade * np.exp(contrast.clip(max=0.5) * grain))


def _grain(shape: tuple[int, ...], rng: Random) -> Grid:
    """Noise of unit variance, correlated over about a pixel."""
    return blur(rng.random(shape, np.float32) - np.float32(0.5)) * np.float32(9.2)


def _light(subject: Subject, rng: Random) -> Grid:
    """Sunlight with cast shadows, and skylight, of which hollows get less."""
    height, pixel = subject.height, subject.pixel
    elevation, turns, aside = np.radians(rng.uniform(22, 70)), int(rng.integers(4)), rng.uniform(-1, 1)
    facing = np.ascontiguousarray(np.rot90(height, turns))
    length, tangent = float(np.hypot(1, aside)), float(np.tan(elevation))
    down, right = (rise.clip(-3 * pixel, 3 * pixel) / pixel for rise in gradient(facing))
    cosine = ((down - aside * right) / length + tangent) * float(np.cos(elevation)) / np.sqrt(1 + down**2 + right**2)
    sun = np.rot90(cosine.clip(0) * _sunlit(facing, aside, pixel * length * tangent), -turns)
    openness = 1 / (1 + (smooth(height, 4 / pixel) - height).clip(0) / 5)
    return sun + rng.uniform(0.1, 0.4) * openness


@kernel
def _sunlit(height: Grid, aside: float, drop: float) -> Grid:
    """From 0 in shadow to 1. The sun is beyond the first row, `aside` columns to the right for each row."""
    rows, cols = height.shape
    out, shadow, before = np.ones((rows, cols), np.float32), height[0].copy(), height[0].copy()
    for row in range(1, rows):
        before, shadow = shadow, before
        for col in range(cols):
            beside = before[min(max(col + (1 if aside > 0 else -1), 0), cols - 1)]
            cast = before[col] + abs(aside) * (beside - before[col]) - drop
            out[row, col] = min(max(1 + (height[row, col] - cast) / drop, 0), 1)
            shadow[col] = max(cast, height[row, col])
    return out


@kernel
def _projected(layers: Grid, lean: float) -> Grid:
    """Each row shifted by `lean` times its heights, which are the first layer. The highest point hides the others."""
    count, rows, cols = layers.shape
    out, nearest = layers.copy(), np.empty(cols, np.float32)
    for row in range(rows):
        height = layers[0, row]
        nearest[:] = -np.inf
        for col in range(cols - 1):
            start, end = col + lean * height[col], col + 1 + lean * height[col + 1]
            for at in range(max(int(np.ceil(start)), 0), min(int(np.floor(end)) + 1, cols)):
                share = (at - start) / max(end - start, 1e-6)
                z = height[col] + share * (height[col + 1] - height[col])
                if z > nearest[at]:
                    nearest[at] = out[0, row, at] = z
                    facade = 1.0 if end - start < 2.5 else 0.8 + 0.2 * np.sin(2.1 * z + 0.9 * row)  # Storeys, windows.
                    for layer in range(1, count):
                        here, there = layers[layer, row, col], layers[layer, row, col + 1]
                        out[layer, row, at] = facade * (here + share * (there - here))
    return out
