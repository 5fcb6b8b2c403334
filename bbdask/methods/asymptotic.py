"""Normal approximations: the paper's AN and ANS."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from bbdask.data.chunking import Span
from bbdask.data.sources import table as as_table
from bbdask.data.table import Reader, Table
from bbdask.errors import FitError, InputError
from bbdask.functionals.protocol import Functional
from bbdask.methods import bias, diagnose, memory, options, trust
from bbdask.methods.arrangement import require_usable_size, shuffle_if_needed
from bbdask.methods.covariance import (
    Covariance,
    NoNormalLimitError,
    covariance_of,
    with_local_densities,
)
from bbdask.methods.grouped import Fits, fit_groups, fitted, stacked
from bbdask.methods.options import NORMAL, Common
from bbdask.methods.problem import Problem, set_up
from bbdask.methods.report import estimates_of, report
from bbdask.methods.roles import Roles
from bbdask.methods.rows import Sweeper, positions_of
from bbdask.methods.scarcity import is_dummy
from bbdask.methods.schedule import partition
from bbdask.methods.sizing import Subsetting
from bbdask.methods.whole import WholeTable, whole_table
from bbdask.posterior.diagnostics import Check
from bbdask.posterior.record import Sample, Step
from bbdask.posterior.result import Posterior
from bbdask.rounds import Program, run_here
from bbdask.runtime import lazy
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads, Piece
from bbdask.runtime.process import tuned_process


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
    if cov == "model" and cluster not in (None, functional.subjects):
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
                covariance = self._covariance(whole.sweeper(engine, reader), fits)
            sample = self._sample(problem, fits, covariance)
            checks = list(self._checks(problem, sample, fits, scarce, covariance))
            return self._report(engine, problem, sample, checks, {})

    def _first_covariance(self, fits: Fits) -> Program[Covariance]:
        return covariance_of(fits, model=self.cov == "model", clustered=bool(self.common.unit))

    def _covariance(self, rows: Sweeper, fits: Fits) -> Covariance:
        covariance = rows.run(self._first_covariance(fits), "errors", save=True)
        if self.common.functional.smooth:
            return covariance
        local = with_local_densities(covariance, fits, model=self.cov == "model")
        return rows.run(local, "densities", save=True)

    def _checks(
        self,
        problem: Problem,
        sample: Sample,
        fits: Fits,
        scarce: list[Check],
        covariance: Covariance,
    ) -> Iterator[Check]:
        """Whether the normal approximation of the whole table can be trusted."""
        yield from diagnose.of_any_run(problem, sample, fits)
        yield from scarce
        if covariance.top_shares:
            share = stacked(covariance.top_shares, len(sample.estimate), (len(sample.terms),))
            share[:, is_dummy(sample.terms, scarce)] = np.nan
            yield diagnose.concentration(problem, sample, share, trust.TOP_SHARE, "doubtful")
        if covariance.spacings:
            yield diagnose.spacing(problem, sample, covariance.spacings)
        if self.cov == "model" and self.common.weights is not None:
            message = (
                f"cov='model' takes the weights in {self.common.weights!r} as precisions that "
                "average 1. Its sds are wrong if they are sampling weights, exposures or counts. "
                "Use cov='sandwich'."
            )
            yield Check("model_covariance", "doubtful", message)

    def _sample(self, problem: Problem, fits: Fits, law: Covariance, **given: Any) -> Sample:
        terms, draws = problem.require_a_fit(fits).terms, self.how.draws or 1000
        groups, count = list(fitted(fits)), problem.view.group_count
        memory.require_room_for_draws(draws, count * len(terms))
        sd = given.pop("normal_sd", None)
        sd, blocks = law.sds(count, len(terms)) if sd is None else sd, law.blocks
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
            parts, blocks = engine.fold(work, pieces, rows.reader.graph, "subsets", request=subsets)
            whole = WholeTable(problem, rows.reader.edges or (), self.common.unit is not None)
            fits, scarce = whole.fit(engine, rows.reader)
            try:
                reference = self._covariance(whole.sweeper(engine, rows.reader), dict(fits))
            except NoNormalLimitError:
                reference = Covariance({})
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
            problem, fits, Covariance(blocks), normal_sd=sd, subset_estimates=estimates, **centre
        )
        checks += [
            *self._checks(problem, sample, fits, scarce, reference),
            trust.subset_size(problem, size, shape[1]),
            *trust.of_normal_subsets(problem, sample, reference.sds(*shape)),
        ]
        if centre and size < rows.ruler.units:
            checks.append(
                bias.from_pooled(problem, sample, estimates_of(problem, fits, sample.terms))
            )
        if lost := int(failed[:, list(fitted(fits))].any(axis=1).sum()):
            message = f"The fit failed in {lost:,} of {len(parts):,} subsets. Raise subset_size."
            checks.append(Check("failed_subsets", "doubtful", message, value=lost))
        replay = {"subset_size": size, "shuffled": self.how.shuffled, "center": self.how.center}
        return self._report(engine, problem, sample, checks, replay)

    def _one_subset(self, problem: Problem, label: tuple[list[Span], float], loads: Loads) -> Any:
        spans, share = label
        chunks = [problem.view.chunk(loads[0](), positions_of(spans))]
        fits = run_here(fit_groups(self.common.functional, problem.view), chunks)
        law = run_here(self._first_covariance(fits), chunks)
        if not fitted(fits):
            return [()], {}
        terms = problem.require_a_fit(fits).terms
        blocks = {pair: block * share for pair, block in law.blocks.items()}
        sd = Covariance(blocks).sds(problem.view.group_count, len(terms))
        return [(estimates_of(problem, fits, terms), sd)], blocks

    def _report(
        self, engine: Engine, problem: Problem, sample: Sample, checks: list[Check], own: Any
    ) -> Posterior:
        draws = len(sample.roots)
        step = Step(elapsed=engine.elapsed, coverage=1.0, draws=draws, estimate=sample.estimate)
        replay = {"cov": self.cov, "draws": draws, **own}
        return report(
            problem,
            sample,
            [*checks, *diagnose.of_checkpoint(engine.checkpoint)],
            "asymptotic",
            replay,
            [step],
        )


def _correlation_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root of the correlation matrix, which may be singular."""
    sd = np.sqrt(np.diag(covariance))
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
