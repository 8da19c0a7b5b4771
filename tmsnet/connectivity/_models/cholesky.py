"""Many small systems of normal equations at once, one in each lane of a vector register.

The loops of a small factorisation are so short that the compiler's own vectorisation spends more on
its run-time checks than on the arithmetic. So the second half of this file gives numba a type that
holds a cache line of floats, with +, −, × and ÷. LLVM lowers it for any processor. Both halves are
in one file because numba renews a cached kernel only when the kernel's own file changes.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from tmsnet._core.compiling import kernel
from tmsnet.connectivity._models.least_squares import RIDGE

LANES = 8
TILE = 4
"""The rows and columns of a matrix that `subtract_products` holds in registers."""

_BYTES = 8 * LANES
_TINY = float(np.finfo(float).tiny)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def solve_normal_equations(sums: np.ndarray, n: int, order: int) -> np.ndarray:
    """(subset, target, lag, source) from the (entry, subset) sums of `SubsetFits`."""
    n_past, count = n * order, sums.shape[1]  # a multiple of LANES
    width = whole_tiles(n_past)
    matrix = aligned_zeros((width + whole_tiles(n)) * width)
    fits = np.empty((count, n, n_past))
    _solve(sums, matrix, width, fits)
    return fits.reshape(count, n, order, n)


@kernel()
def _solve(sums: np.ndarray, matrix: np.ndarray, width: int, fits: np.ndarray) -> None:
    """Solve the normal equations of LANES subsets at once, in a `matrix` of whole tiles."""
    count, n, n_past = fits.shape
    height, groups = len(matrix) // width, count // LANES
    for group in range(groups):
        entry = 0
        for i in range(n_past + n):
            row = i if i < n_past else width + i - n_past
            for j in range(min(i + 1, n_past)):
                store(matrix, row * width + j, load(sums, entry * groups + group))
                entry += 1
        for i in range(width):
            power = load(matrix, i * (width + 1)) if i < n_past else splat(1.0)
            store(matrix, i * (width + 1), power + splat(RIDGE) * power + splat(_TINY))
        _factorise(matrix, width, height)
        _substitute_back(matrix, width, height)
        for lane in range(LANES):
            for target in range(n):
                for j in range(n_past):
                    fits[group * LANES + lane, target, j] = matrix[
                        (width + target) * width + j, lane
                    ]


@numba.njit(error_model="numpy")
def _factorise(matrix: np.ndarray, width: int, height: int) -> None:
    """Cholesky's factor, with reciprocals on its diagonal. It also solves the rows below."""
    for top in range(0, height, TILE):
        for left in range(0, min(top + TILE, width), TILE):
            corner = top * width + left
            subtract_products(
                matrix, corner, width, top * width, width, left * width, width, 1, left
            )
            for j in range(left, left + TILE):
                for i in range(max(top, j), top + TILE):
                    value = load(matrix, i * width + j)
                    for k in range(left, j):
                        value = value - load(matrix, i * width + k) * load(matrix, j * width + k)
                    if i == j:
                        store(matrix, i * width + j, splat(1.0) / root(value))
                    else:
                        store(matrix, i * width + j, value * load(matrix, j * (width + 1)))


@numba.njit(error_model="numpy")
def _substitute_back(matrix: np.ndarray, width: int, height: int) -> None:
    for top in range(width, height, TILE):
        for left in range(width - TILE, -1, -TILE):
            corner, right = top * width + left, left + TILE
            below = right * width + left
            subtract_products(
                matrix, corner, width, corner + TILE, width, below, 1, width, width - right
            )
            for j in range(right - 1, left - 1, -1):
                for i in range(top, top + TILE):
                    value = load(matrix, i * width + j)
                    for k in range(j + 1, right):
                        value = value - load(matrix, i * width + k) * load(matrix, k * width + j)
                    store(matrix, i * width + j, value * load(matrix, j * (width + 1)))


class _Lanes(types.Type):
    """Of double precision."""


_lanes = _Lanes(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def aligned_zeros(rows: int) -> np.ndarray:
    """(row, lane), with each row in one cache line. A row across two takes twice as long."""
    memory = np.zeros((rows + 1) * _BYTES, np.uint8)
    start = -memory.ctypes.data % _BYTES
    return memory[start : start + rows * _BYTES].view(float).reshape(rows, -1)


def _address(context: Any, builder: Any, array_type: Any, array: Any, row: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """A row of a C-contiguous array, taken as (row, lane). Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=4)

    return types.void(array, types.intp, _lanes), generate


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """One number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _VECTOR(None)
        for lane in range(LANES):
            vector = builder.insert_element(vector, args[0], ir.IntType(32)(lane))
        return vector

    return _lanes(types.float64), generate


@intrinsic
def root(_: Any, value: Any) -> Any:
    """The square root, which is NaN below zero."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name, kind = f"llvm.sqrt.v{LANES}f64", ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return _lanes(_lanes), generate


def whole_tiles(count: int) -> int:
    return -(-count // TILE) * TILE


@intrinsic
def subtract_products(
    _: Any,
    array: Any,
    c: Any,
    c_row: Any,
    a: Any,
    a_row: Any,
    b: Any,
    b_column: Any,
    b_row: Any,
    count: Any,
) -> Any:
    """One tile of C −= AB, for three matrices within the rows of `array`.

    C[i, j] is at c + i c_row + j, A[i, k] at a + i a_row + k, and B[k, j] at b + k b_row +
    j b_column. k runs up to `count`.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data, c, c_row, a, a_row, b, b_column, b_row, count = args
        tile = [count.type(index) for index in range(TILE)]

        def at(start: Any, index: Any, step: Any, offset: Any) -> Any:
            row = builder.add(builder.add(start, builder.mul(index, step)), offset)
            return _address(context, builder, array, data, row)

        places = [at(c, i, c_row, j) for i, j in product(tile, tile)]
        totals = [cgutils.alloca_once_value(builder, builder.load(p, align=4)) for p in places]
        with cgutils.for_range(builder, count) as loop:
            down = builder.mul(loop.index, b_row)
            lefts = [builder.load(at(a, i, a_row, loop.index), align=4) for i in tile]
            rights = [builder.load(at(b, j, b_column, down), align=4) for j in tile]
            for total, factors in zip(totals, product(lefts, rights), strict=True):
                term = builder.fmul(*factors, flags=["contract"])
                builder.store(builder.fsub(builder.load(total), term, flags=["contract"]), total)
        for place, total in zip(places, totals, strict=True):
            builder.store(builder.load(total), place, align=4)

    return types.void(array, *[types.intp] * 8), generate


def _define(python_operator: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=["contract"])

        return left(left, right), generate

    @overload(python_operator)
    def implement(left, right):  # type: ignore[no-untyped-def]  # must match the lambda exactly
        fits = isinstance(left, _Lanes) and left == right
        return (lambda left, right: apply(left, right)) if fits else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
