"""The AUC as a functional: its estimate, its draws from their noise, and its influence."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bbdask.errors import InputError
from bbdask.functionals import checks
from bbdask.functionals.auc.noise import MAX_BAND_SUMS, NoiseSums
from bbdask.functionals.auc.placements import cells_in, find_placements, labels
from bbdask.functionals.protocol import (
    Block,
    BucketNoise,
    Fit,
    Functional,
    Influence,
    Layout,
    Numbers,
    Summands,
)
from bbdask.rounds import Program, ready

# Up to so many rows are sorted in one place. With fewer, their bands would take more room.
MAX_SORTED_ROWS = 2**17
# In sds, the error from the gaps that is worth a warning.
MAX_GAP_ERROR = 1e-3


class AUC(Functional):
    """The area under the ROC curve: the chance that a positive row outscores a negative one.

    It is Σ wᵢwⱼ·k(sᵢ − sⱼ) / Σ wᵢwⱼ over the positives i and the negatives j, where k is 1 above
    zero, ½ at zero and 0 below.

    Parameters
    ----------
    outcome : str
        A column of 0 and 1, of Booleans, or of Yes and No.
    *scores : str
        Columns that are higher where a yes is more likely. They are the terms, and are drawn
        jointly, on the rows that have them all.

    Examples
    --------
    >>> import bbdask as bb
    >>> data = {"sick": [0, 0, 1, 1] * 50, "old": [1, 3, 2, 3] * 50, "new": [1, 3, 3, 4] * 50}
    >>> post = bb.lossless(bb.AUC("sick", "old", "new"), data, seed=0)
    >>> post.summary()["estimate"].to_dict()
    {'old': 0.625, 'new': 0.875}
    """

    def __init__(self, outcome: str, *scores: str) -> None:
        self.outcome = checks.text(outcome, "outcome")
        given: Any = scores[0] if len(scores) == 1 else scores
        self.scores = checks.name_list(given, "scores") or ()
        if not self.scores:
            raise InputError(f"AUC needs a score after the outcome, as in AUC({outcome!r}, 'risk')")
        if outcome in self.scores:
            raise InputError(f"{outcome!r} is the outcome, so it cannot also be a score")
        self.inputs = Numbers((outcome, *self.scores))

    def __repr__(self) -> str:
        return f"AUC({', '.join(map(repr, (self.outcome, *self.scores)))})"

    def term_count(self, layout: Layout) -> int:
        return len(self.scores)

    def draw_sums(self, width: int, draws: int) -> int:
        return MAX_BAND_SUMS

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        outcome, *terms = layout.names
        classes, tables = yield from find_placements(outcome)
        doubts = tuple(
            f"The AUC of {term!r} may be off by about {table.gap_error:.2g} sd, as it has too many "
            "distinct values to tell them all apart; round it."
            for term, table in zip(terms, tables, strict=True)
            if table.gap_error > MAX_GAP_ERROR
        )
        return _AUCFit(
            terms=tuple(terms),
            estimate=np.array([table.auc for table in tables]),
            doubts=doubts,
            sums=NoiseSums(outcome, classes, tables),
        )


@dataclass(frozen=True, kw_only=True)
class _AUCFit(Fit):
    sums: NoiseSums

    def roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        few = self.sums.classes.count <= MAX_SORTED_ROWS
        sums = yield from (self.sums.of_sorted_rows if few else self.sums.of_bands)(draws)
        return self._roots_of(sums)

    def _roots_of(self, sums: np.ndarray) -> np.ndarray:
        """The pairs' Σ wᵢwⱼ(kᵢⱼ − AUC) over their weight, with each w split into mean and noise."""
        negatives, positives = self.sums.classes.weights
        with np.errstate(all="ignore"):
            moved = positives * sums[2] + negatives * sums[3] + sums[4]
            roots = (moved / ((negatives + sums[0]) * (positives + sums[1]))).T
        return roots.clip(-self.estimate, 1 - self.estimate)

    def _centred(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The rows' classes, and their placements less the AUC, scores × rows."""
        classes = labels(self.sums.outcome, block)
        pairs = zip(self.sums.tables, block.data[1:], strict=True)
        placements = [t.centred.take(cells_in(t.landmarks, own, classes)) for t, own in pairs]
        return classes, np.array(placements)

    def influence(self) -> Program[Influence | None]:
        return ready(self._influence)

    def _influence(self, block: Block) -> np.ndarray:
        classes, centred = self._centred(block)
        return centred / self.sums.classes.weights[classes]

    def summands(self) -> Program[Summands | None]:
        """By class, 1; then by class and score, the centred placement."""
        weights, tables = self.sums.classes.weights, self.sums.tables
        variances = np.array([table.variances for table in tables]) * weights
        summands = Summands(
            of=self._summands,
            roots=self._roots_from_buckets,
            variances=np.append(weights, variances.T),
            slopes=np.pad(np.kron(1 / weights, np.eye(len(tables))), ((0, 0), (2, 0))),
            error=np.array([table.linear_error for table in tables]),
        )
        return ready(summands)

    def _summands(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """A row's leverage is its share of its class, so that a rare class is kept whole."""
        classes, centred = self._centred(block)
        members = np.array([1 - classes, classes], np.float64)
        values = np.vstack([members, centred * members[0], centred * members[1]])
        return values, (1 / self.sums.classes.weights)[classes]

    def _roots_from_buckets(self, draws: np.ndarray, light: BucketNoise) -> Program[np.ndarray]:
        """In a pair with a light row, k − AUC is taken to be the sum of the centred placements."""
        sums, noise = (yield from self.sums.of_sorted_rows(draws)), light(draws).T
        sums[4] -= sums[0] * sums[3] + sums[1] * sums[2]
        sums[:2] += noise[:2, None]
        sums[2:4] += noise[2:].reshape(2, len(self.terms), -1)
        sums[4] += sums[0] * sums[3] + sums[1] * sums[2]
        return self._roots_of(sums)
