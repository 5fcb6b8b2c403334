"""Several functionals as one, so that they share their weights and every pass over the rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import block_diag

from bbdask.errors import FitError, InputError, InputTypeError, listing, message_of
from bbdask.functionals.protocol import (
    Block,
    BucketNoise,
    Fit,
    Functional,
    Influence,
    Layout,
    Several,
    Summands,
)
from bbdask.rounds import Program, ready, run_here, together

Model: TypeAlias = Functional | Mapping[str, Functional]


class Joint(Functional):
    """What a method makes of a dict of functionals. Its terms are "name: term"."""

    def __init__(self, members: Mapping[str, Functional]) -> None:
        if not members:
            raise InputError("the dict of functionals is empty; give at least one")
        for name, member in members.items():
            if not isinstance(name, str):
                raise InputTypeError(f"a functional is named by a string, not {name!r}")
            if member.trials is not None:
                raise InputError(
                    f"{name!r} splits each row into trials, which the other functionals would not "
                    "weigh alike; run it alone"
                )
        if len(columns := {own.subjects for own in members.values() if own.subjects}) > 1:
            raise InputError(f"the mixed models have different groups, {listing(sorted(columns))}")
        self.members = dict(members)
        self.inputs = Several({name: member.inputs for name, member in members.items()})

    @property
    def out_of_core(self) -> bool:  # type: ignore[override]
        return all(member.out_of_core for member in self.members.values())

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return all(member.smooth for member in self.members.values())

    @property
    def absolute(self) -> bool:  # type: ignore[override]
        return any(member.absolute for member in self.members.values())

    @property
    def subjects(self) -> str | None:
        return next(filter(None, (member.subjects for member in self.members.values())), None)

    def _with(self, layout: Layout) -> dict[int, tuple[Functional, Layout]]:
        pairs = enumerate(zip(self.members.values(), layout.members.values(), strict=True))
        return {number: (member, own) for number, (member, own) in pairs if own is not None}

    def fit(self, layout: Layout, start: np.ndarray | None = None) -> Program[Fit]:
        names, members = tuple(self.members), self._with(layout)
        found = yield from _each({k: member.fit(own) for k, (member, own) in members.items()})
        fits = {k: fit for k, fit in found.items() if isinstance(fit, Fit)}
        causes = {
            name: message_of(found.get(k, FitError("it has no rows"))).marked
            for k, name in enumerate(names)
            if k not in fits
        }
        if not fits:
            raise FitError("; ".join(f"{name!r}: {cause}" for name, cause in causes.items()))
        failed = (
            f"{name!r} could not be fitted, and its results are NaN ({cause}). The other "
            "functionals are unaffected."
            for name, cause in causes.items()
        )
        doubts = (f"In {names[k]!r}: {doubt}" for k, fit in fits.items() for doubt in fit.doubts)
        notes = (f"In {names[k]!r}: {note}" for k, fit in fits.items() for note in fit.notes)
        return _JointFit(
            terms=(),
            estimate=np.empty(0),
            doubts=(*failed, *doubts),
            notes=tuple(notes),
            fits=fits,
            lumpy=tuple(k for k in fits if not members[k][0].smooth),
            smooth=self.smooth,
        )

    def aligned(self, fits: Mapping[int, Any]) -> dict[int, Any]:
        """A functional that fails in a group has there the terms that it has in the others."""
        good = [fit for fit in fits.values() if isinstance(fit, _JointFit)]
        terms = []
        for k, name in enumerate(self.members):
            own, *others = {fit.fits[k].terms for fit in good if k in fit.fits} or [("failed",)]
            if others:
                raise InputError(f"{name!r} gives different terms in different groups")
            terms.append([f"{name}: {term}" for term in own])
        if len(set(every := tuple(term for own in terms for term in own))) < len(every):
            raise InputError("two functionals' terms read the same; leave ': ' out of their names")

        def filled(fit: _JointFit) -> _JointFit:
            fit = replace(fit, terms=every, sizes=tuple(map(len, terms)))
            estimates = {k: own.estimate for k, own in fit.fits.items()}
            return replace(fit, estimate=fit.placed(estimates, (), np.nan))

        return {g: filled(fit) if isinstance(fit, _JointFit) else fit for g, fit in fits.items()}

    def term_count(self, layout: Layout) -> int:
        return sum(member.term_count(own) for member, own in self._with(layout).values())

    def draw_sums(self, width: int, draws: int) -> int:
        return sum(member.draw_sums(width, draws) for member in self.members.values())

    def __repr__(self) -> str:
        return repr(self.members)


def _each(programs: Mapping[int, Program[Any]], need_rows: bool = True) -> Program[dict[int, Any]]:
    named = {(number, 0): program for number, program in programs.items()}
    found = yield from together(named, Block.parts, need_rows)
    return {number: value for (number, _), value in found.items()}


@dataclass(frozen=True, kw_only=True)
class _JointFit(Fit):
    #: By number, the functionals that could be fitted; and those of them that are not smooth.
    fits: Mapping[int, Fit]
    lumpy: tuple[int, ...]
    smooth: bool
    #: Every functional's number of terms.
    sizes: tuple[int, ...] = ()

    def placed(self, found: Mapping[int, Any], shape: tuple[int, ...], fill: float) -> np.ndarray:
        """Arrays whose last axis is a functional's terms, side by side."""
        out = np.full((*shape, len(self.terms)), fill)
        for k, stop in enumerate(accumulate(self.sizes)):
            if isinstance(found.get(k), np.ndarray):
                out[..., stop - self.sizes[k] : stop] = found[k]
        return out

    @property
    def state_per_draw(self) -> int:
        return sum(fit.state_per_draw for fit in self.fits.values())

    def roots(self, draws: np.ndarray) -> Program[np.ndarray]:
        found = yield from _each({k: fit.roots(draws) for k, fit in self.fits.items()})
        return self.placed(found, (len(draws),), np.nan)

    def influence(self) -> Program[Influence | None]:
        found = yield from _each({k: fit.influence() for k, fit in self.fits.items()})
        return partial(self._influence, found) if all(map(callable, found.values())) else None

    def _influence(self, influences: Mapping[int, Influence], block: Block) -> np.ndarray:
        parts = {k: part for k, part in block.parts().items() if k in influences}
        found = {k: _spread(influences[k](part), block, k).T for k, part in parts.items()}
        return self.placed(found, (len(block),), 0.0).T

    def summands(self) -> Program[Summands | None]:
        """Those of all side by side, so that a row is kept whole for all or for none.

        Beside a lumpy fit none is kept. A regression then draws on every row, under the buckets'
        weights, and needs no summands.
        """
        found = yield from _each({k: fit.summands() for k, fit in self.fits.items()})
        if not all(isinstance(own, Summands) for own in found.values()):
            return None
        if not self.smooth:
            found = {k: own for k, own in found.items() if k in self.lumpy or own.sufficient}
        each = found.values()
        starts = tuple(accumulate((own.width for own in each), initial=0))
        slopes, errors = np.empty((0, starts[-1])), {}
        if self.smooth:
            none = [np.empty((size, 0)) for size in self.sizes]
            slopes = block_diag(*(found[k].slopes if k in found else n for k, n in enumerate(none)))
            errors = {k: np.zeros(self.sizes[k]) + own.error for k, own in found.items()}
        return Summands(
            of=partial(_summands, found),
            roots=partial(self._roots_from_sums, found),
            variances=np.concatenate([np.empty(0), *(own.variances for own in each)]),
            slopes=slopes,
            precision=np.result_type(np.float32, *(own.precision for own in each)).type,
            sufficient=all(own.sufficient for own in each),
            curved=self.smooth and any(own.curved for own in each),
            error=self.placed(errors, (), 0.0),
            starts=starts[:-1],
            averaged=tuple(
                at + j for at, own in zip(starts, each, strict=False) for j in own.averaged
            ),
            parameters=sum(own.total_leverage for own in each),
        )

    def _roots_from_sums(
        self, summands: Mapping[int, Summands], draws: np.ndarray, light: BucketNoise
    ) -> Program[np.ndarray]:
        programs = {k: fit.roots(draws) for k, fit in self.fits.items() if k not in summands}
        start = 0
        for k, own in summands.items():
            span, start = slice(start, start + own.width), start + own.width
            noise = BucketNoise(light.values[:, span], light.first, light.total[span])
            programs[k] = own.roots(draws, noise)
            if not self.smooth and k not in self.lumpy:  # every row is in the sums already
                programs[k] = ready(run_here(programs[k], []))
        return self.placed((yield from _each(programs, need_rows=False)), (len(draws),), np.nan)


def _summands(summands: Mapping[int, Summands], block: Block) -> tuple[np.ndarray, np.ndarray]:
    parts, values, leverages = block.parts(), [np.empty((0, len(block)))], np.zeros(len(block))
    for k, own in summands.items():
        if k not in parts:
            values.append(np.zeros((own.width, len(block))))
            continue
        found, leverage = own.of(parts[k])
        values.append(_spread(found, block, k))
        leverages += _spread(leverage, block, k)
    return np.vstack(values), leverages


def _spread(values: np.ndarray, block: Block, number: int) -> np.ndarray:
    """Values for one functional's rows, along the last axis, with zeros for the block's others."""
    if (places := block.data.places[number]) is None:
        return values
    out = np.zeros((*values.shape[:-1], len(block)))
    out[..., places >= 0] = values
    return out
