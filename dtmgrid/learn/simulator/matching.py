"""Dense matching of a stereo pair, by OpenCV's semi-global or block matcher with settings drawn at random."""

from types import ModuleType

import numpy as np

from dtmgrid.errors import DtmgridError
from dtmgrid.kernels.filters.neighbours import blur, gradient, magnitude
from dtmgrid.kernels.jit.compiled import Bytes, Grid
from dtmgrid.learn.simulator.camera import StereoPair
from dtmgrid.learn.simulator.world import Random

_SUBPIXELS = 16  # OpenCV's disparities are fixed-point numbers, and it searches in multiples of this many pixels.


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
