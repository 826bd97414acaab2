"""Bilinear samples of an image at sixteen places at once, as vectors of ``simd``.

An image is at least 2 x 2, and its border is repeated. Neighbours are fetched with one plain load, which is faster
than the processor's own gather.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from .simd import FAST_MATH, FLOATS, INT, INTS, LANES, VECTOR, address, broadcast, opaque_intrinsic, shuffle

_Sides = tuple[list[Any], list[Any]]  # each channel of the left pixels, and of the right ones


def _split(builder: Any, position: Any, length: Any) -> tuple[Any, Any]:
    """The pixel before each position, and how far past it that lies. NaN counts as 0."""
    last = broadcast(builder, builder.sitofp(builder.sub(length, length.type(1)), ir.FloatType()))
    position = builder.select(builder.fcmp_ordered(">", position, FLOATS(0)), position, FLOATS(0))
    position = builder.select(builder.fcmp_ordered("<", position, last), position, last)
    before = builder.fsub(last, FLOATS(1))
    whole = builder.fptosi(builder.select(builder.fcmp_ordered("<", position, before), position, before), INTS)
    return whole, builder.fsub(position, builder.sitofp(whole, FLOATS))


def _interpolate(builder: Any, fetch: Callable[[list[Any]], _Sides], channels: int, values: Any) -> list[Any]:
    """``fetch`` takes the first element of each lane's left pixel."""
    _, first, rows, columns, xs, ys = values
    (column, across), (row, down) = _split(builder, xs, columns), _split(builder, ys, rows)
    pixel = builder.add(builder.mul(row, broadcast(builder, builder.trunc(columns, INT))), column)
    flat = builder.mul(pixel, INTS(channels))
    offsets = [builder.zext(builder.extract_element(flat, INT(lane)), first.type) for lane in range(LANES)]

    def lerp(sides: _Sides, share: Any) -> list[Any]:
        return [
            builder.fadd(a, builder.fmul(builder.fsub(b, a), share, flags=FAST_MATH), flags=FAST_MATH)
            for a, b in zip(*sides, strict=True)
        ]

    starts = first, builder.add(first, builder.mul(columns, columns.type(channels)))
    upper, lower = (lerp(fetch([builder.add(start, offset) for offset in offsets]), across) for start in starts)
    return lerp((upper, lower), down)


def _fetch_floats(context: Any, builder: Any, array: Any, data: Any, starts: list[Any]) -> list[Any]:
    """The element at each start, and the next."""
    parts = [builder.load(address(context, builder, array, data, start, 2), align=4) for start in starts]
    while len(parts) > 2:
        joined = range(2 * parts[0].type.count)
        parts = [shuffle(builder, joined, *parts[at : at + 2]) for at in range(0, len(parts), 2)]
    return [shuffle(builder, range(side, 2 * LANES, 2), *parts) for side in (0, 1)]


def _fetch_integers(context: Any, builder: Any, array: Any, data: Any, starts: list[Any], count: int) -> list[Any]:
    """So many elements from each start on, as floats. They are loaded as one little-endian word."""
    bits = context.get_data_type(array.dtype).width
    word = ir.IntType(count * bits)
    wide = ir.VectorType(word if word.width > INT.width else INT, LANES)
    words = wide(None)
    for lane, start in enumerate(starts):
        pointer = builder.bitcast(address(context, builder, array, data, start, count), word.as_pointer())
        words = builder.insert_element(words, builder.zext(builder.load(pointer, align=1), wide.element), INT(lane))
    shifted = (builder.trunc(builder.lshr(words, wide(k * bits)), INTS) for k in range(count))
    return [builder.sitofp(builder.and_(each, INTS((1 << bits) - 1)), FLOATS) for each in shifted]


def _signature(result: Any, array: Any) -> Any:
    return result(array, types.intp, types.intp, types.intp, VECTOR, VECTOR)


@opaque_intrinsic
def bilinear(_: Any, array: Any, start: Any, height: Any, width: Any, x: Any, y: Any) -> Any:
    """Of the grey image at ``array.flat[start:]``, which holds float32, uint8, uint16 or bool."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        def fetch(starts: list[Any]) -> _Sides:
            source = context, builder, array, values[0], starts
            left, right = _fetch_floats(*source) if array.dtype == types.float32 else _fetch_integers(*source, 2)
            return [left], [right]

        return _interpolate(builder, fetch, 1, values)[0]

    is_known = array.dtype in (types.float32, types.uint8, types.uint16, types.boolean)
    return (_signature(VECTOR, array), generate) if is_known and array.layout == "C" else None


@opaque_intrinsic
def bilinear_colours(_: Any, array: Any, start: Any, height: Any, width: Any, x: Any, y: Any) -> Any:
    """The same for three interleaved channels of uint8 or uint16."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def fetch(starts: list[Any]) -> _Sides:
            # Each word holds an element of the other pixel too, so that none reaches past the image.
            later = [builder.add(start, start.type(2)) for start in starts]
            left, right = (_fetch_integers(context, builder, array, values[0], each, 4) for each in (starts, later))
            return left[:3], right[1:]

        return context.make_tuple(builder, signature.return_type, _interpolate(builder, fetch, 3, values))

    is_known = array.dtype in (types.uint8, types.uint16)
    return (_signature(types.UniTuple(VECTOR, 3), array), generate) if is_known and array.layout == "C" else None
