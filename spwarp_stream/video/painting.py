"""Laying a frame over the picture, through values that are known only at the nodes of a lattice."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..runtime.jit import helper, kernel
from ..runtime.simd import check_bounds
from ..runtime.types import Array, Pixels
from ..runtime.workers import Workers

_LAST_CELL = 1.00001  # a position this far below the number of nodes still has a neighbour to interpolate with
_JUST_UNDER = 1 - 2e-7  # a factor that leaves a frame's last pixel a neighbour too, in float32 and at any size
_BAND_PIXELS = 400_000  # of the picture, for one thread at a time: less is not worth the handing over
_ROWS_AHEAD = 2  # of the frame, that are fetched into the cache before they are needed
_INT = ir.IntType(32)
_FUSED = ("contract",)  # allows fused multiply-adds


class Layer(NamedTuple):
    pixels: Pixels  # (H, W, 3), of the picture's type, and at least 2 x 2
    source: Array  # (2, h, w): at each node, the x and y in ``pixels``
    gains: Array  # (3,)
    offsets: Array  # (3, h, w): added after the gains
    opacity: Array  # (h, w); it is clipped to 0..1 after interpolation


class Viewport(NamedTuple):
    """Where the picture's pixels lie among the nodes."""

    x: float  # of the first pixel
    y: float
    step: float  # from one pixel to the next


def paint(picture: Pixels, layers: Sequence[Layer], viewport: Viewport, workers: Workers | None = None) -> None:
    """Lay each of the ``layers`` over (H, W, 3) ``picture`` in turn. A frame's border is repeated outwards."""
    top, rows = np.iinfo(picture.dtype).max, max(_BAND_PIXELS // picture.shape[1], 1)

    def paint_band(first: int) -> None:
        for layer in layers:
            _paint(*layer, *viewport, first, top, picture[first : first + rows])

    list((workers.map if workers else map)(paint_band, range(0, len(picture), rows)))


def _bilinear(_: Any, pixels: Any, above: Any, below: Any, fx: Any, fy: Any, out: Any, at: Any) -> Any:
    """Bilinear interpolation with the three colours in one vector, which the compiler would not find by itself.

    The two rows start at the elements ``above`` and ``below``. It writes from ``out[at]``, with a float to spare.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        def address(kind: Any, value: Any, start: Any, skip: int, lanes: int) -> Any:
            array = context.make_array(kind)(context, builder, value)
            check_bounds(context, builder, start, (skip, skip + lanes - 1), array.nitems)
            element = builder.gep(array.data, [builder.add(start, start.type(skip))])
            return builder.bitcast(element, ir.VectorType(context.get_data_type(kind.dtype), lanes).as_pointer())

        def shuffle(vector: Any, lanes: Sequence[int]) -> Any:
            return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, len(lanes))(list(lanes)))

        def lerp(a: Any, b: Any, share: Any) -> Any:
            shares = shuffle(builder.insert_element(a.type(None), share, _INT(0)), [0] * a.type.count)
            return builder.fadd(a, builder.fmul(builder.fsub(b, a), shares, flags=_FUSED), flags=_FUSED)

        def two_pixels(start: Any, early: int) -> Any:
            elements = builder.load(address(pixels, values[0], start, -early, 8), align=1)
            spaced = shuffle(elements, [early + lane for lane in (0, 1, 2, 2, 3, 4, 5, 5)])
            return builder.uitofp(spaced, ir.VectorType(ir.FloatType(), 8))

        # A curved row crosses the frame's rows, in an order that the processor cannot foresee. A prefetch never faults.
        data = context.make_array(pixels)(context, builder, values[0]).data
        ahead = builder.add(values[2], builder.mul(builder.sub(values[2], values[1]), values[1].type(_ROWS_AHEAD)))
        pointer = builder.bitcast(builder.gep(data, [ahead]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        builder.call(prefetch, [pointer, _INT(0), _INT(3), _INT(1)])  # to be read, kept near, and data
        # Two pixels have six elements. The lower row is read from two early, so that no load passes the frame's end.
        both = lerp(two_pixels(values[1], 0), two_pixels(values[2], 2), values[4])
        colour = lerp(shuffle(both, range(4)), shuffle(both, range(4, 8)), values[3])
        builder.store(colour, address(out, values[5], values[6], 0, 4), align=4)

    return types.void(pixels, types.int64, types.int64, types.float32, types.float32, out, types.int64), generate


_interpolate: Any = intrinsic(_bilinear)  # numba passes the first argument itself


@helper
def _stretch(nodes: Array, starts: Array, shares: Array, first: int, last: int, out: Array) -> None:
    """One row of nodes, interpolated to the pixels of the cells ``first`` to ``last``."""
    for cell in range(first, last):
        left, rise = nodes[cell], nodes[cell + 1] - nodes[cell]
        for i in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
            out[i] = left + shares[i] * rise


@helper
def _stretch_tints(
    offsets: Array, opacity: Array, row: int, starts: Array, shares: Array, first: int, last: int, out: Array
) -> None:
    """As ``_stretch``, with an offset in ``out[0]`` and an opacity in ``out[1]`` for each colour of each pixel."""
    for cell in range(first, last):
        for i in range(starts[cell], starts[cell + 1]):
            t, at = shares[np.uint64(i)], np.uint64(3 * i)
            share = opacity[row, cell] + t * (opacity[row, cell + 1] - opacity[row, cell])
            for c in range(np.uint64(3)):
                out[0, at + c] = offsets[c, row, cell] + t * (offsets[c, row, cell + 1] - offsets[c, row, cell])
                out[1, at + c] = share


@helper
def _spans(offsets: Array, opacity: Array, upper: int) -> tuple[int, int, int, int]:
    """Of the cells under a row of nodes: where those that show begin and end, and between them a plain run.

    That is opaque and has one offset. Outside the overlaps, all of a rig's picture is so.
    """
    columns = opacity.shape[1]
    first, begin, end, last, run = columns - 1, 0, 0, 0, 0
    for node in range(columns):
        if opacity[upper, node] > 0 or opacity[upper + 1, node] > 0:
            first, last = min(first, max(node - 1, 0)), min(node + 1, columns - 1)
        plain = opacity[upper, node] >= 1 and opacity[upper + 1, node] >= 1
        for c in range(3):
            plain &= offsets[c, upper, node] == offsets[c, upper + 1, node] == offsets[c, upper, run]
        if not plain:
            run = min(node + 1, columns - 1)
        elif node - run > end - begin:
            begin, end = run, node
    return (first, begin, end, last) if end > begin else (first, first, first, last)


@kernel("px[3] f4[3] f4[1] f4[3] f4[2] f8 f8 f8 i8 f4 px[3]!", rare=True)
def _paint(
    pixels: Array, source: Array, gains: Array, offsets: Array, opacity: Array,
    x0: float, y0: float, step: float, first_row: int, top: float, out: Array,
) -> None:  # fmt: skip
    """``out`` are the picture's rows from ``first_row`` on. Each takes several passes, so that they vectorise."""
    f, u = np.float32, np.uint64
    (height, width, _), (rows, columns), count = pixels.shape, opacity.shape, out.shape[1]
    last_x, last_y, scale = f((width - 1) * _JUST_UNDER), f((height - 1) * _JUST_UNDER), top / f(255)
    starts, shares, cell = np.empty(columns, np.int64), np.empty(count + 1, np.float32), 0  # each cell's first pixel
    for i in range(count + 1):
        along = min(max(x0 + i * step, 0.0), columns - _LAST_CELL) if i < count else columns - 1.0
        shares[i] = along - int(along)
        while cell <= along:
            starts[cell], cell = i, cell + 1
    # The rows of nodes above and below, stretched to the picture's width.
    places, tints = np.empty((2, 2, count), np.float32), np.empty((2, 2, 3 * count), np.float32)
    fractions, corners = np.empty((2, count), np.float32), np.empty(count, np.int32)
    colours, row_gains = np.empty(3 * count + 1, np.float32), np.empty(3 * count, np.float32)
    for j in range(3 * count):
        row_gains[j] = gains[j % 3]
    upper, first, begin, end, last = -2, 0, 0, 0, 0
    for row in range(len(out)):
        down = min(max(y0 + (first_row + row) * step, 0.0), rows - _LAST_CELL)
        if int(down) != upper:
            stretched, stretched_first, stretched_last = upper + 1, first, last
            upper = int(down)
            first, begin, end, last = _spans(offsets, opacity, upper)
            is_ready = stretched == upper and stretched_first <= first and last <= stretched_last
            for node in range(upper, upper + 2):
                for axis in range(0 if is_ready and node == upper else 2):
                    _stretch(source[axis, node], starts, shares, first, last, places[node % 2, axis])
                _stretch_tints(offsets, opacity, node, starts, shares, first, begin, tints[node % 2])
                _stretch_tints(offsets, opacity, node, starts, shares, end, last, tints[node % 2])
            red, green, blue = offsets[0, upper, begin], offsets[1, upper, begin], offsets[2, upper, begin]
            for i in range(u(starts[begin]), u(starts[end])):
                tints[0, 0, u(3) * i], tints[0, 0, u(3) * i + u(1)], tints[0, 0, u(3) * i + u(2)] = red, green, blue
        a, b, t, line = upper % 2, 1 - upper % 2, f(down - upper), out[row].reshape(-1)
        for i in range(u(starts[first]), u(starts[last])):
            x = min(max(places[a, 0, i] + t * (places[b, 0, i] - places[a, 0, i]), f(0)), last_x)
            y = min(max(places[a, 1, i] + t * (places[b, 1, i] - places[a, 1, i]), f(0)), last_y)
            corners[i] = np.int32(y) * np.int32(width) + np.int32(x)
            fractions[0, i], fractions[1, i] = x - np.floor(x), y - np.floor(y)
        for i in range(u(starts[first]), u(starts[last])):
            above = 3 * corners[i]
            _interpolate(pixels, above, above + 3 * width, fractions[0, i], fractions[1, i], colours, u(3) * i)
        for j in range(u(3 * starts[begin]), u(3 * starts[end])):
            line[j] = np.int32(min(max(colours[j] * row_gains[j] + tints[0, 0, j] * scale + f(0.5), f(0)), top))
        for left, right in ((first, begin), (end, last)):
            for j in range(u(3 * starts[left]), u(3 * starts[right])):
                offset = tints[a, 0, j] + t * (tints[b, 0, j] - tints[a, 0, j])
                share = min(max(tints[a, 1, j] + t * (tints[b, 1, j] - tints[a, 1, j]), f(0)), f(1))
                colour, under = min(max(colours[j] * row_gains[j] + offset * scale, f(0)), top), f(line[j])
                line[j] = np.int32(under + share * (colour - under) + f(0.5))
