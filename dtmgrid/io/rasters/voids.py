"""From stored values to heights: scale, offset, and every way of marking a void."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dtmgrid.errors import DtmgridWarning
from dtmgrid.kernels.jit.compiled import Grid

_SENTINELS = (-9999, -32767, 32767, -32768, 32768, 65535, -99999, -999999)
# These can be real heights, as can any of the above once scaled. They are voids only far from all other values.
_DOUBTFUL = (-999, 9999)
_HUGE = 2e9
"""Anything larger is a sentinel: ±3.4e38 however it was rounded, or the end of a 32-bit integer's range."""
_CLEARANCE = 100.0
"""How far from all other heights a doubtful sentinel lies, in height units."""

_VOID_ATTRS = ("_FillValue", "missing_value", "nodata", "nodatavals")
STORAGE_ATTRS = (*_VOID_ATTRS, "valid_range", "valid_min", "valid_max", "scale_factor", "add_offset", "_Unsigned")
"""The attributes that no longer hold once values are decoded."""

_ZERO_SHARE = 0.001  # Fewer zeros are left alone, since they may be real.
_ZERO_EXCESS = 5  # Times as common as the nearest height. Lower takes flat coasts for voids.


@dataclass(frozen=True)
class HeightDecoder:
    """Turns any window of one raster, from a file or an array, into float32 with NaN voids."""

    name: str
    scale: float = 1.0
    offset: float = 0.0
    declared: tuple[float, ...] = ()
    sentinels: tuple[float, ...] = _SENTINELS
    reported: tuple[float, ...] = ()
    """Sentinels that the user has been warned of."""
    valid: tuple[float, float] = (-math.inf, math.inf)
    """The range of stored values that are data."""
    huge: float = _HUGE
    radius: float | None = None
    """That of a planet, whose heights may be stored as distances from its centre."""

    @classmethod
    def of(cls, name: str, dtype: np.dtype, scale: float, offset: float, *nodata: float | None) -> Self:
        declared = tuple(float(value) for value in nodata if value is not None and not np.isnan(value))
        if dtype.kind in "iu" and scale != 1:
            ends = np.iinfo(dtype)
            sentinels = tuple(value for value in _SENTINELS if value in (ends.min, ends.min + 1, ends.max))
            return cls(name, scale, offset, declared, sentinels)
        return cls(name, scale, offset, declared)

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
            ends = [*_numbers(attrs.get("valid_min")), -math.inf][:1] + [*_numbers(attrs.get("valid_max")), math.inf][
                :1
            ]
        slack = 0 if applied == (1, 0) else abs(applied[0]) / 2
        low, high = sorted(end * applied[0] + applied[1] for end in ends)
        return replace(cls.of(name, dtype, *_packing_in(attrs), *nodata), valid=(low - slack, high + slack))

    def for_any_values(self) -> Self:
        """For stored values that needn't be heights: masks, images and outputs, where 65535 or 10¹⁰ may be data."""
        negative = tuple(value for value in self.sentinels if value < 0)
        return replace(self, scale=1.0, offset=0.0, sentinels=negative, huge=1e38)

    def informed_by(self, sample: np.ma.MaskedArray) -> Self:
        """Settle the doubtful sentinels by a sample of the raster, and warn of all those that it holds."""
        values = sample.compressed()
        values = values[np.isfinite(values) & ~self._is_declared(values)]
        candidates = (*_SENTINELS, *_DOUBTFUL)
        others = values[~self._is_among(values, candidates)]
        margin = _CLEARANCE / abs(self.scale)
        low, high = (float(others.min()) - margin, float(others.max()) + margin) if others.size else (0, 0)
        sentinels = tuple(value for value in candidates if value in self.sentinels or not low <= value <= high)
        found = values[self._is_among(values, sentinels)]
        return replace(self, sentinels=sentinels, reported=self._report(found))

    def __call__(self, stored: np.ndarray) -> Grid:
        heights = np.where(self.voids(stored), np.float32(np.nan), np.ma.getdata(stored))
        if (self.scale, self.offset) != (1, 0):
            heights = heights.astype(np.float64) * self.scale + self.offset
        if self.radius and (radii := heights > self.radius / 2).any():
            message = f"{self.name} holds distances from the body's centre: subtracting its radius, {self.radius:.0f} m"
            warnings.warn(message, DtmgridWarning, stacklevel=2)
            heights = np.where(radii, heights.astype(np.float64) - self.radius, heights)
        return heights.astype(np.float32, copy=False)

    def voids(self, stored: np.ndarray) -> np.ndarray:
        """Of a (y, x) or (band, y, x) window."""
        values = np.ma.getdata(stored)
        declared = self._is_declared(values)
        if values.ndim == 3:
            declared &= declared.all(axis=0)  # pure red is not nodata for having no green
        void = np.ma.getmaskarray(stored) | ~np.isfinite(values) | declared
        undeclared = self._is_among(values, self.sentinels) & ~void
        if undeclared.any():
            self._report(values[undeclared])
        return void | undeclared

    def _is_declared(self, values: np.ndarray) -> np.ndarray:
        matches = np.zeros(values.shape, bool)
        with np.errstate(over="ignore"):
            for nodata in self.declared:
                matches |= values == nodata
            if self.valid != (-math.inf, math.inf):
                matches |= (values < self.valid[0]) | (values > self.valid[1])
        return matches

    def _is_among(self, values: np.ndarray, sentinels: tuple[float, ...]) -> np.ndarray:
        matches = np.zeros(values.shape, bool)
        if values.size:
            # Most windows hold none, which their range shows at a glance.
            low, high = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
            for sentinel in sentinels:
                if low <= sentinel <= high:
                    matches |= values == sentinel
            if max(-low, high) > self.huge:
                matches |= (values > self.huge) | (values < -self.huge)
        return matches

    def _report(self, found: np.ndarray) -> tuple[float, ...]:
        sentinels = tuple(np.unique(found)[:4].tolist())
        for value in sentinels:
            if value not in self.reported:
                message = f"{self.name} holds {value:g} without declaring it as nodata: treating those cells as voids"
                warnings.warn(message, DtmgridWarning, stacklevel=2)
        return sentinels


def zero_looks_void(values: np.ndarray, has_nodata: bool) -> bool:
    """Whether 0 is far more common among these measured values than those next to it, as no real height is.

    Where the producer had a nodata value to use, a 0 among low ground is taken to be the sea.
    """
    zeros = np.count_nonzero(values == 0)
    if zeros <= _ZERO_SHARE * values.size or zeros == values.size:
        return False
    distance = np.abs(values[values != 0].astype(np.float64))
    if distance.min() > 1:
        return True
    return not has_nodata and bool(zeros > _ZERO_EXCESS * np.count_nonzero(distance == distance.min()))


def _numbers(attribute: Any) -> list[float]:
    """An attribute may be one number or several, or text that spells them."""
    try:
        parts = attribute.strip("{}[]()").replace(",", " ").split() if isinstance(attribute, str) else attribute
        return [float(part) for part in np.ravel(parts) if part is not None]
    except (TypeError, ValueError):
        return []


def _packing_in(attrs: Mapping[Any, Any]) -> tuple[float, float]:
    return [*_numbers(attrs.get("scale_factor")), 1.0][0], [*_numbers(attrs.get("add_offset")), 0.0][0]
