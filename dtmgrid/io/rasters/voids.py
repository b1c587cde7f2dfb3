"""From stored values to heights: scale, offset, and every way of marking a void."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dtmgrid.io.rasters.void_codes import WIDEST_FRINGE, find_codes, fringe_width, is_torn, matches
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.tiling.stages import warn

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

    def informed_by(self, sample: list[np.ndarray], metres_per_unit: float, *, finds_codes: bool = True) -> Self:
        """With the voids that (y, x) windows of the stored raster show, which is the same for all of its chunks."""
        windows = list(map(self, sample))
        codes = find_codes(windows, self.offset, metres_per_unit) if finds_codes else ()
        for code in codes:
            self._report((code - self.offset) / self.scale)
        marks = [(code, [matches(window, code) for window in windows]) for code in codes]
        if self.declared:
            marks.append((self.declared[0] * self.scale + self.offset, list(map(np.isnan, windows))))
        found = replace(self, codes=codes, fringe=max((fringe_width(windows, *mark) for mark in marks), default=0))
        if not (found.fringe or self.radius) and any(is_torn(found(window), metres_per_unit) for window in sample):
            found = replace(found, fringe=WIDEST_FRINGE // 2)
        land = np.concatenate([found(window[::3, ::3]) for window in sample], axis=None)
        low, high = np.nanquantile(land, (0.02, 0.98)).tolist() if not np.isnan(land).all() else (0, 0)
        limit, relief = HIGHEST if self.radius else BEYOND_LAND, _RELIEF / metres_per_unit
        return replace(found, possible=(min(-limit, low - _RELIEF), max(limit / metres_per_unit, high + relief)))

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
