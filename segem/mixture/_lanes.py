"""`Lanes`: a numba type that holds one number for each point of a tile, in SIMD registers.

Arithmetic on lanes reads like arithmetic on scalars, and LLVM splits it over whatever vector
registers the processor has. This lets the kernels be the textbook's loops. Leaving those loops to
the auto-vectoriser costs overlap checks and a horizontal sum in each, and three times the time.

numba's cache does not watch this file: after editing it, touch `_kernels.py`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

TILE = 64  # enough independent registers to hide the latency of a multiply-add
FOLDED = 8  # the width of a running sum in memory
_FLAGS = ("contract",)
_INTEGERS = ir.VectorType(ir.IntType(32), TILE)


class Lanes(types.Type):
    """The numba type of `TILE` floats."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, TILE))


def _pick(builder: Any, vector: Any, positions: Any) -> Any:
    mask = ir.VectorType(ir.IntType(32), len(positions))(list(positions))
    return builder.shuffle_vector(vector, vector, mask)


def _spread(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    """`value` as lanes: a scalar is cast to their precision and repeated."""
    if given == lanes:
        return value
    scalar = context.cast(builder, value, given, lanes.dtype)
    blank = context.get_value_type(lanes)(ir.Undefined)
    return _pick(builder, builder.insert_element(blank, scalar, ir.IntType(32)(0)), [0] * TILE)


def _define(function: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    """Teach numba `function(a, b)`, where a is lanes and b is lanes or a scalar."""

    def result_type(a: Any, b: Any) -> Lanes | None:
        return a if isinstance(a, Lanes) and (a == b or isinstance(b, types.Number)) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes, other = signature.args
        return emit(builder, args[0], _spread(context, builder, args[1], other, lanes))

    type_callable(function)(lambda _: result_type)
    lower_builtin(function, Lanes, Lanes)(lower)
    lower_builtin(function, Lanes, types.Number)(lower)


def _at_least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">=", a, b), a.type([1.0] * TILE), a.type(None))


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FLAGS))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FLAGS))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FLAGS))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(operator.ge, _at_least)  # 1.0 where true and 0.0 where false
_define(max, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _row(context: Any, builder: Any, array_type: Any, array: Any, row: Any, width: int) -> Any:
    """The address of a row of a C-contiguous array, counting through all axes but the last."""
    data = context.make_array(array_type)(context, builder, array).data
    start = builder.gep(data, [builder.mul(row, row.type(width))])
    vector = ir.VectorType(context.get_value_type(array_type.dtype), width)
    return builder.bitcast(start, vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """One row of an (..., TILE) array."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_row(context, builder, array, args[0], args[1], TILE), align=4)

    return Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def load_column(_: Any, array: Any, column: Any) -> Any:
    """The top of one column of a C-contiguous (n, d) array, where n is at least TILE."""
    lanes = Lanes(array.dtype)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        rows = context.make_array(array)(context, builder, args[0])
        width = builder.extract_value(rows.shape, 1)
        address, values = builder.gep(rows.data, [args[1]]), context.get_constant_null(lanes)
        for i in range(TILE):
            values = builder.insert_element(values, builder.load(address), ir.IntType(32)(i))
            address = builder.gep(address, [width])
        return values

    return lanes(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write lanes to one row of an (..., TILE) array."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _row(context, builder, array, args[0], args[1], TILE), align=4)

    return types.void(array, types.intp, Lanes(array.dtype)), emit


@intrinsic
def add_folded(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Add all the lanes, folded in halves, to one row of an (..., FOLDED) array as precise."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        folded = args[2]
        while (width := folded.type.count) > FOLDED:
            low, high = range(width // 2), range(width // 2, width)
            halves = _pick(builder, folded, low), _pick(builder, folded, high)
            folded = builder.fadd(*halves, flags=_FLAGS)
        address = _row(context, builder, array, args[0], args[1], FOLDED)
        before = builder.load(address, align=4)
        builder.store(builder.fadd(before, builder.fpext(folded, before.type)), address, align=4)

    return types.void(array, types.intp, value), emit


@intrinsic
def filled(_: Any, like: Any, value: Any) -> Any:
    """Lanes that all hold `value`, in the precision of the array or lanes `like`."""
    lanes = Lanes(like.dtype)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _spread(context, builder, args[1], value, lanes)

    return lanes(like, value), emit


@intrinsic
def is_single(_: Any, lanes: Any) -> Any:
    """Whether the lanes are float32."""
    return types.boolean(lanes), lambda *_: ir.IntType(1)(lanes.dtype == types.float32)


@intrinsic
def truncate(_: Any, lanes: Any) -> Any:
    """Round towards zero."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.sitofp(builder.fptosi(args[0], _INTEGERS), args[0].type)

    return lanes(lanes), emit


def _exponent_field(lanes: Lanes) -> tuple[Any, Any, Any]:
    """The integer vector as wide as the lanes, and the position and bias of a float's exponent."""
    bits = ir.VectorType(ir.IntType(lanes.dtype.bitwidth), TILE)
    position, bias = (23, 127) if lanes.dtype == types.float32 else (52, 1023)
    return bits, bits([position] * TILE), bits([bias] * TILE)


@intrinsic
def power_of_two(_: Any, lanes: Any) -> Any:
    """2 ** lanes for whole numbers, by writing the exponent's bits."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits, position, bias = _exponent_field(lanes)
        # Only 32-bit conversions have a vector form before AVX-512.
        whole = builder.sext(builder.fptosi(args[0], _INTEGERS), bits)
        return builder.bitcast(builder.shl(builder.add(whole, bias), position), args[0].type)

    return lanes(lanes), emit


@intrinsic
def binary_exponent(_: Any, lanes: Any) -> Any:
    """floor(log2(lanes)) for positive numbers, by reading the exponent's bits."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits, position, bias = _exponent_field(lanes)
        whole = builder.sub(builder.lshr(builder.bitcast(args[0], bits), position), bias)
        return builder.sitofp(builder.trunc(whole, _INTEGERS), args[0].type)

    return lanes(lanes), emit
