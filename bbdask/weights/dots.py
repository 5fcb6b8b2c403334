"""Dot products of long rows, a block of them at a time in vector registers.

BLAS first copies its operands into panels, which a product with few columns never earns back.
Numba cannot keep a block of sums in registers, so the inner loop is written in LLVM's terms.
"""

import math
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from bbdask.weights.compiling import kernel

# Numba's cache is keyed by the same features, so a cached loop always fits these constants.
_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
_VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32 if "+avx2" in _FEATURES else 16
_HEIGHT, _WIDTH = 4, 3 if _VECTOR_BYTES == 32 else 4  # AVX2 has only 16 registers
# With more columns than this, BLAS is as fast. On other processors it is left to BLAS.
MAX_COLUMNS = {64: 256, 32: 48}.get(_VECTOR_BYTES, 0)
_LINE_BYTES = 64


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that starts a cache line: a vector that straddles two loads at half speed."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _LINE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _LINE_BYTES)


@kernel
def add_dots(
    total: np.ndarray, left: np.ndarray, right: np.ndarray, count: int, upper: bool
) -> None:
    """total[i, j] += left[i, :count] @ right[j, :count]; if `upper`, perhaps only for i ≤ j."""
    lanes = _VECTOR_BYTES // left.itemsize
    whole = count - count % lanes
    for i in range(0, len(left), _HEIGHT):
        for j in range(i if upper else 0, len(right), _WIDTH):
            _add_block(total, left, right, i, j, whole)  # type: ignore[call-arg]
    for k in range(whole, count):
        for i in range(len(left)):
            for j in range(len(right)):
                total[i, j] += left[i, k] * right[j, k]


@intrinsic
def _add_block(_: Any, total: Any, left: Any, right: Any, i: Any, j: Any, count: Any) -> Any:
    """The block of `add_dots` with its corner at (i, j), for a count of whole vectors."""
    if {total.layout, left.layout, right.layout} != {"C"} or left.dtype != right.dtype:
        return None
    return types.void(total, left, right, types.intp, types.intp, types.intp), _write_block


def _write_block(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    total, left, right = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args[:3], arguments[:3], strict=True)
    )
    i, j, count = arguments[3:]
    index, number = count.type, signature.args[1].dtype
    lanes = 8 * _VECTOR_BYTES // number.bitwidth
    vector = ir.VectorType(context.get_value_type(number), lanes)

    def row(array: Any, at: Any) -> Any:
        return builder.gep(array.data, [builder.mul(at, builder.extract_value(array.shape, 1))])

    def places(array: Any, first: Any, size: int) -> list[tuple[Any, Any]]:
        """Row numbers, and whether each exists. Past the edge, the first row is read again."""
        wanted = [builder.add(first, index(step)) for step in range(size)]
        real = [
            builder.icmp_signed("<", at, builder.extract_value(array.shape, 0)) for at in wanted
        ]
        return [(builder.select(ok, at, first), ok) for at, ok in zip(wanted, real, strict=True)]

    down, across = places(left, i, _HEIGHT), places(right, j, _WIDTH)
    starts = [[row(array, at) for at, _ in side] for array, side in ((left, down), (right, across))]
    sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_HEIGHT * _WIDTH)]
    with cgutils.for_range_slice(builder, index(0), count, index(lanes)) as (k, _):
        loaded = [
            [
                builder.load(builder.bitcast(builder.gep(p, [k]), vector.as_pointer()), align=1)
                for p in side
            ]
            for side in starts
        ]
        for held, (a, b) in zip(sums, product(*loaded), strict=True):
            term = builder.fmul(a, b, flags=["contract"])
            builder.store(builder.fadd(builder.load(held), term, flags=["contract"]), held)

    dots = _lane_sums(builder, [builder.load(held) for held in sums], lanes)
    for dot, ((a, real_a), (b, real_b)) in zip(dots, product(down, across), strict=True):
        with builder.if_then(builder.and_(real_a, real_b), likely=True):
            cell = builder.gep(row(total, a), [b])
            value = context.cast(builder, dot, number, signature.args[0].dtype)
            builder.store(builder.fadd(builder.load(cell), value), cell)


def _lane_sums(builder: Any, vectors: list[Any], lanes: int) -> list[Any]:
    """Each vector's sum. Adding neighbouring lanes packs two vectors into one at every step."""
    count, lane = len(vectors), ir.IntType(32)
    even, odd = (ir.VectorType(lane, lanes)(list(range(at, 2 * lanes, 2))) for at in (0, 1))
    for _ in range(lanes.bit_length() - 1):
        vectors = [
            builder.fadd(builder.shuffle_vector(a, b, even), builder.shuffle_vector(a, b, odd))
            for a, b in zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
        ]
    return [builder.extract_element(vectors[at // lanes], lane(at % lanes)) for at in range(count)]
