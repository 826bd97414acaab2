"""Sixteen float32 values that a kernel handles as one, for loops too short for the compiler to vectorise.

``load`` gives such a value; ``+``, ``-`` and ``*`` work on it, also with a number. LLVM splits it into
whatever registers the processor has.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16  # one AVX-512 register, two of AVX2 or four of NEON
_INT = ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_INT, LANES)
_FAST_MATH = ("contract",)  # allows fused multiply-adds


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("spwarp_stream.lanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _intrinsic(typer: Callable[..., Any]) -> Any:
    """Numba's decorator, with its type hidden: numba passes the first argument itself, and kernels give the others."""
    return intrinsic(typer)


def _shuffle(builder: Any, lanes: Iterable[int], *vectors: Any) -> Any:
    """These lanes of one vector, or of two laid end to end."""
    order = list(lanes)
    return builder.shuffle_vector(vectors[0], vectors[-1], ir.VectorType(_INT, len(order))(order))


def _broadcast(builder: Any, number: Any) -> Any:
    return _shuffle(builder, [0] * LANES, builder.insert_element(ir.VectorType(number.type, 1)(None), number, _INT(0)))


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any, count: int = LANES) -> Any:
    """A pointer to ``count`` floats of an array."""
    parts = context.make_array(kind)(context, builder, array)
    for lane in (0, count - 1) if context.enable_boundscheck else ():
        cgutils.do_boundscheck(context, builder, builder.add(start, start.type(lane)), parts.nitems)
    return builder.bitcast(builder.gep(parts.data, [start]), ir.VectorType(ir.FloatType(), count).as_pointer())


def _is_c_float32(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


@_intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """``array.flat[start : start + LANES]``."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return (_LANES(array, types.intp), generate) if _is_c_float32(array) else None


@_intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    """``array.flat[start : start + LANES] = value``."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    return (types.void(array, types.intp, _LANES), generate) if _is_c_float32(array) and array.mutable else None


@_intrinsic
def transpose(_: Any, source: Any, start: Any, stride: Any, target: Any, place: Any, pitch: Any) -> Any:
    """Copy a square of side LANES, rows becoming columns. Each array has a first element and a step between rows."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        def rows(kind: Any, array: Any, first: Any, step: Any) -> list[Any]:
            starts = (builder.add(first, builder.mul(step, step.type(row))) for row in range(LANES))
            return [_address(context, builder, kind, array, each) for each in starts]

        vectors, half = [builder.load(row, align=4) for row in rows(source, *values[:3])], LANES // 2
        zipped = [lane + LANES * other for lane in range(LANES) for other in (0, 1)]
        for _ in range(half.bit_length()):  # each perfect shuffle trades one bit of the row for one of the column
            pairs = zip(vectors[:half], vectors[half:], strict=True)
            vectors = [_shuffle(builder, zipped[at : at + LANES], *pair) for pair in pairs for at in (0, LANES)]
        for vector, row in zip(vectors, rows(target, *values[3:]), strict=True):
            builder.store(vector, row, align=4)

    signature = types.void(source, types.intp, types.intp, target, types.intp, types.intp)
    return (signature, generate) if _is_c_float32(source) and _is_c_float32(target) and target.mutable else None


@_intrinsic
def bilinear(_: Any, array: Any, start: Any, height: Any, width: Any, x: Any, y: Any) -> Any:
    """Samples of the image at ``array.flat[start:]``, which is at least 2 x 2, with its border repeated."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        def split(position: Any, length: Any) -> tuple[Any, Any]:
            last = _broadcast(builder, builder.sitofp(builder.sub(length, length.type(1)), ir.FloatType()))
            position = builder.select(builder.fcmp_ordered(">", position, _FLOATS(0)), position, _FLOATS(0))
            position = builder.select(builder.fcmp_ordered("<", position, last), position, last)
            before = builder.fsub(last, _FLOATS(1))
            whole = builder.fptosi(builder.select(builder.fcmp_ordered("<", position, before), position, before), _INTS)
            return whole, builder.fsub(position, builder.sitofp(whole, _FLOATS))

        def lerp(a: Any, b: Any, share: Any) -> Any:
            return builder.fadd(a, builder.fmul(builder.fsub(b, a), share, flags=_FAST_MATH), flags=_FAST_MATH)

        def along_row(first: Any) -> Any:
            # Neighbours are loaded in pairs, which is faster than the processor's own gather.
            starts = (builder.add(first, builder.zext(offset, first.type)) for offset in offsets)
            parts = [builder.load(_address(context, builder, array, data, each, 2), align=4) for each in starts]
            while len(parts) > 2:
                joined = range(2 * parts[0].type.count)
                parts = [_shuffle(builder, joined, *parts[at : at + 2]) for at in range(0, len(parts), 2)]
            left, right = (_shuffle(builder, range(side, 2 * LANES, 2), *parts) for side in (0, 1))
            return lerp(left, right, across)

        data, first, rows, columns, xs, ys = values
        (column, across), (row, down) = split(xs, columns), split(ys, rows)
        flat = builder.add(builder.mul(row, _broadcast(builder, builder.trunc(columns, _INT))), column)
        offsets = [builder.extract_element(flat, _INT(lane)) for lane in range(LANES)]
        return lerp(along_row(first), along_row(builder.add(first, columns)), down)

    return (
        (_LANES(array, types.intp, types.intp, types.intp, _LANES, _LANES), generate) if _is_c_float32(array) else None
    )


@_intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        while half := vector.type.count // 2:
            vector = builder.fadd(*(_shuffle(builder, range(at, at + half), vector) for at in (0, half)))
        return builder.extract_element(vector, _INT(0))

    return types.float32(_LANES), generate


def _define_operator(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def result_type(_: Any) -> Any:
        return lambda a, b: _LANES if _LANES in (a, b) else None

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, _Lanes, types.Number)
    @lower_builtin(operation, types.Number, _Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = (
            value if kind == _LANES else _broadcast(builder, context.cast(builder, value, kind, types.float32))
            for value, kind in zip(arguments, signature.args, strict=True)
        )
        return getattr(builder, instruction)(*operands, flags=_FAST_MATH)


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
