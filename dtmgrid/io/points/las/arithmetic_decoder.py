"""LAZ's adaptive arithmetic decoder.

All of its state is one array of uint32, so that a call passes little: registers, then models, then the stream. A model
is the place where it starts in that array. It is set up on its first use, which for most never comes.
"""

from typing import Any

import numpy as np

from dtmgrid.kernels.jit.compiled import inlined, kernel
from dtmgrid.kernels.jit.hooks import leading_zeros

signed: Any = np.int64
at: Any = np.uint64
"""An unsigned index spares numba's test for negative ones."""

_VALUE, _LENGTH, NEXT_BYTE, MAGNITUDE = range(4)
REGISTERS = 4

# A model of symbols has its counters, a table that leads from a value to near its symbol, where each symbol's interval
# starts, and how often each was seen. A model of one bit has the share and the count of its zeros for a table.
_UNTIL_UPDATE, _CYCLE, _TOTAL, _TABLE = range(4)
_ZERO_SHARE, _ZEROS = _TABLE, _TABLE + 1
_SHARE_BITS, _BIT_SHARE_BITS = 15, 13
_SLOT_BITS = 8  # Fewer finds a symbol in fewer steps, and takes longer to update.
_SLOTS = 1 << (_SHARE_BITS - _SLOT_BITS)
_STARTS = _TABLE + _SLOTS + 1
_MOST_SYMBOLS = 516

MODEL = _STARTS + 2 * _MOST_SYMBOLS + 1
"""The room for one."""
MAGNITUDES = 32
"""A corrector has a model for each, and then one for each of its contexts."""


@kernel
def start(state: np.ndarray, stream: int, data: np.ndarray) -> None:
    """Forget the models, and begin on these bytes. Each entry of the stream gets the four from its place on."""
    for model in range(REGISTERS, stream, MODEL):
        state[model + _UNTIL_UPDATE] = state[model + _CYCLE] = state[model + _TOTAL] = 0
    word = 0
    for i in range(len(data) - 1, -1, -1):
        word = signed(data[at(i)]) << 24 | word >> 8
        state[at(stream + i)] = word
    state[_VALUE], state[_LENGTH], state[NEXT_BYTE] = word, 0xFFFFFFFF, stream + 4


@inlined
def symbol(state: np.ndarray, model: int, symbols: int) -> int:
    if not state[at(model + _UNTIL_UPDATE)]:
        _update(state, model, signed(symbols))
    value, length, starts = signed(state[_VALUE]), signed(state[_LENGTH]), model + _STARTS
    step = length >> _SHARE_BITS
    share = min(signed(np.uint32(value) // np.uint32(step)), (1 << _SHARE_BITS) - 1)
    found = signed(state[at(model + _TABLE + (share >> _SLOT_BITS))])
    while state[at(starts + found + 1)] <= share:
        found += 1
    low, high = state[at(starts + found)] * step, state[at(starts + found + 1)] * step
    state[at(starts + symbols + 1 + found)] += 1
    state[at(model + _UNTIL_UPDATE)] -= 1
    # Last, so that the next symbol finds the registers without reading them back.
    _narrow(state, value - low, (length if found == symbols - 1 else high) - low)
    return found


@inlined
def raw_bits(state: np.ndarray, count: int) -> int:
    """Bits that have no model. More than 19 come in two parts, the lower first."""
    found, done = 0, 0
    while done < count:
        part = 16 if count - done > 19 else count - done
        value, step = signed(state[_VALUE]), signed(state[_LENGTH]) >> part
        bits = signed(np.uint32(value) // np.uint32(step))
        _narrow(state, value - bits * step, step)
        found, done = found | bits << done, done + part
    return found


@inlined
def correction(state: np.ndarray, corrector: int, context: int, bits: int) -> int:
    """What the prediction of a number of `bits` bits is off by. Its magnitude is left in a register."""
    magnitude = symbol(state, corrector + (MAGNITUDES + context) * MODEL, bits + 1)
    state[MAGNITUDE] = magnitude
    if magnitude == 0:
        return _bit(state, corrector)
    if magnitude == MAGNITUDES:
        return -(1 << 31)
    found = symbol(state, corrector + magnitude * MODEL, 1 << min(magnitude, 8))
    if magnitude > 8:
        found = found << (magnitude - 8) | raw_bits(state, magnitude - 8)
    return found + 1 if found >= 1 << (magnitude - 1) else found - ((1 << magnitude) - 1)


@inlined
def _narrow(state: np.ndarray, value: int, length: int) -> None:
    """Take in the bytes that keep the interval at least 24 bits wide."""
    bits, next_byte = leading_zeros(signed(length)) & 24, state[NEXT_BYTE]
    state[_VALUE] = (value << 32 | signed(state[next_byte])) << bits >> 32
    state[_LENGTH], state[NEXT_BYTE] = length << bits, next_byte + (bits >> 3)


@kernel
def _update(state: np.ndarray, model: int, symbols: int) -> None:
    starts, counts, table = model + _STARTS, model + _STARTS + symbols + 1, model + _TABLE
    is_new, total = not state[model + _CYCLE], signed(state[model + _TOTAL]) + state[model + _CYCLE]
    if is_new or total > 1 << _SHARE_BITS:
        total = 0
        for k in range(symbols):
            state[at(counts + k)] = 1 if is_new else (state[at(counts + k)] + 1) >> 1
            total += state[at(counts + k)]
    for slot in range(_SLOTS):
        state[at(table + slot)] = 0
    scale, seen = 0x80000000 // total, 0
    for k in range(symbols):
        share = scale * seen >> (31 - _SHARE_BITS)
        state[at(starts + k)], state[at(table + ((share + (1 << _SLOT_BITS) - 1) >> _SLOT_BITS))] = share, k
        seen += state[at(counts + k)]
    state[starts + symbols], highest = 1 << _SHARE_BITS, 0
    for slot in range(_SLOTS):
        highest = max(highest, signed(state[at(table + slot)]))
        state[at(table + slot)] = highest
    cycle = (symbols + 6) >> 1 if is_new else min(5 * state[model + _CYCLE] >> 2, (symbols + 6) << 3)
    state[model + _TOTAL], state[model + _CYCLE], state[model + _UNTIL_UPDATE] = total, cycle, cycle


@inlined
def _bit(state: np.ndarray, model: int) -> int:
    if not state[model + _UNTIL_UPDATE]:
        total, zeros = signed(state[model + _TOTAL]) + state[model + _CYCLE], signed(state[model + _ZEROS])
        cycle = min(5 * state[model + _CYCLE] >> 2, 64)
        if not total:
            total, zeros, cycle = 2, 1, 4
        elif total > 1 << _BIT_SHARE_BITS:
            total, zeros = (total + 1) >> 1, (zeros + 1) >> 1
            total += zeros == total
        state[model + _ZERO_SHARE] = zeros * (0x80000000 // total) >> (31 - _BIT_SHARE_BITS)
        state[model + _TOTAL], state[model + _ZEROS] = total, zeros
        state[model + _CYCLE] = state[model + _UNTIL_UPDATE] = cycle
    value, length = signed(state[_VALUE]), signed(state[_LENGTH])
    split = state[model + _ZERO_SHARE] * (length >> _BIT_SHARE_BITS)
    is_one = int(value >= split)
    _narrow(state, value - split * is_one, length - split if is_one else split)
    state[model + _ZEROS] += 1 - is_one
    state[model + _UNTIL_UPDATE] -= 1
    return is_one
