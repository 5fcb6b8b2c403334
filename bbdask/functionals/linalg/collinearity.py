"""Finding the first term that those before it explain, exactly or too nearly for float64."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from bbdask.errors import FitError, listing

# A term's own part is what the earlier terms leave of it. Below this share of its sd, that part
# may be just the rounding of a file or of float32.
MIN_OWN_SHARE = 1e-7
# The own part is a difference of much larger values. Rounding moves a fit by up to about
# 10⁻¹⁶·√rows times their ratio, in sds, so the ratio's limit falls between these bounds.
MAX_CANCELLATION, CANCELLATION_BOUNDS = 3e13, (1e10, 1e12)
# A variable this many sds from zero gains from centring.
FAR_FROM_ZERO = 100
_CENTRE = "subtract a typical value from each variable first, as in I(center(x)**2)"


@dataclass(frozen=True)
class Collinearity:
    """Term number `term` is a combination of `others`. It is `exact` if only rounding is left.

    `offset` says that one of them is far from zero, so that rounding could hide a real difference.
    """

    term: int
    others: list[int]
    exact: bool
    offset: bool

    def error(self, names: Sequence[str]) -> FitError:
        term, others = f"term {names[self.term]!r}", listing(names[i] for i in self.others)
        if not self.others:
            return FitError(f"{term} is zero in every row, so it cannot be estimated")
        if not self.exact:
            return FitError(
                f"{term} is nearly collinear with {others}, too nearly for an accurate fit; "
                f"{_CENTRE}, or remove one of them"
            )
        doubt = f". If they are only nearly collinear, {_CENTRE}" if self.offset else ""
        return FitError(f"{term} is a linear combination of {others}; remove one of them{doubt}")


def first_collinearity(factor: np.ndarray, sds: np.ndarray, rows: int) -> Collinearity | None:
    """The first collinear term, from the triangular R with RᵀR = mean of xxᵀ, and the sds."""
    sizes, own = np.linalg.norm(factor, axis=0), np.abs(np.diag(factor))
    limit = min(max(MAX_CANCELLATION / rows**0.5, CANCELLATION_BOUNDS[0]), CANCELLATION_BOUNDS[1])
    lost = own <= MIN_OWN_SHARE * sds + sizes / limit
    j = int(np.append(lost, True).argmax())
    if j:  # small steps, as from one power to the next, multiply
        cancellation = sizes[:j] @ np.abs(lapack.dtrtri(factor[:j, :j])[0])
        j = int(np.append(cancellation > limit, True).argmax())
    if j == len(factor):
        return None
    if sizes[j] == 0:
        return Collinearity(j, [], exact=True, offset=False)
    slopes = np.abs(lapack.dtrtrs(factor[:j, :j], factor[:j, j])[0])
    shares = slopes * sizes[:j]
    others = np.flatnonzero(shares > 1e-6 * shares.max()).tolist()
    rounding = 1e-14 * shares.sum() + 1e-12 * slopes @ sds[:j]
    offset = any(0 < FAR_FROM_ZERO * sds[i] < sizes[i] for i in (*others, j))
    return Collinearity(j, others, bool(own[j] <= rounding), offset)
