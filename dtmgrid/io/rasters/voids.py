"""From stored values to heights: scale, offset, and every way of marking a void, declared or not.

Most land comes down to a sea, and its houses stand back from the shore. A void's outline cuts through anything.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from scipy import ndimage

from dtmgrid.errors import warn
from dtmgrid.kernels.filters.morphology import closing, dilate, erode
from dtmgrid.kernels.jit.compiled import Grid, Mask

WIDEST_FRINGE = 8
HALO = 3 * WIDEST_FRINGE + 2
"""The cells around a window that `HeightDecoder.trimmed` needs."""

_LAND = (-450.0, 8900.0)  # Metres: the lowest and the highest on Earth.
_STEP, _USUAL_STEP = 100.0, 4.0
"""Metres by which a code stands off the land. A beach is lower than the second, and a quarry's face than the first."""
_BLURRED_STEP = 10.0  # Metres. The same, behind the wide fringe of a cubic kernel.
_FAR = 500.0  # Metres. So high a step needn't be sheer.
_SLACK = 0.3  # Height units by which a cell in a fringe may lie beyond the land.
_PIT_RADIUS, _PIT_SLOPE = 3, 4.0  # Cells; and the least depth in cells' sides, which no gorge has.
_SURE_PIT, _ANY_PIT = (64, 20.0), (HALO - 8, 4.0)  # For `_pits`: in the sample, and anywhere once that has some.
_OPEN = 0.3  # The share of the cells that are smooth.
_DEEPER_THAN_TREES, _FEWEST_PITS = 70.0, 8  # Metres, and cells of the sample.
_WIDER_THAN_HOUSES = 2000  # Cells.
_PROFILE = WIDEST_FRINGE + 6  # Cells.
_WALL, _QUAY = 2.5, 10.0  # Metres: the lowest wall of a house, and the highest shore that is built straight.
_STRAIGHT, _ONE_SIDED = 0.85, 0.25  # From 0 to 1: how far an outline keeps to right angles, and faces one way.
_MOST_PROFILES = 300  # For each window and direction.


def find_codes(windows: list[Grid], zero: float, metres_per_unit: float) -> tuple[float, ...]:
    """The heights that mark voids in these windows of one raster. `zero` is the height that a stored 0 stands for."""
    codes: list[float] = []
    while (code := _next_code(windows, zero, metres_per_unit)) is not None:
        codes.append(code)
        windows = [np.where(matches(window, code), np.float32(np.nan), window) for window in windows]
    return tuple(codes)


def matches(heights: Grid, code: float) -> Mask:
    """Resampling leaves rounding errors in a code."""
    return (heights >= code - 1e-6 * abs(code)) & (heights <= code + 1e-6 * abs(code))


def fringe_width(windows: list[Grid], code: float, voids: list[Mask]) -> int:
    """How many cells beside the voids were blended with their code, if any."""
    profiles = _profiles(windows, voids)
    profiles = profiles[~np.isnan(profiles).any(axis=1)]
    if not len(profiles):
        return 0
    steps, land = np.abs(np.diff(profiles)), profiles[:, -1]
    usual = np.quantile(steps[:, WIDEST_FRINGE:], 0.9) + 0.05
    # Cubic kernels overshoot, so a blend may also lie beyond the land.
    drawn = np.abs(profiles[:, :WIDEST_FRINGE] - land[:, None]).max(axis=1) > 0.02 * np.abs(code - land)
    torn = np.quantile(steps[:, :WIDEST_FRINGE], 0.9, axis=0) > 4 * usual
    return min(int(np.flatnonzero(torn)[-1]) + 2, WIDEST_FRINGE) if torn.any() and drawn.mean() > 0.5 else 0


def is_torn(metres: Grid) -> bool:
    """Whether heights leap out of the Earth's range, as they do where a void was too thin for its code to survive."""
    beyond = (metres < _LAND[0]) | (metres > _LAND[1])
    return bool(beyond.any() and ((dilate(metres, 1) - erode(metres, 1))[beyond] > 2 * _FAR).any())


def _pits(metres: Grid, cell: float, reach: int, least: float) -> Mask:
    """Narrow, steep, and `least` metres below all land within reach, as thin voids of zeros are once resampled.

    A gap in a canopy may be too, so a shallow one must lie amid smooth land.
    """
    depth = erode(closing(metres, _PIT_RADIUS), reach) - metres
    if not (found := depth > max(least, _PIT_SLOPE * cell)).any():
        return found
    is_open = ndimage.uniform_filter(np.abs(ndimage.laplace(metres)) < max(cell, 1), 15, np.float32) > _OPEN
    return found & ((depth > _DEEPER_THAN_TREES) | is_open)


def _sure_pits(metres: Grid, cell: float) -> int:
    """How many cells they have. Noise, as on water, rises around its pits as far as they sink."""
    if not (pits := _pits(metres, cell, *_SURE_PIT)).any():
        return 0
    land = erode(closing(metres, _PIT_RADIUS), 4 * _PIT_RADIUS)
    return int(np.sum(pits & (dilate(metres, _PIT_RADIUS) - land < (land - metres) / 2)))


def _without_fringe(heights: Grid, width: int) -> Grid:
    """Cells within `width` of a void stay only if the land further in is as high and as low as they are."""
    # A small void may be blended throughout, and show only as a steep pit.
    near = ndimage.maximum_filter(
        np.isnan(heights) | (dilate(heights, 1) - erode(heights, 1) > _FAR / 2), 2 * width + 1
    )
    inner = np.where(near, np.float32(np.nan), heights)
    fits = (heights >= erode(inner, 2 * width + 1) - _SLACK) & (heights <= dilate(inner, 2 * width + 1) + _SLACK)
    return np.where(fits, heights, inner)


def _next_code(windows: list[Grid], zero: float, metres_per_unit: float) -> float | None:
    cells = np.concatenate(windows, axis=None)
    if not len(cells := cells[~np.isnan(cells)]):
        return None
    values, counts = np.unique(cells[:: len(cells) // 20_000 | 1], return_counts=True)
    candidates = {zero, float(cells.min()), float(cells.max()), *values[np.argsort(counts)[-3:]].tolist()}
    # Where two level surfaces meet, the likelier code is tried first.
    for value in sorted(candidates, key=lambda value: (value != zero, -abs(value))):
        is_usual = value == zero or (value < 0 and value.is_integer())
        held = matches(cells, value)
        if np.count_nonzero(held) > 1 and _is_code(value, is_usual, windows, cells[~held], metres_per_unit):
            return value
    return None


def _is_code(value: float, is_usual: bool, windows: list[Grid], others: Grid, metres_per_unit: float) -> bool:
    """The values that are usual for codes, 0 and whole numbers below it, need less evidence."""
    is_possible, least = _LAND[0] < value * metres_per_unit < _LAND[1], _USUAL_STEP if is_usual else _STEP
    if not len(others):
        return not is_possible
    masks = [matches(window, value) for window in windows]
    is_common = sum(map(np.mean, masks)) > 0.01 * len(masks)
    if not (is_usual or is_common) and np.abs(others - value).max() * metres_per_unit < least:
        return False
    above = (_profiles(windows, masks) - np.float32(value)) * np.float32(metres_per_unit)
    if not len(above):  # It ends where tiles do.
        clearance = np.quantile(np.abs(others - value), 0.001) * metres_per_unit
        return bool(clearance > least and (is_usual or not is_possible))
    is_far = np.mean(np.fmax.reduce(np.abs(above[:, :3]), axis=1) > _FAR) > 0.5
    # No water stands above its shore. In whole metres, any contour is a repeated value.
    overhangs = is_usual and is_common and np.mean(above[:, 0] < -1) > 0.2 and bool((others[::7] % 1).any())
    is_sheer = _is_sheer(above, least, 2) or _is_sheer(above, max(least, _BLURRED_STEP), 7)
    if is_sheer and value == 0:
        is_sheer = _outline(above, windows, masks) != "coast"
    elif not is_sheer and _is_sheer(above, _QUAY, 2):
        is_sheer = _outline(above, windows, masks) == "collar"
    return (is_far or overhangs or is_sheer) and (not is_possible or _is_land(windows, masks, is_usual))


def _is_sheer(above: Grid, least: float, fringe: int) -> bool:
    """Whether most profiles rise at once, within their first `fringe` cells, by more than they then vary."""
    above = np.abs(above[~np.isnan(above[:, : fringe + 4]).any(axis=1), : fringe + 4])
    if len(above) < 8:
        return False
    step, steepest = above[:, fringe], np.abs(np.diff(above[:, : fringe + 1], prepend=0)).max(axis=1)
    # Woods at the water's edge are sheer too, but they are rough and have gaps.
    has_gaps = np.mean(above[:, fringe - 1 :].min(axis=1) < least) > 0.03
    variation = 3 * np.ptp(above[:, fringe:], axis=1) if has_gaps else 2 * np.abs(above[:, -1] - step)
    return bool(np.mean((step > least + variation) & (steepest > 0.4 * step)) > 0.45)


def _outline(above: Grid, windows: list[Grid], level: list[Mask]) -> Literal["coast", "collar"] | None:
    """What a sheer outline plainly is. A coast winds, lies to one side, and cuts through nothing."""
    above, facings, enclosed, low = above[~np.isnan(above).any(axis=1)], [], 0, 0
    if not len(above) or not 0 < (step := np.median(above[:, WIDEST_FRINGE])) < _STEP:
        return None
    for window, mask in zip(windows, level, strict=True):
        land, blurred = ~mask & ~np.isnan(window), ndimage.gaussian_filter(mask.astype(np.float32), 3)
        shore = mask & ndimage.binary_dilation(land)
        facings.append(np.arctan2(*(ndimage.sobel(blurred, axis)[shore] for axis in (0, 1))))
        enclosed += int(np.sum(shore & ndimage.binary_fill_holes(land)))
        low += int(np.sum((window < _USUAL_STEP) & (blurred < 0.01)))
    facing, walls = np.exp(1j * np.concatenate(facings)), above[:, 4:] - above[:, 2:-2]
    # Inland of a cut, the first wall often leads down from a roof or a crown.
    is_uncut = np.mean(walls[np.arange(len(walls)), (np.abs(walls) > _WALL).argmax(axis=1)] < -_WALL) < 0.02
    is_winding = abs(np.mean(facing**4)) < _STRAIGHT
    is_coast = is_uncut and abs(facing.mean()) > _ONE_SIDED and (is_winding or step < _QUAY)
    if enclosed > len(facing) / 4:
        return None
    if is_coast or (is_winding and low > len(facing)):
        return "coast"
    return None if is_winding or is_uncut else "collar"


def _is_land(windows: list[Grid], level: list[Mask], may_be_smooth: bool) -> bool:
    """Whether what stands off a level surface is land, and not houses or trees on level ground."""
    largest = rough = total = cells = 0
    for window, mask in zip(windows, level, strict=True):
        areas = np.bincount(ndimage.label(~mask)[0].ravel(), minlength=2)[1:]
        rough += int(np.sum(np.abs(np.diff(np.where(mask, np.nan, window), 2)) > 1e-3))
        largest, total, cells = largest + np.sort(areas)[-2:].sum(), total + areas.sum(), cells + mask.size
    is_wide = total > min(cells / 20, _WIDER_THAN_HOUSES) if rough > total / 8 else may_be_smooth and total > cells / 3
    return bool(largest > total / 2 and is_wide)


def _profiles(windows: list[Grid], regions: list[Mask]) -> Grid:
    """Rows of the heights that follow a region's edge, in all four directions. NaN where they meet it again."""
    found = [np.empty((0, _PROFILE), np.float32)]
    for window, region in zip(windows, regions, strict=True):
        cells = np.array(np.divmod(np.flatnonzero(region), region.shape[1]))[..., None]
        for way in ((0, 1), (1, 0), (0, -1), (-1, 0)) if cells.size else ():
            steps = np.multiply.outer(way, np.arange(1, _PROFILE + 1))[:, None]
            edge = cells[:, ~np.isnan(_at(window, region, cells + steps[..., :1]))[:, 0]]
            found.append(_at(window, region, edge[:, :: edge.shape[1] // _MOST_PROFILES + 1] + steps))
    return np.concatenate(found)


def _at(window: Grid, region: Mask, cells: np.ndarray) -> Grid:
    flat = np.ravel_multi_index(tuple(cells), window.shape, mode="clip")
    is_beyond = (cells < 0).any(axis=0) | (cells[0] >= window.shape[0]) | (cells[1] >= window.shape[1])
    return np.where(is_beyond | region.take(flat), np.float32(np.nan), window.take(flat))


_HUGE = 2e9
"""Anything larger is a void: ±3.4e38 however it was rounded, or the end of a 32-bit integer's range."""
BEYOND_LAND = 9000.0
"""Metres from sea level. Only trenches and other planets go further."""
_RELIEF = 7000.0  # Metres by which a raster's heights may go beyond those of its sample.
HIGHEST = 40_000
"""No place is this far from sea level, in metres or in feet."""

_VOID_ATTRS = ("_FillValue", "missing_value", "nodata", "nodatavals")
STORAGE_ATTRS = (*_VOID_ATTRS, "valid_range", "valid_min", "valid_max", "scale_factor", "add_offset", "_Unsigned")
"""The attributes that no longer hold once values are decoded."""


@dataclass(frozen=True)
class HeightDecoder:
    """Turns any window of one raster, from a file or an array, into float32 with NaN voids."""

    name: str
    scale: float = 1.0
    offset: float = 0.0
    declared: tuple[float, ...] = ()
    valid: tuple[float, float] = (-math.inf, math.inf)
    """The range of stored values that are data, as the raster states it."""
    radius: float | None = None
    """That of a planet, whose heights may be stored as distances from its centre."""
    possible: tuple[float, float] = (-_HUGE, _HUGE)
    """The range of heights that the raster could hold."""
    codes: tuple[float, ...] = ()
    """Heights that were found to mark voids."""
    fringe: int = 0
    """The width of what resampling left around its voids, in cells. Removing it takes the cells around a window."""
    pitted: tuple[float, float] | None = None
    """If resampling left its thin voids as pits, the metres in a unit of height and in a cell's side."""

    @classmethod
    def of(cls, name: str, scale: float, offset: float, *nodata: float | None) -> Self:
        return cls(name, scale, offset, tuple(float(one) for one in nodata if one is not None and not np.isnan(one)))

    @classmethod
    def of_array(cls, name: str, dtype: np.dtype, attrs: Mapping[Any, Any], encoding: Mapping[Any, Any]) -> Self:
        """By the conventions of CF, rioxarray and odc-geo. Booleans have inherited theirs, which mean nothing."""
        if dtype.kind == "b":
            return cls(name)
        nodata = [value for key in _VOID_ATTRS for value in _numbers(attrs.get(key))]
        if attrs.get("_Unsigned") in ("true", True) and dtype.kind == "u":
            nodata = [value % 256**dtype.itemsize for value in nodata]
        applied = _packing_in(encoding)
        if applied == (1, 0):  # `masked=True` leaves the value in a file that has a mask band too
            nodata += [value for key in _VOID_ATTRS for value in _numbers(encoding.get(key))]
        ends = _numbers(attrs.get("valid_range"))
        if len(ends) != 2:
            ends = [_number(attrs, "valid_min", -math.inf), _number(attrs, "valid_max", math.inf)]
        slack = 0 if applied == (1, 0) else abs(applied[0]) / 2
        low, high = sorted(end * applied[0] + applied[1] for end in ends)
        return replace(cls.of(name, *_packing_in(attrs), *nodata), valid=(low - slack, high + slack))

    def for_any_values(self, lowest: float = -1e38) -> Self:
        """For stored values that needn't be heights: masks, images and outputs, where 65535 or 10¹⁰ may be data."""
        return replace(self, scale=1.0, offset=0.0, possible=(lowest, 1e38))

    def informed_by(
        self, sample: list[np.ndarray], metres_per_unit: float, cell: float, *, finds_codes: bool = True
    ) -> Self:
        """With the voids that (y, x) windows of the stored raster show, which is the same for all of its chunks."""
        windows = list(map(self, sample))
        codes = find_codes(windows, self.offset, metres_per_unit) if finds_codes else ()
        for code in codes:
            self._report((code - self.offset) / self.scale)
        marks = [(code, [matches(window, code) for window in windows]) for code in codes]
        if self.declared:
            marks.append((self.declared[0] * self.scale + self.offset, list(map(np.isnan, windows))))
        found = replace(self, codes=codes, fringe=max((fringe_width(windows, *mark) for mark in marks), default=0))
        windows = list(map(found, sample)) if codes else windows
        metres = [] if self.radius else [window * np.float32(metres_per_unit) for window in windows]
        if not found.fringe and any(map(is_torn, metres)):
            found = replace(found, fringe=WIDEST_FRINGE // 2)
        if finds_codes and sum(_sure_pits(found.trimmed(window), cell) for window in metres) > _FEWEST_PITS:
            found = replace(found, pitted=(metres_per_unit, cell))
        land = np.concatenate([window[::3, ::3] for window in windows], axis=None)
        low, high = np.nanquantile(land, (0.02, 0.98)).tolist() if not np.isnan(land).all() else (0, 0)
        limit, relief = HIGHEST if self.radius else BEYOND_LAND, _RELIEF / metres_per_unit
        return replace(found, possible=(min(-limit, low - _RELIEF), max(limit / metres_per_unit, high + relief)))

    @property
    def needs_trimming(self) -> bool:
        return bool(self.fringe or self.pitted)

    def trimmed(self, heights: Grid) -> Grid:
        """Decoded heights without the cells that resampling blended with a void."""
        kept = _without_fringe(heights, self.fringe) if self.fringe else heights
        if not self.pitted:
            return kept
        pits = _pits(heights * np.float32(self.pitted[0]), self.pitted[1], *_ANY_PIT)
        return np.where(ndimage.maximum_filter(pits, 5), np.float32(np.nan), kept)

    def __call__(self, stored: np.ndarray) -> Grid:
        """Of a (y, x) or (band, y, x) window."""
        values = np.ma.getdata(stored)
        void = self._is_declared(values) | np.ma.getmask(stored)
        with np.errstate(over="ignore"):
            if (self.scale, self.offset) != (1, 0):
                values = values.astype(np.float64) * self.scale + self.offset
            if self.radius and (radii := abs(values / self.radius - 1) < 0.5).any():
                warn(f"{self.name} holds distances from the body's centre: subtracting its radius, {self.radius:.0f} m")
                values = np.where(radii, values.astype(np.float64) - self.radius, values)
            heights = values.astype(np.float32)
        for code in self.codes:
            void |= matches(heights, code)
        heights[void] = np.nan
        if (impossible := (heights < self.possible[0]) | (heights > self.possible[1])).any():
            if not (self.codes or self.fringe) and np.isfinite(first := np.ma.getdata(stored)[impossible][0]):
                self._report(first)
            heights[impossible] = np.nan
        return heights

    def _is_declared(self, values: np.ndarray) -> Mask:
        found = np.zeros(values.shape, bool)
        with np.errstate(over="ignore"):
            for nodata in self.declared:
                found |= values == nodata
            if self.valid != (-math.inf, math.inf):
                found |= (values < self.valid[0]) | (values > self.valid[1])
        return found & found.all(axis=0) if found.ndim == 3 else found  # Pure red isn't nodata for having no green.

    def _report(self, value: float) -> None:
        warn(f"{self.name} holds {value:g} without declaring it as nodata: treating those cells as voids")


def _numbers(attribute: Any) -> list[float]:
    """An attribute may be one number or several, or text that spells them."""
    try:
        parts = attribute.strip("{}[]()").replace(",", " ").split() if isinstance(attribute, str) else attribute
        return [float(part) for part in np.ravel(parts) if part is not None]
    except (TypeError, ValueError):
        return []


def _number(attrs: Mapping[Any, Any], key: str, default: float) -> float:
    return [*_numbers(attrs.get(key)), default][0]


def _packing_in(attrs: Mapping[Any, Any]) -> tuple[float, float]:
    return _number(attrs, "scale_factor", 1.0), _number(attrs, "add_offset", 0.0)
