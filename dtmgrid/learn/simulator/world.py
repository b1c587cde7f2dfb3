"""The canvas that a landscape is drawn on, and the generator that draws it. Lengths are metres; y runs down."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from dtmgrid.kernels.blocks import enlarge
from dtmgrid.kernels.jit.compiled import Grid, Mask, kernel

T = TypeVar("T")
Window = tuple[slice, slice]
Plans = tuple[Any, Any, Any, Any, Any]
"""The y, x, angle, length and width of rectangles. Each is one number for all, or an array."""

PARCELS = 1024


class Random(np.random.Generator):
    """A seeded generator with the draws that scenes are made of."""

    def __init__(self, *seed: int) -> None:
        super().__init__(np.random.PCG64(seed))

    def chance(self, probability: float) -> bool:
        return bool(self.random() < probability)

    def scale(self, low: float, high: float) -> float:
        """Uniform in the logarithm, as sizes are."""
        return float(self.scales(low, high, 1)[0])

    def scales(self, low: float, high: float, count: int) -> np.ndarray:
        return np.exp(self.uniform(np.log(low), np.log(high), count))

    def smooth(self, shape: tuple[int, ...], length: float) -> Grid:
        """Noise of unit variance that is correlated over `length` cells."""
        factor = max(1, int(length / (1.2 if length < 8 else 3)))
        white = self.standard_normal([-(-side // factor) + 1 for side in shape], np.float32)
        coarse = ndimage.gaussian_filter(white, length / factor, mode="wrap", truncate=2.5)
        coarse = (coarse - coarse.mean()) / (coarse.std() + np.float32(1e-9))
        return enlarge(coarse, factor, factor, shape)

    def parcels(self, shape: tuple[int, ...], length: float) -> NDArray[np.intp]:
        """Fields or stands about `length` cells across, straight or winding, each with a number under `PARCELS`."""
        rows, cols = (np.arange(side, dtype=np.float32) / np.float32(length) for side in shape)
        angle, aspect, winding = self.uniform(0, np.pi), self.scale(0.6, 1.7), float(self.choice([0, 0.05, 0.3]))
        sin, cos = float(np.sin(angle)), float(np.cos(angle))
        along, across = rows[:, None] * sin + cols * cos, rows[:, None] * cos - cols * sin
        if winding:
            along, across = (axis + winding * self.smooth(shape, length / 3) for axis in (along, across))
        strip = np.floor(across * aspect + self.random()).astype(np.intp) & (PARCELS - 1)
        stretch, stagger = self.scales(0.5, 1.6, PARCELS).astype(np.float32), self.random(PARCELS, np.float32)
        return (np.floor(along * stretch[strip] / aspect + stagger[strip]).astype(np.intp) + 37 * strip) & (PARCELS - 1)

    def fractal(self, side: int, exponent: float, longest: float) -> Grid:
        """Noise of unit slope whose amplitude falls as frequency to the `exponent`, up to `longest` cells."""
        size = fft.next_fast_len(side * 5 // 4, real=True)
        frequency = np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size)).astype(np.float32)
        spectrum = self.standard_normal((*frequency.shape, 2), np.float32).view(np.complex64)[..., 0]
        field = fft.irfft2(spectrum * np.exp(np.log1p(frequency * longest) * -exponent), (size, size))[:side, :side]
        return (field - field.mean()) / np.float32(np.std(field[4:] - field[:-4]) / 4 * np.sqrt(2))


@dataclass
class World:
    """Layers on one fine grid of `step` metres."""

    step: float
    terrain: Grid
    solid: Grid
    """The top of buildings, bridges, walls and vehicles; -inf where there are none."""
    canopy: Grid
    """The top of vegetation; -inf where there is none."""
    water: Mask
    clear: Mask
    """Roads and water, where nothing is built."""
    verge: Mask
    """The banks of roads and dikes, where scrub and trees like to grow."""

    @classmethod
    def on(cls, terrain: Grid, step: float) -> "World":
        nothing, nowhere = np.full(terrain.shape, -np.inf, np.float32), np.zeros(terrain.shape, bool)
        return cls(step, terrain, nothing, nothing.copy(), nowhere, nowhere.copy(), nowhere.copy())

    @property
    def extent(self) -> float:
        return len(self.terrain) * self.step

    @property
    def top(self) -> Grid:
        """What a camera sees; NaN on open water."""
        top = np.maximum(np.maximum(self.terrain, self.solid), self.canopy)
        return np.where(self.water & (top == self.terrain), np.nan, top).astype(np.float32)

    def noise(self, rng: Random, length: float) -> Grid:
        return rng.smooth(self.terrain.shape, length / self.step)

    def patches(self, rng: Random, length: float, share: float) -> Mask:
        """Blobs about `length` across that cover `share` of the world."""
        noise = self.noise(rng, length / 3)
        return noise <= np.quantile(noise[::4, ::4], min(share, 1))

    def at(self, layer: np.ndarray, y: np.ndarray | float, x: np.ndarray | float) -> np.ndarray:
        """The layer's nearest values."""
        row, col = (np.clip(np.asarray(along) / self.step, 0, len(layer) - 1).astype(np.intp) for along in (y, x))
        return layer[row, col]

    def axes(self, y: float, x: float, angle: float, reach: float = np.inf) -> tuple[Window, np.ndarray, np.ndarray]:
        """The window within `reach` of a place, and its cells' distances along and across a direction."""
        side = len(self.terrain)
        rows, cols = (
            slice(*np.clip([(c - reach) / self.step, (c + reach) / self.step], 0, side).astype(int)) for c in (y, x)
        )
        centres = (np.arange(side, dtype=np.float32) + 0.5) * self.step
        down, right = centres[rows, None] - float(y), centres[cols] - float(x)
        sin, cos = float(np.sin(angle)), float(np.cos(angle))
        return (rows, cols), right * cos + down * sin, down * cos - right * sin

    def anywhere(self, rng: Random) -> tuple[float, float, float]:
        """A place and a direction."""
        return rng.uniform(0, self.extent), rng.uniform(0, self.extent), rng.uniform(0, 2 * np.pi)


def pick(rng: Random, choices: Sequence[T], weights: Sequence[float] | None = None) -> T:
    return choices[rng.choice(len(choices), p=None if weights is None else np.divide(weights, sum(weights)))]


def ramp(values: np.ndarray) -> np.ndarray:
    """0 below 0, 1 above 1."""
    return np.clip(values, 0, 1)


class Top(IntEnum):
    GABLE = 0
    HIP = 1
    BARREL = 2
    SAWTOOTH = 3
    SHED = 4
    DOME = 5
    CONE = 6


def moved(y: Any, x: Any, angle: float, along: Any, across: Any) -> tuple[Any, Any]:
    """The places at these distances along and across a direction: the inverse of `World.axes`."""
    return y + along * np.sin(angle) + across * np.cos(angle), x + along * np.cos(angle) - across * np.sin(angle)


def stamp(world: World, layer: Grid, plans: Plans, eaves: Any, rise: Any = 0, top: Any = Top.GABLE) -> None:
    """Raise `layer` to shapes whose edge is at the height `eaves`, and whose top is `rise` above it."""
    columns = np.broadcast_arrays(*map(np.atleast_1d, (*plans, eaves, rise, top)))
    _stamp(layer, np.stack(columns, axis=1).astype(np.float64), float(world.step))


@kernel
def _stamp(layer: Grid, shapes: np.ndarray, step: float) -> None:
    for y, x, angle, length, width, eaves, rise, top in shapes:
        sin, cos = np.sin(angle), np.cos(angle)
        tall, wide = (length * abs(sin) + width * abs(cos)) / 2, (length * abs(cos) + width * abs(sin)) / 2
        for row in range(max(int((y - tall) / step), 0), min(int((y + tall) / step) + 1, layer.shape[0])):
            for col in range(max(int((x - wide) / step), 0), min(int((x + wide) / step) + 1, layer.shape[1])):
                down, right = (row + 0.5) * step - y, (col + 0.5) * step - x
                along, across = 2 * (right * cos + down * sin) / length, 2 * (down * cos - right * sin) / width
                share = _profile(int(top), along, across, length, width)
                if share >= 0:
                    layer[row, col] = max(layer[row, col], eaves + rise * share)


@kernel
def _profile(top: int, along: float, across: float, length: float, width: float) -> float:
    """The share of the rise at a place, given from -1 to 1 each way; negative outside the shape."""
    if abs(along) > 1 or abs(across) > 1:
        return -1.0
    if top == Top.GABLE:
        return 1 - abs(across)
    if top == Top.HIP:
        return min(1 - abs(across), (1 - abs(along)) * length / width)
    if top == Top.BARREL:
        return 1 - across * across
    if top == Top.SAWTOOTH:
        return (along * length / 20) % 1
    if top == Top.SHED:
        return (1 + across) / 2
    squared = along * along + across * across
    return 1 - (squared if top == Top.DOME else np.sqrt(squared))
