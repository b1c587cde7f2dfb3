"""Positions, return numbers and classes from the LAZ chunks of point formats 0-3.

These formats weave all of a point's fields into one stream, and decoding it is half of a large cloud's cost. Every
symbol must be read, but the fields that gridding has no use for are never rebuilt.
"""

from itertools import accumulate

import numpy as np

from dtmgrid.io.points.las.arithmetic_decoder import (
    MAGNITUDE,
    MAGNITUDES,
    MODEL,
    NEXT_BYTE,
    REGISTERS,
    correction,
    raw_bits,
    signed,
    start,
    symbol,
)
from dtmgrid.kernels.jit.compiled import inlined, kernel

CORE_BYTES, TIME_BYTES, COLOUR_BYTES = 20, 8, 6

# Where each field's models start. Those of 256 have one for each value that the field had in the point before.
_COUNTS = (1, 256, 256, 256, 2, 2, 7, *(MAGNITUDES + contexts for contexts in (4, 1, 2, 22, 20, 9)))
(
    _CHANGES,
    _RETURNS,
    _CLASS,
    _USER_DATA,
    _ANGLE,
    _TIME_STEP,
    _COLOUR,
    _INTENSITY,
    _SOURCE,
    _X,
    _Y,
    _Z,
    _TIME,
    _EXTRA,
) = accumulate((count * MODEL for count in _COUNTS), initial=REGISTERS)
_RETURNS_AT, _CLASS_AT, _USER_DATA_AT = 14, 15, 17
_MOST_BYTES_A_POINT, _MOST_BYTES_A_SYMBOL = 128, 2

# The format's table of which earlier points predict one, by its number of returns and its return number.
_PEERS = np.array(
    [
        [15, 14, 13, 12, 11, 10, 9, 8],
        [14, 0, 1, 3, 6, 10, 10, 9],
        [13, 1, 2, 4, 7, 11, 11, 10],
        [12, 3, 4, 5, 8, 12, 12, 11],
        [11, 6, 7, 8, 9, 13, 13, 12],
        [10, 10, 11, 12, 13, 14, 14, 13],
        [9, 10, 11, 12, 13, 14, 15, 14],
        [8, 9, 10, 11, 12, 13, 14, 15],
    ]
)
_PEER_GROUPS = 16

# A time's step is coded as a multiple of the usual one in one of four sequences, or as one of these.
_MOST_TIMES, _LEAST_TIMES, _SAME_TIME, _NEW_SEQUENCE, _TIME_CODES = 500, -10, 511, 512, 516
_USUAL_STEPS, _ODD_STEPS, _CURRENT, _NEWEST = 0, 4, 8, 9


class ChunkDecoder:
    def __init__(self, has_time: bool, has_colour: bool, extra_bytes: int) -> None:
        self._fields = has_time, has_colour, extra_bytes
        self._point_bytes = CORE_BYTES + has_time * TIME_BYTES + has_colour * COLOUR_BYTES + extra_bytes
        self._stream = _EXTRA + extra_bytes * MODEL
        self._state = np.empty(0, np.uint32)

    def decode(self, chunk: np.ndarray, xyz: np.ndarray, flags: np.ndarray) -> bool:
        """Fill rows of int32 x, y, z and of the bytes for returns and class. False unless that used the chunk up."""
        first, coded = chunk[: self._point_bytes], chunk[self._point_bytes :]
        if len(coded) < 4:
            return False
        end = self._stream + len(coded)
        if len(self._state) < (room := end + _MOST_BYTES_A_POINT + _MOST_BYTES_A_SYMBOL * self._fields[2]):
            self._state = np.empty(room + len(coded) // 4, np.uint32)
        start(self._state, self._stream, coded)
        xyz[0], flags[0] = first[:12].view("<i4"), first[[_RETURNS_AT, _CLASS_AT]]
        steps = np.zeros((2 * _PEER_GROUPS, 6), np.int64)
        heights, clock = np.zeros(8, np.int64), np.zeros(_NEWEST + 1, np.int64)
        _decode(self._state, end, *self._fields, int(first[_USER_DATA_AT]), steps, heights, clock, xyz, flags)
        return bool(self._state[NEXT_BYTE] == end)


@kernel
def _decode(
    state: np.ndarray,
    end: int,
    has_time: bool,
    has_colour: bool,
    extra_bytes: int,
    user_data: int,
    steps: np.ndarray,
    heights: np.ndarray,
    clock: np.ndarray,
    xyz: np.ndarray,
    flags: np.ndarray,
) -> None:
    returns, classes = signed(flags[0, 0]), signed(flags[0, 1])
    for i in range(1, len(xyz)):
        if state[NEXT_BYTE] > end:
            return
        changed = symbol(state, _CHANGES, 64)
        if changed & 32:
            returns = symbol(state, _RETURNS + returns * MODEL, 256)
        number, of = returns & 7, returns >> 3 & 7
        peers, single = _PEERS[of, number], int(of == 1)
        if changed & 16:
            correction(state, _INTENSITY, min(peers, 3), 16)
        if changed & 8:
            classes = symbol(state, _CLASS + classes * MODEL, 256)
        if changed & 4:
            symbol(state, _ANGLE + (returns >> 6 & 1) * MODEL, 256)
        if changed & 2:
            user_data = symbol(state, _USER_DATA + user_data * MODEL, 256)
        if changed & 1:
            correction(state, _SOURCE, 0, 16)
        xyz[i, 0] = xyz[i - 1, 0] + _step(steps, peers, correction(state, _X, single, 32))
        across = signed(state[MAGNITUDE])
        off = correction(state, _Y, single + min(across & ~1, 20), 32)
        xyz[i, 1] = xyz[i - 1, 1] + _step(steps, _PEER_GROUPS + peers, off)
        level = abs(of - number)
        heights[level] += correction(state, _Z, single + min((across + state[MAGNITUDE]) >> 1 & ~1, 18), 32)
        xyz[i, 2], flags[i, 0], flags[i, 1] = heights[level], returns, classes
        while has_time and not _pass_time(state, clock) and state[NEXT_BYTE] <= end:
            pass
        if has_colour:
            _pass_colour(state)
        for extra in range(extra_bytes):
            symbol(state, _EXTRA + extra * MODEL, 256)


@inlined
def _step(steps: np.ndarray, row: int, off: int) -> int:
    """The median of five earlier steps, corrected. It takes the place of their greatest, or by turns their least."""
    median, drops_least = steps[row, 2], steps[row, 5]
    step = signed(np.int32(median + off))
    a, b, c, d = (
        steps[row, drops_least],
        steps[row, drops_least + 1],
        steps[row, drops_least + 2],
        steps[row, drops_least + 3],
    )
    steps[row, 0], steps[row, 1], steps[row, 2] = min(a, step), max(a, min(b, step)), max(b, min(c, step))
    steps[row, 3], steps[row, 4], steps[row, 5] = max(c, min(d, step)), max(d, step), step >= median + drops_least
    return step


@inlined
def _pass_time(state: np.ndarray, clock: np.ndarray) -> bool:
    """Keep just enough to know which models come next. False if it only moved to another sequence."""
    current = clock[_CURRENT]
    usual = clock[_USUAL_STEPS + current]
    code = symbol(state, _TIME_STEP + (usual != 0) * MODEL, _TIME_CODES if usual else 6)
    if not usual and code != 1:
        code += _SAME_TIME - (code > 0)
    if code >= _SAME_TIME and code != _NEW_SEQUENCE:
        clock[_CURRENT] = (current + max(code - _NEW_SEQUENCE, 0)) & 3
        return code == _SAME_TIME
    times = code if code <= _MOST_TIMES else _MOST_TIMES - code
    if code == _NEW_SEQUENCE or times == 0:
        context = 8 if times else 7
    elif times > 0:
        context = (usual != 0) + (times > 1) + (times >= 10) + (times == _MOST_TIMES)
    else:
        context = 5 + (times == _LEAST_TIMES)
    step = np.int32(times * usual + correction(state, _TIME, context, 32))
    if code == _NEW_SEQUENCE:
        raw_bits(state, 32)
        clock[_CURRENT] = clock[_NEWEST] = (clock[_NEWEST] + 1) & 3
        clock[_USUAL_STEPS + clock[_NEWEST]] = clock[_ODD_STEPS + clock[_NEWEST]] = 0
        return True
    odd = clock[_ODD_STEPS + current] + (times == 0) + (times == _MOST_TIMES) + (times == _LEAST_TIMES)
    if not usual or odd > 3:
        clock[_USUAL_STEPS + current] = step
    clock[_ODD_STEPS + current] = 0 if times == 1 or odd > 3 else odd
    return True


@inlined
def _pass_colour(state: np.ndarray) -> None:
    """A symbol tells which of the six bytes changed. The last bit is clear for grey, which has only two."""
    changed = symbol(state, _COLOUR + 6 * MODEL, 128)
    for place in range(6 if changed & 64 else 2):
        byte = (0, 1, 2, 4, 3, 5)[place]
        if changed >> byte & 1:
            symbol(state, _COLOUR + byte * MODEL, 256)
