"""Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): 128 random bits from a counter and a key."""

from typing import Any

import numpy as np

from bbdask.weights.compiling import inline

LOW = np.uint64(0xFFFFFFFF)
HALF = np.uint64(32)
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)


@inline
def philox(unit: Any, word2: Any, word3: Any, key: Any) -> tuple[Any, Any, Any, Any]:
    """Four uint32 words. `unit` is the counter's first two words; all arguments are uint64."""
    # Words live in 64-bit lanes with junk on top, which the widening multiply ignores for free.
    c0, c1, c2, c3 = unit, unit >> HALF, word2, word3
    k0, k1 = key, key >> HALF
    for _ in range(10):
        p0 = (c0 & LOW) * _MULTIPLIERS[0]
        p1 = (c2 & LOW) * _MULTIPLIERS[1]
        c0, c1, c2, c3 = (p1 >> HALF) ^ c1 ^ k0, p1, (p0 >> HALF) ^ c3 ^ k1, p0
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return np.uint32(c0), np.uint32(c1), np.uint32(c2), np.uint32(c3)
