"""Each row's placement among the other class, from a table of bounded size.

A positive's placement is the share of the negatives that score below it, and a negative's the share
of the positives above it, with ties as a half. The mean of either is the AUC.

The scores of a sample of rows are *landmarks*. Bin 2k + 1 is landmark k, and bin 2k the gap below
it. A gap's rows count as tied, and the sample grows where that would matter. A block's data is the
outcome and then the scores.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bbdask.errors import FitError, InputError
from bbdask.functionals.linalg.scatter import require_weight
from bbdask.functionals.protocol import Block
from bbdask.functionals.quantile.ties import row_keys
from bbdask.records import record
from bbdask.rounds import Program, Sweep
from bbdask.weights.compiling import kernel
from bbdask.weights.tiles import KeyedWeights

# The rows of each class that the first sample takes, and that each further one does.
SAMPLE_SIZES = 2**15, 2**15, 2**16, 2**18
# The standard error that the gaps may put on the estimate and on a draw, in posterior sds.
GAP_ERROR = 2e-4


@dataclass(frozen=True)
class Placements:
    """One score's table. `shares` and `centred` are bins × (negatives, positives)."""

    landmarks: np.ndarray
    #: Of the class's weight.
    shares: np.ndarray
    #: The placements less the AUC.
    centred: np.ndarray
    auc: float
    #: Of the placements, by class.
    variances: np.ndarray
    #: DeLong's, as if no rows were clustered.
    sd: float
    #: In sds: the error from the gaps, and that of an sd which leaves out the products of noise.
    gap_error: float
    linear_error: float

    @classmethod
    def of(cls, landmarks: np.ndarray, weights: np.ndarray, classes: "Classes") -> "Placements":
        """From the weights, bins × classes."""
        cumulative = np.cumsum(weights, axis=0)
        shares, below = weights / cumulative[-1], (cumulative - weights / 2) / cumulative[-1]
        auc = float(np.average(below[:, 0], weights=weights[:, 1]))
        centred = np.column_stack([1 - below[:, 1], below[:, 0]]) - auc
        variances = (shares * centred**2).sum(axis=0)
        # Floored, as a score that separates the classes has no variance and no error.
        variance = max(variances @ (1 / classes.observations), np.finfo(float).tiny)
        gaps = shares[::2]
        gap_variance = (gaps * gaps[:, ::-1] ** 2).sum(axis=0) @ (1 / classes.rows) / 12
        products = auc * (1 - auc) - shares[:, 0] @ shares[:, 1] / 4 - variances.sum()
        return cls(
            landmarks,
            shares.astype(np.float32),
            centred,
            auc,
            variances,
            sd=variance**0.5,
            gap_error=gap_variance**0.5 / variance**0.5,
            linear_error=max(products - 1e-15, 0) / classes.observations.prod() / variance / 2,
        )


@dataclass(frozen=True)
class Classes:
    """For the negatives and the positives: their weight, and two effective sample sizes."""

    weights: np.ndarray
    rows: np.ndarray
    #: More than `rows` where a row stands for several.
    observations: np.ndarray
    #: The plain number of rows that have weight, in both.
    count: int


def labels(outcome: str, block: Block) -> np.ndarray:
    """Each row's class, 0 or 1."""
    values = block.data[0]
    if (bad := (values != 0) & (values != 1)).any():
        raise InputError(
            f"AUC needs an outcome of 0 and 1, True and False, or Yes and No, but {outcome!r} has "
            f"the value {values[bad][0]:.10g}; name the outcome before the scores, or recode it"
        )
    return values.astype(np.intp)


def cells_in(landmarks: np.ndarray, scores: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each row's place in a flattened table of bins × classes."""
    bins = np.zeros(len(scores), np.uintp)
    _find_bins(bins, *(np.require(each, np.float64, ["C", "W"]) for each in (landmarks, scores)))
    return 2 * bins.view(np.intp) + classes


@kernel
def _find_bins(bins: np.ndarray, landmarks: np.ndarray, scores: np.ndarray) -> None:
    """Many binary searches in step and without branches, so that their loads overlap."""
    for start in range(0, len(scores), 256):
        low, own, size = bins[start : start + 256], scores[start : start + 256], len(landmarks)
        while size > 1:
            half = np.uintp(size // 2)
            for i in range(len(own)):
                low[i] += half * np.uintp(landmarks[low[i] + half] <= own[i])
            size -= size // 2
        for i in range(len(own)):
            landmark = landmarks[low[i]]
            low[i] += low[i] + np.uintp(landmark <= own[i]) + np.uintp(landmark < own[i])


def find_placements(outcome: str) -> Program[tuple[Classes, list[Placements]]]:
    """Each score's table, in two sweeps. Where the classes barely overlap it takes a few more."""
    tables: list[Placements] = []
    for size in SAMPLE_SIZES:
        samples = yield Sweep(partial(_sample, outcome, size, tables), "landmarks")
        if not tables:
            _require_both(outcome, samples)
        scores = np.hstack([sample.scores for sample in samples])
        known = [table.landmarks for table in tables] or [np.empty(0)] * len(scores)
        landmarks = list(map(np.union1d, known, scores))
        count, sums, weights = yield Sweep(partial(_tally, outcome, landmarks), "tally")
        classes = Classes(sums[0], sums[0] ** 2 / sums[1], sums[0] ** 2 / sums[2], count)
        tables = [Placements.of(*pair, classes) for pair in zip(landmarks, weights, strict=True)]
        if all(table.gap_error <= GAP_ERROR for table in tables):
            break
    return classes, tables


@record("score-sample")
@dataclass(frozen=True)
class ScoreSample:
    """The scores of the `size` rows of highest priority. Rows of equal priority are copies."""

    priorities: np.ndarray
    scores: np.ndarray
    size: int

    @classmethod
    def of(cls, priorities: np.ndarray, scores: np.ndarray, size: int) -> "ScoreSample":
        distinct = np.unique(priorities[priorities > 0])[-size:]
        top = np.flatnonzero(priorities >= distinct.min(initial=np.inf))
        if len(top) > len(distinct):
            top = top[np.unique(priorities[top], return_index=True)[1]]
        return cls(priorities[top], scores.take(top, axis=1), size)

    def __add__(self, other: "ScoreSample") -> "ScoreSample":
        priorities = np.append(self.priorities, other.priorities)
        return ScoreSample.of(priorities, np.hstack([self.scores, other.scores]), self.size)


def _keyed(block: Block) -> KeyedWeights:
    assert isinstance(block.weights, KeyedWeights)  # a fit never sees a prior's atoms
    return block.weights


def _sample(
    outcome: str, size: int, tables: list[Placements], block: Block
) -> tuple[ScoreSample, ...]:
    """By class, a sample in proportion to weight and, given tables, to the doubt in a placement.

    A row's chance comes from a hash, so that chunks do not change the sample.
    """
    classes, weights, scores = labels(outcome, block), _keyed(block), block.data[1:]
    keys = row_keys(np.vstack([weights.units.view(np.float64), block.data]))
    priorities = weights.mean / ((keys >> np.uint64(11)).view(np.int64) + 0.5)
    if tables:
        doubt = np.zeros(len(block))
        for table, own in zip(tables, scores, strict=True):
            if table.gap_error > GAP_ERROR:
                others = cells_in(table.landmarks, own, 1 - classes)
                doubt += np.where(others & 2, 0, table.shares.take(others)) / table.sd
        priorities *= doubt
    by_class = (np.flatnonzero(classes == label) for label in (0, 1))
    return tuple(ScoreSample.of(priorities[at], scores.take(at, axis=1), size) for at in by_class)


def _require_both(outcome: str, samples: tuple[ScoreSample, ...]) -> None:
    negatives, positives = (len(sample.priorities) for sample in samples)
    require_weight(negatives + positives)
    if not (negatives and positives):
        raise FitError(
            f"the outcome {outcome!r} is {'1 (yes)' if positives else '0 (no)'} in every row; "
            "AUC compares the two classes, so it needs rows of both"
        )


def _tally(
    outcome: str, landmarks: list[np.ndarray], block: Block
) -> tuple[int, np.ndarray, tuple[np.ndarray, ...]]:
    """Rows; by class the weight and two sums of its squares; and each score's weights by bin."""
    classes, weights = labels(outcome, block), _keyed(block)
    squares = (np.square(each) / weights.shape for each in (weights.mean, weights.spread))
    sums = np.array([(each @ (classes == 0), each @ classes) for each in (weights.mean, *squares)])
    by_bin = tuple(
        np.bincount(cells_in(own, scores, classes), weights.mean, 4 * len(own) + 2).reshape(-1, 2)
        for own, scores in zip(landmarks, block.data[1:], strict=True)
    )
    return int(np.count_nonzero(weights.mean)), sums, by_bin
