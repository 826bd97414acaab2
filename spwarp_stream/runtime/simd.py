"""Sixteen float32 values that a kernel handles as one, for loops too short for the compiler to vectorise.

``load`` gives such a value; arithmetic works on it, also with a number. LLVM splits it into
whatever registers the processor has.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16  # one AVX-512 register, two of AVX2 or four of NEON
INT = ir.IntType(32)
FLOATS, INTS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(INT, LANES)
FAST_MATH = ("contract",)  # allows fused multiply-adds


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("spwarp_stream.lanes")


VECTOR = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, FLOATS))


def opaque_intrinsic(typer: Callable[..., Any]) -> Any:
    """Numba's decorator, with its type hidden: numba passes the first argument itself, and kernels give the others."""
    return intrinsic(typer)


def shuffle(builder: Any, lanes: Iterable[int], *vectors: Any) -> Any:
    """These lanes of one vector, or of two laid end to end."""
    order = list(lanes)
    return builder.shuffle_vector(vectors[0], vectors[-1], ir.VectorType(INT, len(order))(order))


def broadcast(builder: Any, number: Any) -> Any:
    return shuffle(builder, [0] * LANES, builder.insert_element(ir.VectorType(number.type, 1)(None), number, INT(0)))


def check_bounds(context: Any, builder: Any, start: Any, offsets: Iterable[int], length: Any) -> None:
    """Only where numba is set to check bounds, so that no ordinary run depends on its private module."""
    if getattr(context, "enable_boundscheck", False):
        from numba.core import cgutils

        for offset in offsets:
            cgutils.do_boundscheck(context, builder, builder.add(start, start.type(offset)), length)


def address(context: Any, builder: Any, kind: Any, array: Any, start: Any, count: int = LANES) -> Any:
    """A pointer to ``count`` elements of an array."""
    parts = context.make_array(kind)(context, builder, array)
    check_bounds(context, builder, start, (0, count - 1), parts.nitems)
    elements = ir.VectorType(context.get_data_type(kind.dtype), count)
    return builder.bitcast(builder.gep(parts.data, [start]), elements.as_pointer())


def _as_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    return [
        value if kind == VECTOR else broadcast(builder, context.cast(builder, value, kind, types.float32))
        for value, kind in zip(arguments, signature.args, strict=True)
    ]


def is_c_float32(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


@opaque_intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """``array.flat[start : start + LANES]``, of float32, uint8 or uint16."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        loaded = builder.load(address(context, builder, array, *values), align=array.dtype.bitwidth // 8)
        return loaded if array.dtype == types.float32 else builder.sitofp(builder.zext(loaded, INTS), FLOATS)

    is_known = array.dtype in (types.float32, types.uint8, types.uint16) and array.layout == "C"
    return (VECTOR(array, types.intp), generate) if is_known else None


@opaque_intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    """``array.flat[start : start + LANES] = value``."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], address(context, builder, array, *values[:2]), align=4)

    return (types.void(array, types.intp, VECTOR), generate) if is_c_float32(array) and array.mutable else None


@opaque_intrinsic
def transpose(_: Any, source: Any, start: Any, stride: Any, target: Any, place: Any, pitch: Any) -> Any:
    """Copy a square of side LANES, rows becoming columns. Each array has a first element and a step between rows."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        def rows(kind: Any, array: Any, first: Any, step: Any) -> list[Any]:
            starts = (builder.add(first, builder.mul(step, step.type(row))) for row in range(LANES))
            return [address(context, builder, kind, array, each) for each in starts]

        vectors, half = [builder.load(row, align=4) for row in rows(source, *values[:3])], LANES // 2
        zipped = [lane + LANES * other for lane in range(LANES) for other in (0, 1)]
        for _ in range(half.bit_length()):  # each perfect shuffle trades one bit of the row for one of the column
            pairs = zip(vectors[:half], vectors[half:], strict=True)
            vectors = [shuffle(builder, zipped[at : at + LANES], *pair) for pair in pairs for at in (0, LANES)]
        for vector, row in zip(vectors, rows(target, *values[3:]), strict=True):
            builder.store(vector, row, align=4)

    signature = types.void(source, types.intp, types.intp, target, types.intp, types.intp)
    return (signature, generate) if is_c_float32(source) and is_c_float32(target) and target.mutable else None


@opaque_intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        while half := vector.type.count // 2:
            vector = builder.fadd(*(shuffle(builder, range(at, at + half), vector) for at in (0, half)))
        return builder.extract_element(vector, INT(0))

    return types.float32(VECTOR), generate


@opaque_intrinsic
def positions(_: Any) -> Any:
    """0, 1, 2 and so on."""
    return VECTOR(), lambda *_: FLOATS(list(range(LANES)))


@opaque_intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then if a < b else otherwise`` in each lane. Any of them may be a number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right, *choices = _as_vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    return VECTOR(a, b, then, otherwise), generate


def _extreme(comparison: str) -> Any:
    def extreme(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            both = _as_vectors(context, builder, signature, arguments)
            return builder.select(builder.fcmp_ordered(comparison, *both), *both)

        return VECTOR(a, b), generate

    return opaque_intrinsic(extreme)


minimum, maximum = _extreme("<"), _extreme(">")  # each gives its second argument where the first is NaN


def _function(name: str) -> Any:
    def function(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind, full_name = ir.FunctionType(FLOATS, [FLOATS]), f"llvm.{name}.v{LANES}f32"
            return builder.call(builder.module.declare_intrinsic(full_name, fnty=kind), arguments)

        return VECTOR(VECTOR), generate

    return opaque_intrinsic(function)


root, floor = _function("sqrt"), _function("floor")


def _define_operator(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def result_type(_: Any) -> Any:
        return lambda a, b: VECTOR if VECTOR in (a, b) else None

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, _Lanes, types.Number)
    @lower_builtin(operation, types.Number, _Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*_as_vectors(context, builder, signature, arguments), flags=FAST_MATH)


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
