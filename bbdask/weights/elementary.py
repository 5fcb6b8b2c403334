"""Branch-free float32 functions. Numba's own are library calls, which stop a loop vectorising."""

from typing import Any

import numpy as np

from bbdask.weights.compiling import inline

f32 = np.float32
_SQRT_HALF_BITS = np.int32(0x3F3504F3)


@inline
def log(x: Any) -> Any:
    """The natural log of a positive normal float32, to a few units in the last place."""
    # x = 2^e·m with m in [√½, √2), and log m = 2·atanh((m − 1)/(m + 1)).
    bits = f32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> np.int32(23))
    m = np.int32(bits - np.int32(exponent << np.int32(23))).view(np.float32)
    s = (m - f32(1)) / (m + f32(1))
    z = s * s
    series = f32(2) + z * (f32(2 / 3) + z * (f32(2 / 5) + z * (f32(2 / 7) + z * f32(2 / 9))))
    return f32(exponent) * f32(0.6931471805599453) + s * series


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
