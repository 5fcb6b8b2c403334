"""What joins a functional to the methods.

A `Functional` says which inputs it wants and fits them under each row's mean weight. The `Fit`
then moves to the random weights. Both are programs (see `bbdask.rounds`) over `Block`s.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import sparse

from bbdask.errors import InputError, option
from bbdask.functionals.parts import join_rows, take_rows
from bbdask.records import record
from bbdask.rounds import Program, ready
from bbdask.weights.tiles import KeyedWeights, Weights

# The draws are taken in batches, so that a sweep's total has at most so many numbers.
MAX_DRAW_SUMS = 2**23
# A solver may look at all the draws of a run of this many, to learn the posterior's scale.
NEIGHBOURS = 16


class NeedsDummiesError(Exception):
    """Sums of a coded design would lose too many digits. It must be fitted again, written out."""


@dataclass(frozen=True)
class Numbers:
    """Input: these columns as floats, in the part "terms". None named means every numeric one."""

    columns: tuple[str, ...] = ()


@dataclass(frozen=True)
class Formula:
    """Input: a formula's design, in the parts "terms" and then "outcome" (one column).

    With `instruments`, the formula holds `[d ~ z]`, and the parts are "terms" (the exogenous
    ones), "instruments", "endogenous", "outcome". With `random`, the right side of a formula,
    they are "random", "terms", "outcome". An offset is taken off the outcome or, with
    `offset_apart`, is a part "offset" just before it. Absorbed factors are a first part, "effects".
    """

    text: str
    instruments: bool = False
    random: str | None = None
    #: A column or an expression, beside any `offset(...)` in the text.
    offset: str | None = None
    offset_apart: bool = False
    #: Why no factor may follow a `|`; empty if they may.
    cannot_absorb: str = "only Linear, IV and Poisson absorb effects"
    #: Columns for a first part, "margins", as `Margin` describes. Empty means all in the terms.
    margins: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Frame:
    """Input: a pandas DataFrame of these columns, or of all."""

    columns: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Several:
    """Input: those of several functionals by name, as `Parts`."""

    members: Mapping[str, "Inputs"]


Inputs: TypeAlias = Numbers | Formula | Frame | Several
Link: TypeAlias = Literal["identity", "logit", "log"]


@dataclass(frozen=True)
class Margin:
    """How a design changes with one column. Its terms go by number, and an offset is the last.

    The part "margins" holds a variable for each term in each of the `settings`. A lone setting is
    the terms' slopes in the column. Several are their values at each level, the reference first.
    """

    #: The names of the column's effects.
    terms: tuple[str, ...]
    #: The terms that the column enters. Those that a setting leaves out are 0 in it.
    replaced: tuple[int, ...]
    settings: tuple[tuple[int, ...], ...]

    @property
    def is_slope(self) -> bool:
        return len(self.settings) == 1


@dataclass(frozen=True)
class Layout:
    """The names of a block's variables, part by part, in the order they are stacked."""

    parts: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    #: For each of the "effects", its number of levels. The data numbers them all in one series.
    levels: tuple[int, ...] = ()
    #: If not 0, the "terms" and "instruments" are *coded*: a row has at most so many that are not
    #: zero. The data then holds which those are, then their values, and then the other parts.
    entries: int = 0
    #: For `Several` inputs, each one's own; None for one that has no rows.
    members: Mapping[str, "Layout | None"] = field(default_factory=dict)
    margins: tuple[Margin, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for names in self.parts.values() for name in names)

    @property
    def regressors(self) -> int:
        """The number of variables that can be coded."""
        return len(self.parts.get("terms", ())) + len(self.parts.get("instruments", ()))

    @property
    def width(self) -> int:
        """The length of the first axis of `Block.data`."""
        if self.members:
            return sum(own.width or 1 for own in self.members.values() if own)
        return len(self.names) + (2 * self.entries - self.regressors if self.entries else 0)

    def without_effects(self) -> "Layout":
        return Layout({part: names for part, names in self.parts.items() if part != "effects"})

    def without_margins(self) -> "Layout":
        return Layout({part: names for part, names in self.parts.items() if part != "margins"})

    def span(self, part: str) -> slice:
        """Where a part lies along the first axis of `Block.data`."""
        before = list(self.parts)[: list(self.parts).index(part)]
        start = sum(len(self.parts[name]) for name in before)
        return slice(start, start + len(self.parts[part]))


@record("block")
@dataclass(frozen=True)
class Block:
    """Some rows, with nothing missing or infinite, and their weights.

    `data` is float64, C-ordered, variables × rows; for `Frame` inputs, a DataFrame; and for
    `Several`, `Parts`. `subjects` holds a uint64 id per row if the functional has subjects, and
    none of them spans two blocks.
    """

    data: Any
    weights: Weights
    subjects: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.weights.mean)

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> "Block":
        """The rows of some blocks with `KeyedWeights`, one block after the other."""
        data = join_rows([block.data for block in blocks])
        subjects = [block.subjects for block in blocks if block.subjects is not None]
        weights = KeyedWeights.joined([block.weights for block in blocks])
        return cls(data, weights, np.concatenate(subjects) if subjects else None)

    def take(self, rows: np.ndarray) -> "Block":
        """The rows at these rising positions, each with the weights it had."""
        subjects = None if self.subjects is None else self.subjects[rows]
        return Block(take_rows(self.data, rows), self.weights.take(rows), subjects)

    def parts(self) -> dict[int, "Block"]:
        """Of `Parts`: by number, the block of each functional that has rows here."""
        found = {}
        for number, (data, places) in enumerate(
            zip(self.data.tables, self.data.places, strict=True)
        ):
            if places is None:
                found[number] = Block(data, self.weights, self.subjects)
            elif len(rows := np.flatnonzero(places >= 0)):
                subjects = None if self.subjects is None else self.subjects[rows]
                found[number] = Block(data, self.weights.take(rows), subjects)
        return found


# A block's ∂estimate/∂weight at the mean weights, terms × rows.
Influence: TypeAlias = Callable[[Block], np.ndarray]


@dataclass(frozen=True)
class SparseInfluence:
    """An `Influence` that is `slopes` times scores, of which a row has few that are not zero."""

    #: A block's scores, rows × columns of `slopes`.
    scores: Callable[[Block], sparse.csr_array]
    slopes: np.ndarray

    def __call__(self, block: Block) -> np.ndarray:
        return (self.scores(block) @ self.slopes.T).T


@dataclass(frozen=True)
class Spacing:
    """What the rows beside a lumpy fit say of its normal approximation. Vectors are by term."""

    #: The matrix A for which A·covariance·Aᵀ follows the density of those rows.
    correction: np.ndarray
    #: How far the posterior is from that normal law: its sd relatively, its 95% ends in sds.
    sd_gap: np.ndarray
    end_gap: np.ndarray
    #: The density's relative variance, from the rows being few and from their being tied.
    row_noise: np.ndarray
    tie_noise: np.ndarray

    def sd_ratio(self, covariance: np.ndarray) -> np.ndarray:
        """The corrected sds over the given ones."""
        before = np.diag(covariance)
        after = np.diag(self.correction @ covariance @ self.correction.T)
        return np.sqrt(np.divide(after, before, out=np.ones(len(before)), where=before > 0))


class LumpyInfluence(ABC):
    """An `Influence` that rests on a first guess at a density, as a quantile's does."""

    @abstractmethod
    def __call__(self, block: Block) -> np.ndarray: ...

    @abstractmethod
    def spacing(self, covariance: np.ndarray, *, one_density: bool = False) -> Program[Spacing]:
        """Test the covariance that the guess gave. `one_density` assumes all rows share one."""


@dataclass(frozen=True)
class BucketNoise:
    """What the rows in buckets add to the sums of their `Summands`, draw by draw."""

    #: Draws × summands, from the draw `first` on, in whole runs of `NEIGHBOURS` draws.
    values: np.ndarray
    first: int
    #: Their sums under the mean weights.
    total: np.ndarray

    def __call__(self, draws: np.ndarray) -> np.ndarray:
        return self.values[draws - self.first]


@dataclass(frozen=True, kw_only=True)
class Summands:
    """Numbers for each row, through whose weighted sums alone a light row moves a draw.

    A row's leverage is its share of the fit's curvature; those of all rows sum to about the terms.
    """

    #: A block's summands × rows in a new array, and its leverages, both before any weight. If
    #: `coded`, the summands are a sparse rows × summands, with as many entries in every row.
    of: Callable[[Block], tuple[Any, np.ndarray]]
    #: `Fit.roots` for some draws. Its sweeps visit just the rows kept whole, of which there may
    #: be none. If the fit is not `smooth` they visit every row, under its bucket's weight.
    roots: Callable[[np.ndarray, BucketNoise], Program[np.ndarray]]
    #: The rough size of each summand's sum of squares.
    variances: np.ndarray
    #: The estimate's derivative in the sums, terms × summands. It has no rows unless `smooth`.
    slopes: np.ndarray
    precision: type = np.float32
    #: Whether a draw is a function of the sums and nothing else, however heavy a row.
    sufficient: bool = False
    #: Whether a row's curvature lies along its own score, as in a regression.
    rank_one: bool = False
    #: Whether the scores bend in θ. `roots` then sees a sample of the light rows, without noise.
    curved: bool = False
    coded: bool = False
    #: By term, in sds, the error of whatever else `roots` holds still, such as absorbed effects.
    error: np.ndarray | float = 0.0
    #: Where sets of summands start that belong to different functionals, and so may repeat.
    starts: tuple[int, ...] = (0,)
    #: Those summands that are no scores, and are only averaged.
    averaged: tuple[int, ...] = ()
    #: What the leverages sum to, if the terms are derived from so many other parameters.
    parameters: int | None = None

    @property
    def width(self) -> int:
        return len(self.variances)

    @property
    def total_leverage(self) -> int:
        return self.parameters or len(self.slopes)


@dataclass(frozen=True, kw_only=True)
class Fit(ABC):
    """A functional's value under the mean weights. It is small, and pickles.

    `doubts` are sentences for the user, such as that the instruments are weak. `notes` only
    inform.
    """

    terms: tuple[str, ...]
    estimate: np.ndarray
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def state_per_draw(self) -> int:
        """The numbers that a draw carries through many sweeps, if they are too many to save."""
        return 0

    @abstractmethod
    def roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        """T(random weights) − `estimate` for rising draw numbers: draws × terms, NaN if failed.

        The blocks are those that were fitted, plus a prior's atoms, whose mean weight is 0.
        """

    def influence(self) -> Program[Influence | None]:
        """The linearisation behind the sandwich covariance, where there is one."""
        return ready(None)

    def summands(self) -> Program[Summands | None]:
        """What `bucketed` sums, where the draws can be made from sums."""
        return ready(None)

    def model_covariance(self) -> Program[np.ndarray]:
        """The covariance that the textbook model implies, terms × terms."""
        raise InputError(
            f"this functional has no model-based covariance; use {option('cov', 'sandwich')}"
        )


@dataclass(frozen=True, kw_only=True)
class Samples:
    """Rows of many samples, each with one draw.

    Sample k has the columns `ranges[k]` of `data`, and they weigh `shapes[k]·scale + noise`.
    """

    data: np.ndarray
    #: For each column of `data`; None for all 1.
    scale: np.ndarray | None
    ranges: np.ndarray
    shapes: np.ndarray
    #: In float32, for one sample after the other.
    noise: np.ndarray
    #: Start, stop, start, … of the rows that are in their sample's *part*.
    cuts: np.ndarray


@dataclass(frozen=True)
class OneDraw:
    estimate: np.ndarray
    root: np.ndarray
    #: The first sweep's total over the sample's part, under the weights `scale`; None if not made.
    part_total: Any


# Each sample's result, or None to leave it to the rounds. The first `Samples` are the samples' own
# rows; any others are further rows of the same samples, with shape 1 and no part.
Shortcut: TypeAlias = Callable[[Sequence[Samples]], list[OneDraw | None]]


class Functional(ABC):
    """Something to estimate: a function of a weighted data set."""

    inputs: Inputs
    #: False if `fit` gathers every row in one place.
    out_of_core: bool = True
    #: False if the posterior is lumpy, so that it is not expected to match the sandwich.
    smooth: bool = True
    #: True if `fit` takes a coded layout. It may then raise `NeedsDummiesError`.
    takes_codes: bool = False
    #: A column of which the outcome counts the successes. `fit` sees them as rows of 1 and 0.
    trials: str | None = None
    #: True if the weights' scale matters to it. They then sum to the number of units in every
    #: draw, times the sampling weights as they were given.
    absolute: bool = False
    #: For a regression whose terms are its coefficients: what takes its mean to xᵀβ.
    link: Link | None = None

    @property
    def subjects(self) -> str | None:
        """A column whose equal values are one unit and must be seen together, if there is one."""
        return None

    @abstractmethod
    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        """Fit under `block.weights.mean`, or raise a `FitError` that names the cause.

        `start` is a guess at the estimate. The first sweep must not depend on it, as the
        subset methods make that sweep before they have a guess.
        """

    def aligned(self, fits: Mapping[int, Any]) -> dict[int, Any]:
        """The fits or errors of all groups, made to have the same terms."""
        return dict(fits)

    def term_count(self, layout: Layout) -> int:
        """The number of terms, as far as it is known before a fit."""
        return len(layout.parts.get("terms", ())) or 1

    def min_rows(self, layout: Layout) -> int:
        """The fewest rows that could be fitted."""
        return self.term_count(layout) if isinstance(self.inputs, Formula) else 0

    def draw_sums(self, width: int, draws: int) -> int:
        """A forecast of the numbers in one sweep's total, for rows of `width` variables."""
        return min(MAX_DRAW_SUMS, draws * width**2 // 2)

    def shortcut(self, layout: Layout) -> Shortcut | None:
        """A quicker way to what `fit` and one draw of `roots` give, for the layout's "terms"."""
        return None

    def cells(self, layout: Layout, data: Any) -> Mapping[str, np.ndarray]:
        """Named row masks, beyond levels and 0/1 terms, of which each subset needs some rows."""
        return {}

    def __repr__(self) -> str:
        """What the user passed. It names the model in results."""
        shown = [
            f"{name}={getattr(value, '__name__', None) or repr(value)}"
            for name, value in vars(self).items()
            if name != "inputs" and value is not None
        ]
        return f"{type(self).__name__}({', '.join(shown)})"
