"""Normal approximations: the paper's AN and ANS."""

import os
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from bbdask.data.chunking import Span
from bbdask.data.sources import table as as_table
from bbdask.data.table import Reader, Table
from bbdask.errors import FitError, InputError
from bbdask.functionals.protocol import Functional, Influence
from bbdask.methods import diagnose, memory, options, trust
from bbdask.methods.arrangement import require_usable_size, shuffle_if_needed
from bbdask.methods.grouped import Fits, fit_groups, fitted, together
from bbdask.methods.options import NORMAL, Common
from bbdask.methods.problem import Problem, set_up
from bbdask.methods.report import estimates_of, report
from bbdask.methods.roles import Roles
from bbdask.methods.rows import positions_of
from bbdask.methods.schedule import partition
from bbdask.methods.sizing import Subsetting
from bbdask.methods.spread import sum_by
from bbdask.methods.view import Chunk
from bbdask.methods.whole import WholeTable, whole_table
from bbdask.posterior.diagnostics import Check
from bbdask.posterior.record import Sample, Step
from bbdask.posterior.result import Posterior
from bbdask.rounds import Largest, Program, Sweep, run_here
from bbdask.runtime import lazy
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads, Piece
from bbdask.runtime.process import tuned_process

# With clusters, the groups' covariance is one matrix, with at most so many rows.
MOST_JOINT = 2000


@options.explains_options
def asymptotic(
    functional: Functional,
    data: Any,
    *,
    cov: Literal["sandwich", "model"] = "sandwich",
    draws: int | None = None,
    subset_size: int | None = None,
    gamma: float | None = None,
    shuffled: bool = False,
    center: Literal["pooled", "average"] = "pooled",
    seed: int | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    by: str | None = None,
    prior: None = None,
    missing: Literal["drop", "raise"] = "drop",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    compute: bool = True,
) -> Any:
    """The normal approximation N(estimate, covariance), out of core.

    With `subset_size` or `gamma` it is the paper's ANS: each subset's covariance is scaled by
    b/n, and the sds are averaged.

    Parameters
    ----------
    functional, data
        As for `lossless`.
    cov : {"sandwich", "model"}
        Σψᵢψᵢᵀ over the rows or clusters, with no small-sample factor (HC0); or the covariance
        that the textbook model implies.
    draws : int, default 1000
        Normal draws for `.draws` and `.apply`. The summaries are exact.
    subset_size, gamma, shuffled, center
        As for `blbb`.
    prior : None
        A prior is refused: this approximation ignores priors.
    seed, cluster, weights, by, missing, checkpoint, progress, compute
        As for `lossless`.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> import bbdask as bb
    >>> post = bb.asymptotic(bb.Mean("x"), {"x": [-1.0, 1.0] * 50})
    >>> post.summary().loc["x", ["sd", "upper"]].round(3).tolist()
    [0.1, 0.196]
    """
    common, _ = Common.among(locals())
    options.choice(cov, "cov", ("sandwich", "model"))
    if prior is not None:
        raise InputError(
            "asymptotic cannot take a prior, which vanishes in its limit; use lossless"
        )
    if cov == "model" and cluster not in (None, functional.groups):
        raise InputError("cov='model' ignores clusters; with cluster=, use cov='sandwich'")
    if not functional.out_of_core:
        raise InputError(
            f"asymptotic has no covariance for {type(functional).__name__}; use lossless, or "
            "write it as Moments or MEstimator"
        )
    how = Subsetting.checked(
        "asymptotic",
        draws=draws,
        subset_size=subset_size,
        gamma=gamma,
        shuffled=shuffled,
        center=center,
    )
    job = _Normal(common, how, cov)
    if options.flag(compute, "compute"):
        return job.run(common.engine(), as_table(data))
    table = as_table(data)
    Roles.of(common, table.schema)  # an unknown column is refused now, not on computing
    return lazy.deferred(lambda: job.run(common.engine(), table))


@dataclass(frozen=True)
class _Law:
    """Covariance blocks by pair of groups, and the largest unit's square for each group."""

    blocks: dict[tuple[int, int], np.ndarray]
    largest: dict[int, Largest]


@dataclass(frozen=True)
class _Normal:
    common: Common
    how: Subsetting
    cov: str

    def run(self, engine: Engine, table: Table) -> Posterior:
        with tuned_process():
            problem, reader = set_up(engine, self.common, table)
            problem.claim_checkpoint(engine, "asymptotic", {"cov": self.cov, **vars(self.how)})
            if self.how.subset_size or self.how.gamma:
                return self._from_subsets(engine, problem, table, reader)
            with whole_table(engine, problem, table, reader, self.common.unit) as (whole, reader):
                fits, scarce = whole.fit(engine, reader)
                law = whole.sweeper(engine, reader).run(
                    self._law(problem, fits), "errors", save=True
                )
            sample = self._sample(problem, fits, law.blocks)
            checks = [*diagnose.of_any_run(problem, sample, fits), *scarce]
            if law.largest:
                top = np.full(sample.estimate.shape, np.nan)
                top[list(law.largest)] = [part.value for part in law.largest.values()]
                with np.errstate(all="ignore"):
                    share = top / np.square(np.asarray(sample.normal_sd))
                checks.append(
                    diagnose.concentration(problem, sample, share, trust.TOP_SHARE, "doubtful")
                )
            return self._report(engine, problem, sample, checks, {})

    def _law(self, problem: Problem, fits: Fits) -> Program[_Law]:
        good, model = fitted(fits), self.cov == "model"
        programs = {
            (g, 0): f.model_covariance() if model else f.influence() for g, f in good.items()
        }
        found = {group: value for (group, _), value in (yield from together(programs)).items()}
        if any(value is None for value in found.values()):
            raise InputError(
                "the estimate has no normal limit here, as with heavy ties; use lossless"
            )
        fits |= {group: error for group, error in found.items() if isinstance(error, FitError)}
        found = {group: found[group] for group in fitted(fits)}
        if model or not found:
            return _Law({(group, group): value for group, value in found.items()}, {})
        clustered = self.common.unit is not None
        if clustered and (size := sum(len(good[g].terms) for g in found)) > MOST_JOINT:
            raise InputError(
                f"with clusters, asymptotic takes up to {MOST_JOINT:,} groups × terms, "
                f"not {size:,}; use lossless"
            )
        return _Law(*(yield Sweep(partial(_sandwich, found, clustered))))

    def _sample(
        self, problem: Problem, fits: Fits, blocks: dict[tuple[int, int], np.ndarray], **given: Any
    ) -> Sample:
        terms, draws = problem.require_a_fit(fits).terms, self.how.draws or 1000
        groups, count = list(fitted(fits)), problem.view.group_count
        memory.require_room_for_draws(draws, count * len(terms))
        sd = given.pop("normal_sd", None)
        sd = _sds(blocks, count, len(terms)) if sd is None else sd
        rng = np.random.default_rng(self.common.key(NORMAL))
        normals = rng.standard_normal((draws, count, len(terms)))
        roots = np.full(normals.shape, np.nan)
        independent = all(a == b for a, b in blocks)
        zero = np.zeros((len(terms), len(terms)))
        for joined in [[group] for group in groups] if independent else [groups]:
            covariance = np.block([[blocks.get((a, b), zero) for b in joined] for a in joined])
            mixed = normals[:, joined].reshape(draws, -1) @ _correlation_root(covariance)
            roots[:, joined] = mixed.reshape(draws, len(joined), -1) * sd[joined]
        return Sample(
            terms=terms,
            by=self.common.by,
            groups=problem.view.by_values,
            estimate=given.pop("estimate", estimates_of(problem, fits, terms)),
            roots=roots,
            normal_sd=sd,
            **given,
        )

    def _from_subsets(
        self, engine: Engine, problem: Problem, table: Table, reader: Reader
    ) -> Posterior:
        with ExitStack() as stack:
            rows, _ = shuffle_if_needed(stack, engine, problem, table, reader, self.how.shuffled)
            size = self.how.asked_size(rows.ruler.units, problem.common.noun)
            assert size is not None
            require_usable_size(engine, problem, rows.ruler, size)
            checks = (
                [trust.looks_shuffled(engine, rows.reader, rows.ruler.rows)]
                if rows.declared
                else []
            )
            subsets = [rows.assign(subset) for subset in partition(rows.edges(size), 0)]
            pieces = [
                Piece((one.spans, one.units / rows.ruler.units), [rows.reader.spans(one.spans)])
                for one in subsets
            ]
            work = partial(self._one_subset, problem)
            parts, blocks = engine.fold(work, pieces, rows.reader.graph, "subsets", save=True)
            whole = WholeTable(problem, rows.reader.edges or (), self.common.unit is not None)
            fits, scarce = whole.fit(engine, rows.reader)
        shape = (problem.view.group_count, len(problem.require_a_fit(fits).terms))
        estimates, sds = (
            np.array([part[at] if part else np.full(shape, np.nan) for part in parts])
            for at in (0, 1)
        )
        failed = np.isnan(sds).any(axis=2)
        fits |= {
            g: FitError("no subset could be fitted") for g in fitted(fits) if failed[:, g].all()
        }
        problem.require_a_fit(fits, advice="; raise subset_size")
        with np.errstate(invalid="ignore"):
            average, sd = (
                np.nansum(v, axis=0) / (~np.isnan(v)).sum(axis=0) for v in (estimates, sds)
            )
        centre = {"estimate": average} if self.how.center == "average" else {}
        sample = self._sample(
            problem, fits, blocks, normal_sd=sd, subset_estimates=estimates, **centre
        )
        checks += [
            *diagnose.of_any_run(problem, sample, fits),
            *scarce,
            trust.subset_size(problem, size, shape[1]),
        ]
        if lost := int(failed[:, list(fitted(fits))].any(axis=1).sum()):
            message = f"The fit failed in {lost:,} of {len(parts):,} subsets. Raise subset_size."
            checks.append(Check("failed_subsets", "doubtful", message, value=lost))
        replay = {"subset_size": size, "shuffled": self.how.shuffled, "center": self.how.center}
        return self._report(engine, problem, sample, checks, replay)

    def _one_subset(self, problem: Problem, label: tuple[list[Span], float], loads: Loads) -> Any:
        spans, share = label
        chunks = [problem.view.chunk(loads[0](), positions_of(spans))]
        fits = run_here(fit_groups(self.common.functional, problem.view), chunks)
        law = run_here(self._law(problem, fits), chunks)
        if not fitted(fits):
            return [()], {}
        terms = problem.require_a_fit(fits).terms
        blocks = {pair: block * share for pair, block in law.blocks.items()}
        sd = _sds(blocks, problem.view.group_count, len(terms))
        return [(estimates_of(problem, fits, terms), sd)], blocks

    def _report(
        self, engine: Engine, problem: Problem, sample: Sample, checks: list[Check], own: Any
    ) -> Posterior:
        draws = len(sample.roots)
        step = Step(elapsed=engine.elapsed, coverage=1.0, draws=draws, estimate=sample.estimate)
        replay = {"cov": self.cov, "draws": draws, **own}
        return report(problem, sample, checks, "asymptotic", replay, [step])


def _sandwich(influences: dict[int, Influence], clustered: bool, chunk: Chunk) -> Any:
    """A chunk's Σψψᵀ. A cluster that is in several groups makes them covary."""
    blocks = {group: block for group, block in chunk.blocks.items() if group in influences}
    values = {group: influences[group](b) * b.weights.mean for group, b in blocks.items()}
    units = {}
    if clustered:
        for group, block in blocks.items():
            codes, distinct = pd.factorize(block.weights.units, sort=True)  # type: ignore[attr-defined]
            values[group], units[group] = sum_by(codes, len(distinct), values[group]), distinct
    products = {(group, group): value @ value.T for group, value in values.items()}
    for a, b in ((a, b) for a in units for b in units if a < b):
        _, in_a, in_b = np.intersect1d(units[a], units[b], assume_unique=True, return_indices=True)
        if len(in_a):
            products[a, b] = values[a][:, in_a] @ values[b][:, in_b].T
            products[b, a] = products[a, b].T
    return products, {g: Largest(np.square(value).max(axis=1)) for g, value in values.items()}


def _sds(blocks: dict[tuple[int, int], np.ndarray], groups: int, terms: int) -> np.ndarray:
    unknown = np.full((terms, terms), np.nan)
    return np.sqrt([np.diag(blocks.get((group, group), unknown)) for group in range(groups)])


def _correlation_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root of the correlation matrix, which may be singular."""
    sd = np.sqrt(np.diag(covariance))
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
