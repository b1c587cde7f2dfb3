"""Formulas on small matrices of vectors, written in Python and compiled straight to vector instructions.

numba's vectoriser gives up on a loop that touches more than a few arrays, since they might overlap.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic

_ASKED = vars(config)["CPU_FEATURES"]  # What numba was told to compile for, if not for this processor.
FEATURES = (binding.get_host_cpu_features().flatten() if _ASKED is None else _ASKED).split(",")

REGISTER = 16 if "+avx512f" in FEATURES else 8
"""How many float32 are worked on at once."""

_TYPE = ir.VectorType(ir.FloatType(), REGISTER)


@dataclass(frozen=True)
class Vector:
    """Stands for a register while a formula is compiled. Arithmetic on it writes instructions."""

    builder: Any
    value: Any

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.builder, self.builder.fadd(self.value, other.value, flags=["contract"]))

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.builder, self.builder.fsub(self.value, other.value, flags=["contract"]))

    def __rmul__(self, factor: float) -> "Vector":
        return Vector(self.builder, self.builder.fmul(self.value, _TYPE([factor] * REGISTER), flags=["contract"]))

    def rectified(self) -> "Vector":
        zero = _TYPE(None)
        return Vector(
            self.builder, self.builder.select(self.builder.fcmp_ordered("<", self.value, zero), zero, self.value)
        )


Matrix = Sequence[Sequence[Vector]]


def over_squares(formula: Callable[[Matrix], Matrix]) -> Any:
    """A function for kernels to call, which applies the formula to each channel of many squares. Checks no bounds.

    It takes a tuple of flat float32 arrays, one for each row of the squares; the same for the results; the counts of
    squares and of channels; and for the two tuples in turn, the strides between squares and between their columns.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sources, targets = (
            [context.make_array(kind.dtype)(context, builder, row).data for row in cgutils.unpack_tuple(builder, rows)]
            for kind, rows in zip(signature.args[:2], arguments, strict=False)
        )
        (squares, channels), strides = (cgutils.unpack_tuple(builder, numbers) for numbers in arguments[2:])
        whole = squares.type
        with (
            cgutils.for_range(builder, squares) as square,
            cgutils.for_range_slice(builder, whole(0), channels, whole(REGISTER)) as (channel, _),
        ):

            def places(rows: list[Any], per_square: Any, per_col: Any) -> list[list[Any]]:
                first = builder.add(builder.mul(square.index, per_square), channel)
                cols = [builder.add(first, builder.mul(whole(col), per_col)) for col in range(len(rows))]
                return [[builder.bitcast(builder.gep(row, [col]), _TYPE.as_pointer()) for col in cols] for row in rows]

            given = [
                [Vector(builder, builder.load(at, align=4)) for at in row] for row in places(sources, *strides[:2])
            ]
            for results, row in zip(formula(given), places(targets, *strides[2:]), strict=True):
                for result, at in zip(results, row, strict=True):
                    builder.store(result.value, at, align=4)
        return context.get_dummy_value()

    def typed(_context: Any, sources: Any, targets: Any, counts: Any, strides: Any) -> Any:
        return types.void(sources, targets, counts, strides), generate

    return intrinsic(typed)
