"""Normal approximations: the paper's AN and ANS."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Unpack, overload

import numpy as np
from dask.delayed import Delayed

from bbdask.data.chunking import positions_of
from bbdask.data.table import Table
from bbdask.errors import FitError, InputError, option
from bbdask.functionals.joint import Model
from bbdask.methods.base.method import DRAWS
from bbdask.methods.base.public import public
from bbdask.methods.base.sized_method import SizedMethod
from bbdask.methods.diagnostics import bias, general
from bbdask.methods.diagnostics import subsets as subset_checks
from bbdask.methods.diagnostics.scarcity import is_dummy, scarcity
from bbdask.methods.passes.chunks import encode
from bbdask.methods.passes.covariance import (
    NoNormalLimitError,
    NormalCovariance,
    covariance_of,
    with_local_densities,
)
from bbdask.methods.passes.fits import (
    Fits,
    estimates_of,
    fit_groups,
    fitted,
    require_a_fit,
    sample_of,
    stacked,
)
from bbdask.methods.passes.sweeper import Sweeper
from bbdask.methods.passes.whole import WholeTable, fit_whole, whole_table
from bbdask.methods.setup import memory
from bbdask.methods.setup.options import RunOptions, SizeOptions
from bbdask.methods.setup.problem import Problem
from bbdask.methods.setup.specification import NORMAL
from bbdask.methods.subsets.fitter import SubsetRows
from bbdask.methods.subsets.schedule import partition
from bbdask.methods.subsets.shuffled import require_usable_size, shuffled_rows
from bbdask.posterior.diagnostics import Check
from bbdask.posterior.record import Sample
from bbdask.posterior.result import Posterior
from bbdask.rounds import run_here
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Loads, Piece


class AsymptoticOptions(RunOptions, SizeOptions, total=False):
    cov: Literal["sandwich", "model"]
    center: Literal["pooled", "average"]


@dataclass(frozen=True, kw_only=True)
class Asymptotic(SizedMethod):
    name = "asymptotic"

    cov: str = "sandwich"

    def __post_init__(self) -> None:
        super().__post_init__()
        functional = self.spec.functional
        if self.spec.prior is not None:
            raise InputError(
                "asymptotic cannot take a prior, which vanishes in its limit; use lossless or "
                "bucketed"
            )
        if self.cov == "model" and self.spec.cluster not in (None, functional.subjects):
            raise InputError(
                f"{option('cov', 'model')} ignores clusters; with {option('cluster=')}, use "
                f"{option('cov', 'sandwich')}"
            )
        if (self.subset_size or self.gamma) and (reason := self.refusal_in_subsets(self.spec)):
            raise InputError(reason)
        if self.spec.members and (self.cov == "model" or not functional.smooth):
            raise InputError(
                f"asymptotic joins only smooth functionals, with {option('cov', 'sandwich')}; use "
                "lossless or bucketed"
            )
        if self.spec.count_columns and not functional.smooth:
            raise InputError(
                f"rows with {option('counts=')} are ties, among which a quantile has no normal "
                "limit; use lossless"
            )
        if not functional.out_of_core:
            raise InputError(
                f"asymptotic has no covariance for {type(functional).__name__}; use lossless, or "
                "write it as Moments or MEstimator"
            )

    def run(self, engine: Engine, table: Table) -> Posterior:
        if self.subset_size or self.gamma:
            return self._from_subsets(engine, table)
        problem, reader, first_total = self.set_up_ahead(engine, table)
        with whole_table(engine, problem, table, reader, self.spec.unit) as rows:
            fits, cells = fit_whole(rows, first_total)
            covariance = self._covariance(rows, fits)
        sample = self._sample(problem, fits, covariance)
        checks = self._checks(problem, sample, scarcity(problem, cells), covariance)
        replay = {"cov": self.cov, "draws": len(sample.roots)}
        return self.report(engine, problem, fits, sample, checks, replay=replay)

    def _covariance(self, rows: Sweeper[WholeTable], fits: Fits) -> NormalCovariance:
        model, clustered = self.cov == "model", rows.context.problem.clustered
        covariance = rows.run(covariance_of(fits, model, clustered), "errors", save=True)
        if self.spec.functional.smooth:
            return covariance
        return rows.run(with_local_densities(covariance, fits, model), "densities", save=True)

    def _sample(
        self, problem: Problem, fits: Fits, covariance: NormalCovariance, **given: Any
    ) -> Sample:
        """Normal draws with the covariance's correlations, and its sds unless others are given."""
        shape = problem.groups.count, len(require_a_fit(problem, fits).terms)
        draws, given = self.draws or DRAWS, {"normal_sd": covariance.sds(*shape)} | given
        memory.require_room_for_draws(draws, shape[0] * shape[1])
        normals = np.random.default_rng(self.spec.key(NORMAL)).standard_normal((draws, *shape))
        roots = covariance.correlate(normals, list(fitted(fits))) * given["normal_sd"]
        return sample_of(problem, fits, roots, **given)

    def _checks(
        self, problem: Problem, sample: Sample, scarce: list[Check], covariance: NormalCovariance
    ) -> Iterator[Check]:
        """Whether the normal approximation of the whole table can be trusted."""
        yield from scarce
        if covariance.top_shares:
            share = stacked(covariance.top_shares, len(sample.estimate), (len(sample.terms),))
            share[:, is_dummy(sample.terms, scarce)] = np.nan
            yield general.concentration(problem, sample, share, general.TOP_SHARE, "doubtful")
        if covariance.spacings:
            yield general.spacing(problem, sample, covariance.spacings)
        if self.cov == "model" and self.spec.weights is not None:
            message = (
                f"{option('cov', 'model')} takes the weights in {self.spec.weights!r} as "
                "precisions that average 1. Its sds are wrong if they are sampling weights, "
                f"exposures or counts. Use {option('cov', 'sandwich')}."
            )
            yield Check("model_covariance", "doubtful", message)

    def _from_subsets(self, engine: Engine, table: Table) -> Posterior:
        """ANS: the subsets' sds averaged, and held against the whole table's."""
        problem, reader = self.set_up(engine, table)
        if self.spec.absorbs:
            self.require_panels(engine, problem, reader, self.asked_size(problem.census.units) or 0)
        with shuffled_rows(engine, problem, table, reader, self.shuffled) as rows:
            size = self.asked_size(rows.index.units)
            assert size is not None
            require_usable_size(engine, problem, rows.index, size)
            checks = subset_checks.of_declared_order(engine, rows)
            subsets = [rows.locate(subset) for subset in partition(rows.edges(size), 0)]
            pieces = [Piece(subset, [rows.reader.spans(subset.spans)]) for subset in subsets]
            work = partial(self._one_subset, problem, rows.index.units)
            parts, blocks = engine.fold(work, pieces, rows.reader.graph, "subsets", request=subsets)
            opener = WholeTable(problem, rows.reader.edges or (), problem.clustered)
            whole = opener.sweeper(engine, rows.reader)
            fits, cells = fit_whole(whole)
            try:
                reference = self._covariance(whole, dict(fits))
            except NoNormalLimitError:
                reference = NormalCovariance({})
        shape = (problem.groups.count, len(require_a_fit(problem, fits).terms))
        estimates, sds = np.stack([part or np.full((2, *shape), np.nan) for part in parts], 1)
        failed = np.isnan(sds).any(axis=2)
        fits |= {
            g: FitError("no subset could be fitted") for g in fitted(fits) if failed[:, g].all()
        }
        require_a_fit(problem, fits, advice=f"; raise {option('subset_size')}")
        with np.errstate(invalid="ignore"):
            average, sd = (np.nansum(v, 0) / (~np.isnan(v)).sum(0) for v in (estimates, sds))
        given = {"normal_sd": sd, "subset_estimates": estimates}
        given |= {"estimate": average} if self.center == "average" else {}
        sample = self._sample(problem, fits, NormalCovariance(blocks), **given)
        checks += [
            *self._checks(problem, sample, scarcity(problem, cells), reference),
            subset_checks.subset_size(problem, size, shape[1]),
            subset_checks.against_whole_table(problem, sample, reference.sds(*shape)),
        ]
        if self.center == "average" and size < rows.index.units:
            exact = estimates_of(problem, fits, sample.terms)
            checks.append(bias.from_pooled(problem, sample, exact))
        if lost := int(failed[:, list(fitted(fits))].any(axis=1).sum()):
            cure = f"Raise {option('subset_size')}."
            message = f"The fit failed in {lost:,} of {len(parts):,} subsets. {cure}"
            checks.append(Check("failed_subsets", "doubtful", message, value=lost))
        replay = {"cov": self.cov, "draws": len(sample.roots), "subset_size": size}
        replay |= {"shuffled": self.shuffled, "center": self.center}
        return self.report(engine, problem, fits, sample, checks, replay=replay)

    def _one_subset(self, problem: Problem, units: int, subset: SubsetRows, loads: Loads) -> Any:
        """[(estimates, sds)], or [()] if it fails; and the covariance, scaled to all `units`."""
        chunks = [encode(problem, loads[0](), positions_of(subset.spans))]
        fits = run_here(fit_groups(problem), chunks)
        own = run_here(covariance_of(fits, self.cov == "model", problem.clustered), chunks)
        if not fitted(fits):
            return [()], {}
        terms = require_a_fit(problem, fits).terms
        blocks = {pair: block * (subset.units / units) for pair, block in own.blocks.items()}
        sd = NormalCovariance(blocks).sds(problem.groups.count, len(terms))
        return [(estimates_of(problem, fits, terms), sd)], blocks


@overload
def asymptotic(
    functional: Model,
    data: Any,
    *,
    compute: Literal[True] = True,
    **options: Unpack[AsymptoticOptions],
) -> Posterior: ...
@overload
def asymptotic(
    functional: Model,
    data: Any,
    *,
    compute: Literal[False],
    **options: Unpack[AsymptoticOptions],
) -> Delayed: ...
@overload
def asymptotic(
    functional: Model, data: Any, *, compute: bool, **options: Unpack[AsymptoticOptions]
) -> Posterior | Delayed: ...
@public(Asymptotic)
def asymptotic(
    functional: Model, data: Any, *, compute: bool = True, **options: Unpack[AsymptoticOptions]
) -> Posterior | Delayed:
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
    seed, cluster, weights, counts, by, where, missing, checkpoint, progress, compute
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
    return Asymptotic.of(functional, options).call(data, compute)
