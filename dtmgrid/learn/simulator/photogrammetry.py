"""A surface as a stereo pipeline delivers it: photographed, matched and triangulated, and perhaps gridded."""

from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np
from scipy import ndimage

from dtmgrid.clouds.kernels.percentile import cell_index, percentile_grid
from dtmgrid.errors import DtmgridError
from dtmgrid.kernels.blocks import block_mean, enlarge
from dtmgrid.kernels.filters.morphology import closing, dilate, erode
from dtmgrid.kernels.filters.neighbours import bends, blur, gradient, grow_into_voids, magnitude
from dtmgrid.kernels.filters.pyramid import smooth
from dtmgrid.kernels.jit.compiled import Bytes, Grid, Mask, kernel
from dtmgrid.kernels.solvers.laplace import fill_laplace
from dtmgrid.learn.examples import LOWEST_OBJECT, Returns
from dtmgrid.learn.simulator.sensors import Sensed
from dtmgrid.learn.simulator.world import PARCELS, Random

_SUBPIXELS = 16  # OpenCV's disparities are fixed-point numbers, and it searches in multiples of this many pixels.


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
    contrasts = rng.scale(0.035, 0.25) * np.exp(rng.normal(0, rng.uniform(0.1, 0.8), PARCELS))
    contrast = contrasts.astype(np.float32)[patch]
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


def opencv() -> ModuleType:
    try:
        import cv2
    except ImportError:
        raise DtmgridError("simulating stereo needs OpenCV: install dtmgrid with its 'simulator' extra") from None
    cv2.setNumThreads(1)  # The matcher's result depends on how it divides the image between threads.
    return cv2


def match(pair: StereoPair, rng: Random) -> Grid:
    """The disparity of each pixel of the left image; NaN where the matcher's checks reject it."""
    cv2 = opencv()
    per_metre, margin = pair.leans[0] - pair.leans[1], rng.uniform(2, 12)
    lowest = int(np.floor(pair.span[0] * per_metre - margin))
    count = -(-int(pair.span[1] * per_metre + margin - lowest) // _SUBPIXELS) * _SUBPIXELS
    before, after = max(lowest + count, 0), max(-lowest, 0)  # OpenCV skips the columns whose search leaves the image.
    normalised = rng.chance(0.5)
    images = [_bytes(image, normalised=normalised) for image in (pair.left, pair.right)]
    margins, inside = ((0, 0), (before, after)), slice(before, before + pair.left.shape[1])
    left, right = (np.pad(image, margins) for image in images)
    if rng.chance(0.08):
        matcher = cv2.StereoBM.create(count, int(rng.choice([7, 9, 13])))
        matcher.setMinDisparity(lowest)
    else:
        block = int(rng.choice([3, 3, 5, 5, 5, 7, 9]))
        small = rng.scale(1.3, 18) * block**2
        mode = cv2.STEREO_SGBM_MODE_HH if rng.chance(0.2) else cv2.STEREO_SGBM_MODE_SGBM_3WAY
        large = min(small * rng.scale(2.5, 8), 6000)  # Costs are summed in 16 bits.
        matcher = cv2.StereoSGBM.create(lowest, count, block, int(small), int(large), mode=mode)
        matcher.setPreFilterCap(int(rng.choice([15, 31, 63])))
    matcher.setUniquenessRatio(int(rng.choice([0, 0, 3, 8, 15])))
    matcher.setDisp12MaxDiff(int(rng.choice([1, 1, 1, 2, 1000])))
    matcher.setSpeckleWindowSize(int(rng.scale(15, 200)) if rng.chance(0.8) else 0)
    matcher.setSpeckleRange(int(rng.integers(1, 3)) * (_SUBPIXELS if isinstance(matcher, cv2.StereoBM) else 1))
    found = np.ascontiguousarray(matcher.compute(left, right)[:, inside])
    if rng.chance(0.4):  # As CARS and s2p do, match the other way too, and keep what both ways agree on.
        back = matcher.compute(*(np.pad(image[:, ::-1], margins) for image in images[::-1]))[:, inside][:, ::-1]
        partner = (np.arange(found.shape[1]) - np.rint(found / _SUBPIXELS).astype(np.intp)).clip(0, found.shape[1] - 1)
        found[np.abs(np.take_along_axis(back, partner, 1) - found) > _SUBPIXELS] = (lowest - 1) * _SUBPIXELS
    if rng.chance(0.4):
        found = np.where(found < lowest * _SUBPIXELS, found, cv2.medianBlur(found, int(rng.choice([3, 3, 5]))))
    dither = rng.random(found.shape, np.float32) - np.float32(0.5)  # Most matchers keep fractions finer than OpenCV's.
    disparity = (found + dither * rng.chance(0.7)) / np.float32(_SUBPIXELS)
    if rng.chance(0.45):  # Real images have flaws that ours lack: aliasing, compression, jitter and moving things.
        patchy = np.exp(rng.uniform(0, 0.6) * rng.smooth(found.shape, rng.scale(8, 50)))
        for length, most in ((rng.scale(0.6, 2.3), 0.5), (rng.scale(2.4, 12), 0.25)):
            disparity += rng.scale(0.04, most) * patchy * rng.smooth(found.shape, length)
    rejected = found < lowest * _SUBPIXELS
    if rng.chance(0.25):  # Some pipelines drop the pixels at steps, where a window sees two surfaces.
        rejected |= ~(magnitude(*gradient(disparity)) < rng.scale(0.7, 3))
    return np.where(rejected, np.float32(np.nan), disparity)


def _bytes(image: Grid, *, normalised: bool) -> Bytes:
    """If `normalised`, faint texture counts as much as strong, as it does to the census cost of CARS and s2p."""
    if normalised:
        detail = image - blur(image, 4)
        image = 128 + 40 * detail / (blur(np.abs(detail), 4) + np.float32(1e-3))
    else:
        image = 125 * np.sqrt(image.clip(0))
    return image.clip(0, 255).astype(np.uint8)


@dataclass(frozen=True)
class Matched:
    """A stereo cloud, and the true terrain on a grid of the images' pixels."""

    returns: Returns
    terrain: Grid
    pixel: float

    def turned(self, angle: float) -> "Matched":
        """About its centre, since a map's axes are seldom the images'. The corners are lost."""
        cv2, (rows, cols) = opencv(), self.terrain.shape
        matrix = cv2.getRotationMatrix2D((cols / 2 - 0.5, rows / 2 - 0.5), np.degrees(angle), 1)
        terrain = cv2.warpAffine(self.terrain, matrix, (cols, rows), borderValue=np.nan)
        sin, cos = float(np.sin(angle)), float(np.cos(angle))
        middle = rows * self.pixel / 2, cols * self.pixel / 2
        down, right = self.returns.y - middle[0], self.returns.x - middle[1]
        y, x = down * cos - right * sin + middle[0], right * cos + down * sin + middle[1]
        return Matched(replace(self.returns, y=y, x=x), terrain, self.pixel)


def matched(height: Grid, terrain: Grid, cell: float, rng: Random, *, zoom: int = 1) -> Matched:
    """With `zoom` pixels along the side of a cell. Wide voids in the surface are taken for water."""
    subject = _subject(height, terrain, cell, zoom, rng)
    base = rng.scale(0.12, 0.45) if subject.pixel < 0.9 else rng.scale(0.25, 0.7)
    pair = photograph(subject, rng, base)
    row, col, z = pair.triangulated(match(pair, rng))
    rows, cols = subject.height.shape
    kept = (row > -0.5) & (row < rows - 0.5) & (col > -0.5) & (col < cols - 0.5)
    row, col, z = row[kept], col[kept], z[kept]
    at = (row + 0.5).astype(np.intp).clip(max=rows - 1) * cols + (col + 0.5).astype(np.intp).clip(max=cols - 1)
    if rng.chance(0.8):  # The producer masks the water.
        dry = ~subject.water.ravel()[at]
        row, col, z, at = row[dry], col[dry], z[dry], at[dry]
    down, right = gradient(subject.terrain)
    under = subject.terrain.ravel()[at] + down.ravel()[at] * (row - at // cols) + right.ravel()[at] * (col - at % cols)
    lift = (z - under).astype(np.float32)
    is_open = np.abs(subject.height - subject.terrain).ravel()[at] < LOWEST_OBJECT
    noise = float(np.quantile(np.abs(lift[is_open]), 0.4)) if is_open.sum() > 200 else 0.3
    y, x = ((along + 0.5) * np.float32(subject.pixel) for along in (row, col))
    returns = Returns(y, x, z.astype(np.float32), lift, tolerance=min(LOWEST_OBJECT + 2.5 * noise, 1.2))
    return Matched(returns, subject.terrain, subject.pixel)


def gridded(cloud: Matched, rng: Random, factor: int) -> Sensed:
    """A DSM on cells of `factor` pixels, by one of the ways that pipelines rasterize, fill and filter."""
    cell, terrain, points = cloud.pixel * factor, block_mean(cloud.terrain, factor, factor), cloud.returns
    row, col = (along.astype(np.float64) / cell for along in (points.y, points.x))
    if rng.chance(0.6):
        index = cell_index(row, col, *terrain.shape)
        total, count = (
            np.bincount(index, weights, terrain.size + 1)[:-1].reshape(terrain.shape).astype(np.float32)
            for weights in (points.z, None)
        )
        if rng.chance(0.7 if factor == 1 else 0.35):  # Points count in the cells around, too.
            share = rng.uniform(0.3, 1)
            total, count = (values + share * (blur(values) - values) for values in (total, count))
        height = np.where(count > 0.05, total / np.maximum(count, 0.05), np.float32(np.nan))
    else:
        height = percentile_grid(row, col, points.z, terrain.shape, 50 if rng.chance(0.75) else 100)[0]
    height = np.where(np.isnan(terrain), terrain, _finished(height, rng))
    slack = points.tolerance + np.nan_to_num(magnitude(*gradient(terrain))) / 2
    error = np.abs(height - terrain) / slack
    return Sensed(height, terrain, error < 1, np.abs(error - 1) < 0.25)


def _finished(height: Grid, rng: Random) -> Grid:
    for _ in range(rng.choice([0, 0, 0, 1, 2])):
        height = grow_into_voids(height)
    void, is_filled, is_filtered = np.isnan(height), rng.chance(0.25), rng.chance(0.25)
    if void.all() or not (is_filled or is_filtered):
        return height
    if is_filled and rng.chance(0.6):
        height = fill_laplace(height, tolerance=0.3)
    else:
        height = height[tuple(ndimage.distance_transform_edt(void, return_distances=False, return_indices=True))]
    if is_filtered:
        height = blur(opencv().medianBlur(height, int(rng.choice([3, 5]))), int(rng.integers(0, 3)))
    return height if is_filled else np.where(void, np.float32(np.nan), height)


def _subject(height: Grid, terrain: Grid, cell: float, zoom: int, rng: Random) -> Subject:
    """A camera doesn't see through the pinholes that lidar finds in a canopy, so most are closed."""
    terrain = np.nan_to_num(fill_laplace(np.ascontiguousarray(terrain, np.float32), tolerance=0.1))
    lift = grow_into_voids(grow_into_voids(height - terrain))
    water, lift = np.isnan(lift), np.nan_to_num(lift).clip(0)
    if cell < 1.3:
        closed = closing(lift, 1 if cell > 0.6 or rng.chance(0.5) else 2)
        lift = closed if rng.chance(0.75) else ndimage.grey_closing(lift, 2)
    surface = terrain + lift
    if zoom == 1:
        return Subject(surface, terrain, water, cell)
    shape = zoom * len(lift), zoom * lift.shape[1]
    sloped, terrain = enlarge(np.stack([surface, terrain]), zoom, zoom, shape)
    # Interpolation turns walls into ramps: move each height toward the nearer of their top and foot.
    top, foot = dilate(sloped, 1), erode(sloped, 1)
    sheer = np.where(top - sloped < sloped - foot, top, foot)
    is_wall = ((top - foot) / np.float32(cell) - 1.5).clip(0, 1) * rng.uniform(0.3, 1)
    surface = np.maximum(sloped + is_wall * (sheer - sloped), terrain)
    return Subject(surface, terrain, water.repeat(zoom, 0).repeat(zoom, 1), cell / zoom)
