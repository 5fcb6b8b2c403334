"""Branch-free functions, most in float32. Numba's own would stop a loop vectorising."""

from typing import Any

import numpy as np

from bbdask.weights.compiling import inline

f32 = np.float32
_SQRT_HALF_BITS = np.int32(0x3F3504F3)


@inline
def log(x: Any) -> Any:
    """The natural log of a positive normal float32, to a few units in the last place."""
    exponent, s = log_parts(x)
    return log_from_parts(exponent, s)


@inline
def log_parts(x: Any) -> tuple[Any, Any]:
    """e and s, where x = 2^e·m with m in [√½, √2), and log m = 2·atanh(s)."""
    bits = f32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> np.int32(23))
    m = np.int32(bits - np.int32(exponent << np.int32(23))).view(np.float32)
    return f32(exponent), (m - f32(1)) / (m + f32(1))


@inline
def log_from_parts(exponent: Any, s: Any) -> Any:
    z = s * s
    series = f32(2) + z * (f32(2 / 3) + z * (f32(2 / 5) + z * (f32(2 / 7) + z * f32(2 / 9))))
    return exponent * f32(0.6931471805599453) + s * series


@inline
def exp(x: Any) -> Any:
    """eˣ of a float64, to a few units in the last place. x is clipped to ±700."""
    # x = k·log 2 + r. Adding 1.5·2⁵² rounds to k, and leaves it in the low bits.
    x = min(max(x, -700.0), 700.0)
    shifted = np.float64(x * 1.4426950408889634 + 6755399441055744.0)
    k = shifted - 6755399441055744.0
    r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    tail = 1 / 40320 + r * (
        1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600)))
    )
    tail = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * tail)))
    scale = np.int64((shifted.view(np.int64) + 1023) << 52).view(np.float64)
    return scale * (1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * tail))))


@inline
def circle(turn: Any) -> tuple[Any, Any]:
    """The cosine and sine of 2π·turn, for a turn in [−½, ½]."""
    # Taylor series at a quarter of the angle, doubled twice.
    a = turn * f32(np.pi / 2)
    z = a * a
    sin = a + a * z * (
        f32(-1 / 6) + z * (f32(1 / 120) + z * (f32(-1 / 5040) + z * f32(1 / 362880)))
    )
    cos = f32(1) + z * (f32(-1 / 2) + z * (f32(1 / 24) + z * (f32(-1 / 720) + z * f32(1 / 40320))))
    cos, sin = f32(1) - f32(2) * sin * sin, f32(2) * sin * cos
    return f32(1) - f32(2) * sin * sin, f32(2) * sin * cos
