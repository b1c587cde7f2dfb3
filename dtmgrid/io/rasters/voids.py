"""From stored values to heights: scale, offset, and every way of marking a void."""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dtmgrid.errors import DtmgridWarning
from dtmgrid.kernels.compiled import Grid

_SENTINELS = (-9999, -32767, 32767, -32768, 32768, 65535, -99999, -999999)
# These can be real heights, as can any of the above once scaled. They are voids only far from all other values.
_DOUBTFUL = (-999, 9999)
_HUGE = 2e9
"""Anything larger is a sentinel: ±3.4e38 however it was rounded, or the end of a 32-bit integer's range."""
_CLEARANCE = 100.0
"""How far from all other heights a doubtful sentinel lies, in height units."""

_ZERO_SHARE = 0.001
_ZERO_EXCESS = 5


@dataclass(frozen=True)
class Decoder:
    """Turns any window of one raster into float32 heights with NaN voids."""

    name: str
    scale: float = 1.0
    offset: float = 0.0
    declared: tuple[float, ...] = ()
    sentinels: tuple[float, ...] = _SENTINELS
    reported: tuple[float, ...] = ()
    """Sentinels that the user has been warned of."""

    @classmethod
    def of(cls, name: str, dtype: np.dtype, scale: float, offset: float, *nodata: float | None) -> Self:
        declared = tuple(float(value) for value in nodata if value is not None and not np.isnan(value))
        if dtype.kind in "iu" and scale != 1:
            ends = np.iinfo(dtype)
            sentinels = tuple(value for value in _SENTINELS if value in (ends.min, ends.min + 1, ends.max))
            return cls(name, scale, offset, declared, sentinels)
        return cls(name, scale, offset, declared)

    def informed_by(self, sample: np.ma.MaskedArray) -> Self:
        """Settle the doubtful sentinels by a sample of the raster, and warn of all those that it holds."""
        values = sample.compressed()
        values = values[np.isfinite(values) & ~self._is_declared(values)]
        candidates = (*_SENTINELS, *_DOUBTFUL)
        others = values[~_is_sentinel(values, candidates)]
        margin = _CLEARANCE / abs(self.scale)
        low, high = (float(others.min()) - margin, float(others.max()) + margin) if others.size else (0, 0)
        sentinels = tuple(value for value in candidates if value in self.sentinels or not low <= value <= high)
        found = values[_is_sentinel(values, sentinels)]
        return replace(self, sentinels=sentinels, reported=self._report(found))

    def __call__(self, stored: np.ndarray) -> Grid:
        values = np.ma.getdata(stored)
        void = np.ma.getmaskarray(stored) | ~np.isfinite(values) | self._is_declared(values)
        undeclared = _is_sentinel(values, self.sentinels) & ~void
        if undeclared.any():
            self._report(values[undeclared])
        heights = np.where(void | undeclared, np.float32(np.nan), values)
        if (self.scale, self.offset) != (1, 0):
            heights = heights.astype(np.float64) * self.scale + self.offset
        return heights.astype(np.float32, copy=False)

    def _is_declared(self, values: np.ndarray) -> np.ndarray:
        matches = np.zeros(values.shape, bool)
        with np.errstate(over="ignore"):
            for nodata in self.declared:
                matches |= values == nodata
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


def _is_sentinel(values: np.ndarray, sentinels: tuple[float, ...]) -> np.ndarray:
    matches = np.zeros(values.shape, bool)
    if values.size:
        # Most windows hold none, which their range shows at a glance.
        low, high = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
        for sentinel in sentinels:
            if low <= sentinel <= high:
                matches |= values == sentinel
        if max(-low, high) > _HUGE:
            matches |= (values > _HUGE) | (values < -_HUGE)
    return matches
