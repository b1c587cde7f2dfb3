"""A grid kept in the scratch folder, written by the tile and read by any window."""

from dataclasses import dataclass

import numpy as np

from dtmgrid.kernels.blocks import enlarge
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.storage.scratch import Scratch
from dtmgrid.tiling.tiles import Index, Tiling, Window

_SAMPLE_STEP = 31  # Cells. A sample tells most tiles from uniform ones.


@dataclass(frozen=True)
class Layer:
    """Rows and columns are the last two axes. Tiles that were never written, and cells off the grid, are blank."""

    scratch: Scratch
    name: str
    tiling: Tiling
    blank: float | bool = np.nan

    def write(self, index: Index, values: np.ndarray) -> None:
        """A tile that has one value throughout is kept as one cell, so that empty land costs little."""
        self.scratch.save(self._file(index), values[..., :1, :1] if _is_uniform(values) else values)

    def write_unless_void(self, index: Index, values: np.ndarray) -> None:
        """Heights that are all NaN get no file, which later stages would have to open."""
        if not (values.ndim == 2 and np.isnan(values.flat[0]) and _is_uniform(values)):
            self.write(index, values)

    def is_blank(self, window: Window) -> bool:
        return self.is_all(window, self.blank)

    def is_all(self, window: Window, value: float | bool) -> bool:
        """Whether the tiles that the window touches hold nothing but `value`. It reads no more than a cell of each."""
        for name in map(self._file, self.tiling.touching(window)):
            if not self.scratch.has(name):
                if not (value is self.blank or value == self.blank):
                    return False
            elif (tile := self.scratch.view(name)).shape[-2:] != (1, 1) or not _equals(tile, value):
                return False
        return True

    def read(self, window: Window) -> np.ndarray:
        values = self.find(window)
        return self._blanks(window.shape) if values is None else values

    def find(self, window: Window) -> np.ndarray | None:
        """Like `read`, but None if nothing was written there."""
        values, touched = None, self.tiling.touching(window)
        written = [index for index in touched if self.scratch.has(self._file(index))]
        is_covered = written == touched and window == window.overlap(self.tiling.whole)
        for index in written:
            tile, place = self.scratch.view(self._file(index)), self.tiling.window(index)
            if values is None:
                shape = (*tile.shape[:-2], *window.shape)
                values = np.empty(shape, self._blanks(()).dtype) if is_covered else self._blanks(shape)
            shared = place.overlap(window)
            values[..., *shared.within(window)] = (
                tile if tile.shape[-2:] == (1, 1) else tile[..., *shared.within(place)]
            )
        return values

    def _blanks(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.full(shape, self.blank, bool if isinstance(self.blank, bool) else np.float32)

    def _file(self, index: Index) -> str:
        return f"{self.name}.{index[0]}.{index[1]}"


def _is_uniform(values: np.ndarray) -> bool:
    first = values.flat[0]
    if not any(values.strides):  # One value, broadcast.
        return True
    return _equals(values[..., ::_SAMPLE_STEP, ::_SAMPLE_STEP], first) and _equals(values, first)


def _equals(values: np.ndarray, value: float | bool) -> bool:
    return bool((np.isnan(values) if np.isnan(value) else values == value).all())


def interpolate(values: Grid, blocks: Window, down: int, across: int, window: Window) -> Grid:
    """Bilinearly, from the `values` of `blocks` to a window of cells. A ring of blocks around it prevents seams."""
    needed = window.coarser(down, across).grown(1).overlap(blocks)
    cells = needed.finer(down, across)
    return enlarge(values[..., *needed.within(blocks)], down, across, cells.shape)[..., *window.within(cells)]
