"""Loops that turn Philox words into weights.

One counter (unit, draw // 4) serves four draws, so each loop fills four rows of `out` for
every entry of `quads`. It writes scale·(w − E w): the part that float32 can hold safely.
"""

import math
from typing import Any

import numpy as np

from bbdask.weights.compiling import inline, kernel
from bbdask.weights.dots import add_dots
from bbdask.weights.elementary import circle, f32, log, log_from_parts, log_parts
from bbdask.weights.philox import philox

_FIRST_TRY = np.uint64(0)
_BYTE = np.uint32(8)


@inline
def _uniform(word: Any) -> Any:
    uniform = f32(word) * f32(2.0**-32) + f32(2.0**-33)
    return min(uniform, f32(1 - 2.0**-24))  # rounding up to 1 would give a zero weight


@inline
def _exponential(word: Any) -> Any:
    return -log(_uniform(word))


@inline
def _word_buffers(size: int) -> tuple[Any, Any, Any, Any]:
    # Separate arrays: over rows of one, LLVM's overlap test fails and the scalar loop runs.
    return (
        np.empty(size, np.uint32),
        np.empty(size, np.uint32),
        np.empty(size, np.uint32),
        np.empty(size, np.uint32),
    )


@inline
def _fill_words(words: Any, units: np.ndarray, quad: Any, key: Any) -> None:
    a, b, c, d = words
    for i in range(len(units)):
        a[i], b[i], c[i], d[i] = philox(units[i], quad, _FIRST_TRY, key)


@kernel
def fill_exponential(
    out: np.ndarray, units: np.ndarray, scale: np.ndarray, quads: np.ndarray, key: np.uint64
) -> None:
    words = _word_buffers(len(units))
    for q in range(len(quads)):
        _fill_words(words, units, quads[q], key)
        for lane in range(4):
            row, word = out[4 * q + lane], words[lane]
            for i in range(len(units)):
                row[i] = _exponential(word[i]) * scale[i] - scale[i]


@kernel
def fill_exponential_rows(
    out: np.ndarray, units: np.ndarray, scale: np.ndarray, quads: np.ndarray, key: np.uint64
) -> None:
    """The whole weights scale·w, as units × draws. A few units at a time make the loops long."""
    step, width = max(1, 256 // len(quads)), len(quads)
    each_unit, each_quad = np.empty(step * width, np.uint64), np.empty(step * width, np.uint64)
    words, variates = np.empty(4 * step * width, np.uint32), np.empty(4 * step * width, np.float32)
    exponents = np.empty(len(words), np.float32)
    for j in range(len(each_quad)):
        each_quad[j] = quads[j % width]
    for at in range(0, len(units), step):
        count = min(step, len(units) - at)
        for i in range(count):
            same, unit = each_unit[i * width :], units[at + i]
            for j in range(width):
                same[j] = unit
        for j in range(count * width):
            a, b, c, d = philox(each_unit[j], each_quad[j], _FIRST_TRY, key)
            words[4 * j], words[4 * j + 1], words[4 * j + 2], words[4 * j + 3] = a, b, c, d
        # In two halves, as a processor overlaps more turns of a short loop.
        for j in range(4 * count * width):
            exponents[j], variates[j] = log_parts(_uniform(words[j]))
        for j in range(4 * count * width):
            variates[j] = -log_from_parts(exponents[j], variates[j])
        for i in range(count):
            row, own, factor = out[at + i], variates[4 * width * i :], out.dtype.type(scale[at + i])
            for j in range(len(row)):
                row[j] = own[j] * factor


@inline
def _top_24_bits(word: Any) -> Any:
    return f32(np.int32(np.uint32(word >> _BYTE))) * f32(2.0**-24)


@inline
def _normals(first: Any, second: Any) -> tuple[Any, Any]:
    """Box and Muller's pair. Each word's low byte is left for the acceptance test."""
    uniform = min(_top_24_bits(first) + f32(2.0**-25), f32(1 - 2.0**-24))
    radius = f32(math.sqrt(f32(-2) * log(uniform)))
    cos, sin = circle(_top_24_bits(second) - f32(0.5 - 2.0**-25))
    return radius * cos, radius * sin


@inline
def _proposal(x: Any, word: Any, c: Any, d: Any) -> tuple[Any, Any]:
    """Marsaglia and Tsang's d·(1 + cx)³ less its mean, and whether it might be rejected."""
    t = c * x
    square = t * t
    # For t > −½ the rejection probability is at most 1.5·d·t⁴.
    least_miss = f32(np.int32(word & np.uint32(255))) * f32(1 / 256)
    unsure = (f32(1.5) * d * square * square >= least_miss) | (t <= f32(-0.5))
    return d * t * (f32(3) + t * (f32(3) + t)) - f32(1 / 3), unsure


@kernel
def _settle(normal: Any, word: Any, unit: Any, quad: Any, lane: int, key: Any, d: float) -> float:
    """Finish one Gamma variate by the exact test, drawing again while it is rejected."""
    c = 1 / math.sqrt(9 * d)
    attempt = 1 + lane
    spare = philox(unit, quad, np.uint64(attempt), key)
    t, miss = c * normal, ((word & 255) + (spare[0] + 0.5) * 2.0**-32) / 256
    while True:
        if (t > -0.5 and miss > 1.5 * d * t**4) or (
            t > -1 and math.log1p(-miss) < 3 * d * (math.log1p(t) - t + t * t / 2 - t**3 / 3)
        ):
            return d * t * (3 + t * (3 + t)) - 1 / 3
        t, miss = c * _normals(spare[1], spare[2])[0], (spare[3] + 0.5) * 2.0**-32
        attempt += 4
        spare = philox(unit, quad, np.uint64(attempt), key)


@kernel
def fill_gamma(
    out: np.ndarray,
    units: np.ndarray,
    scale: np.ndarray,
    quads: np.ndarray,
    key: np.uint64,
    shape: float,
    rows: int,
    shapes: np.ndarray | None = None,
) -> None:
    """Gamma(shape ≥ 1): a vector loop proposes, and a scalar one settles the few in doubt.

    Only the first `rows` rows are filled, as SDBB wants one draw of the four. `shapes`, if given,
    has one for each unit.
    """
    d = shape - 1 / 3
    c32, d32 = f32(1 / math.sqrt(9 * d)), f32(d)
    size = len(units)
    if shapes is not None:
        each_d = (shapes - 1 / 3).astype(np.float32)
        each_c = (1 / np.sqrt(9 * (shapes - 1 / 3))).astype(np.float32)
    words = _word_buffers(size)
    cosines, sines = np.empty(size, np.float32), np.empty(size, np.float32)
    doubts = np.zeros(-(-size // 8) * 8, np.uint8)
    eights = doubts.view(np.uint64)
    for q in range(len(quads)):
        _fill_words(words, units, quads[q], key)
        for lane in range(min(4, rows - 4 * q)):
            row, word = out[4 * q + lane], words[lane]
            if lane % 2 == 0:
                partner = words[lane + 1]
                for i in range(size):
                    cosines[i], sines[i] = _normals(word[i], partner[i])
            normal = sines if lane % 2 else cosines
            for i in range(size):
                if shapes is not None:
                    c32, d32 = each_c[i], each_d[i]
                value, doubts[i] = _proposal(normal[i], word[i], c32, d32)
                row[i] = value * scale[i]
            for eight in range(len(eights)):
                if eights[eight]:
                    for i in range(8 * eight, 8 * eight + 8):
                        if doubts[i]:
                            if shapes is not None:
                                d = shapes[i] - 1 / 3
                            settled = _settle(normal[i], word[i], units[i], quads[q], lane, key, d)
                            row[i] = settled * scale[i]


@kernel
def fill_first_gammas(
    out: np.ndarray,
    units: np.ndarray,
    scale: np.ndarray,
    ranges: np.ndarray,
    keys: np.ndarray,
    shapes: np.ndarray,
    tile: np.ndarray,
    quads: np.ndarray,
) -> None:
    """Row 0 of `fill_gamma` for one range of units after the other, by way of `tile`.

    `scale` is for each unit or, if it has another length, for each place in the tile.
    """
    done, step = 0, tile.shape[1]
    for k in range(len(ranges)):
        for at in range(ranges[k, 0], ranges[k, 1], step):
            own = units[at : ranges[k, 1]][:step]
            scales = scale[at:] if len(scale) == len(units) else scale
            fill_gamma(tile, own, scales, quads, keys[k], shapes[k], len(tile))
            target = out[done:]
            for i in range(len(own)):
                target[i] = tile[0, i]
            done += len(own)


@kernel
def add_noise_sums(
    total: np.ndarray,
    values: np.ndarray,
    units: np.ndarray,
    scale: np.ndarray,
    quads: np.ndarray,
    key: np.uint64,
    exponential: bool | None,
    gamma: float | None,
    tile: np.ndarray,
    slab: np.ndarray,
) -> None:
    """total[d, j] += Σᵢ noise[d, i]·values[j, i], for the four draws of each quad in turn.

    A call for each tile would pass the GIL between threads thousands of times a second.
    One of `exponential` and `gamma` is None, and Numba does not compile that one's branch.
    """
    height, step = tile.shape
    for at in range(0, len(units), step):
        own = units[at:][:step]
        for j in range(len(values)):
            source, target = values[j, at:], slab[j]
            for i in range(len(own)):
                target[i] = source[i]
        for first in range(0, 4 * len(quads), height):
            some = quads[first // 4 :][: height // 4]
            if exponential is not None:
                fill_exponential(tile, own, scale[at:], some, key)
            if gamma is not None:
                fill_gamma(tile, own, scale[at:], some, key, gamma, height)
            add_dots(total[first:], tile[: 4 * len(some)], slab, len(own), np.bool_(False))
