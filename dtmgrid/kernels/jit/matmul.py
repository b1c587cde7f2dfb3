"""The innermost loop of a convolution: a few rows of a matrix product, summed in vector registers.

numba's vectoriser keeps no sums in registers across a loop nest, and BLAS wants its operands copied into a matrix.
This reads them where they lie. Every sum is taken in one order, so a cell's result doesn't depend on its window.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dtmgrid.kernels.jit.simd import REGISTER

ROWS = 8
"""How many rows of the product one call makes."""

LANES = 16
"""The product's columns must be a multiple of this."""


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """A vector that straddles two cache lines takes twice as long."""
    size = math.prod(shape)
    memory = np.empty(size + LANES, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + size].reshape(shape)


def _multiply_rows(_context: Any, left: Any, right: Any, start: Any, out: Any, at: Any, layout: Any) -> Any:
    """out[r, c] = start[r, c] + Σ left[r, i, k] · right[i, k, c], for `ROWS` rows r. Checks no bounds.

    All are flat float32. `at` is where each of the four begins, since slicing them costs as much as a small product.
    `layout` is the counts of i, k and c; left's strides along r, i and k; and start's along r.
    """
    return types.void(left, right, start, out, at, layout), _generate


multiply_rows: Any = intrinsic(_multiply_rows)


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    arrays = zip(signature.args, arguments, cgutils.unpack_tuple(builder, arguments[4]), strict=False)
    pointers = [builder.gep(context.make_array(kind)(context, builder, array).data, [at]) for kind, array, at in arrays]
    layout = cgutils.unpack_tuple(builder, arguments[5])
    emit, columns = _Emitter(builder, pointers, layout).columns, layout[2]
    if REGISTER == LANES:  # There are enough of them for two vectors of sums in each row.
        even = builder.and_(columns, columns.type(-2 * LANES))
        emit(range(ROWS), columns.type(0), even, LANES, 2)
        emit(range(ROWS), even, columns, LANES, 1)
    else:  # Half the rows by two vectors needs a third fewer loads than all of them by one.
        for rows in (range(ROWS // 2), range(ROWS // 2, ROWS)):
            emit(rows, columns.type(0), columns, LANES // 2, 2)
    return context.get_dummy_value()


class _Emitter:
    """Writes the loops as LLVM's instructions."""

    def __init__(self, builder: Any, pointers: list[Any], layout: list[Any]) -> None:
        self.builder, self.pointers, self.layout = builder, pointers, layout
        self.whole = layout[0].type

    def columns(self, rows: range, first: Any, stop: Any, lanes: int, vectors: int) -> None:
        """These rows' columns from `first` to `stop`, in steps of `vectors` vectors of `lanes` lanes."""
        builder, (left, right, start, out) = self.builder, self.pointers
        outer, inner, width, per_row, per_outer, per_inner, start_per_row = self.layout
        places = [(row, number * lanes) for row in rows for number in range(vectors)]
        with cgutils.for_range_slice(builder, first, stop, self.whole(lanes * vectors)) as (column, _):
            sums = {
                (row, lane): cgutils.alloca_once_value(
                    builder, self._load(self._at(start, (row, start_per_row), (column, 1), (lane, 1)), lanes)
                )
                for row, lane in places
            }
            with cgutils.for_range(builder, outer) as i, cgutils.for_range(builder, inner) as k:
                values = self._at(left, (i.index, per_outer), (k.index, per_inner))
                factors = self._at(right, (i.index, builder.mul(inner, width)), (k.index, width), (column, 1))
                for (row, lane), total in sums.items():
                    value = self._splat(builder.load(self._at(values, (row, per_row))), lanes)
                    factor = self._load(self._at(factors, (lane, 1)), lanes)
                    builder.store(self._multiply_add(value, factor, builder.load(total)), total)
            for (row, lane), total in sums.items():
                found = builder.load(total)
                target = builder.bitcast(self._at(out, (row, width), (column, 1), (lane, 1)), found.type.as_pointer())
                builder.store(found, target, align=4)

    def _multiply_add(self, value: Any, factor: Any, total: Any) -> Any:
        name, operands = f"llvm.fmuladd.v{total.type.count}f32", [value, factor, total]
        kind = ir.FunctionType(total.type, [operand.type for operand in operands])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), operands)

    def _at(self, pointer: Any, *steps: tuple[Any, Any]) -> Any:
        """The pointer, moved on by each count times its stride."""
        for step in steps:
            count, stride = (self.whole(number) if isinstance(number, int) else number for number in step)
            pointer = self.builder.gep(pointer, [self.builder.mul(count, stride)])
        return pointer

    def _load(self, pointer: Any, lanes: int) -> Any:
        vector = ir.VectorType(pointer.type.pointee, lanes)
        return self.builder.load(self.builder.bitcast(pointer, vector.as_pointer()), align=4)

    def _splat(self, value: Any, lanes: int) -> Any:
        first = self.builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))
