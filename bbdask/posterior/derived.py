"""`Posterior.apply`: a sample put through a user's function."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import compress, product
from typing import Any

import numpy as np
import xarray as xr

from bbdask.errors import InputError, InputTypeError, Message, listing, option
from bbdask.posterior.batches import Batches, divide
from bbdask.posterior.diagnostics import Check
from bbdask.posterior.labels import as_data_array, column_names, group_dims, group_rows
from bbdask.posterior.record import By, Run, Sample, Step, by_columns
from bbdask.posterior.summaries import batches_of, widened_roots

# The draws from which an earlier step's centre error is carried through the function.
STEP_DRAWS = 500
# The checks that judge each term's posterior. The others judge the rows, the fit or the run.
OF_TERMS = (
    "agreement",
    "concentration",
    "normality",
    "pooled_sd",
    "sd_error",
    "spacing",
    "tolerance",
)
BEFORE = "Before apply: "


@dataclass(frozen=True, eq=False)
class Derived:
    terms: tuple[str, ...]
    by: By
    groups: tuple[Any, ...]  # empty if the result is not by group
    values: np.ndarray  # (draws, groups, terms)


@dataclass(frozen=True)
class DrawFunction:
    """f on plain (draws, groups, terms) arrays; NaN where it fails, or uses a failed input."""

    f: Callable[[Any], Any]
    source: Sample
    first: Derived

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if len(values) == 1:  # so that f may squeeze
            return self(values.repeat(2, axis=0))[:1]
        results = self._evaluate(values)
        results[~np.isfinite(results)] = np.nan
        failed = np.isnan(values)
        if failed.any():
            # NaN > 0 is False and xarray's sums skip NaN, so a failed input can pass for a result.
            # A result that did not use it stays the same whatever stands in its place.
            far = 1e30 * (1 + np.arange(values[0].size)).reshape(values[0].shape)
            for filler in (far, -far, np.nan_to_num(self.source.estimate)):
                results[self._evaluate(np.where(failed, filler, values)) != results] = np.nan
            results[failed.all(axis=(1, 2))] = np.nan
        return results

    def _evaluate(self, values: np.ndarray) -> np.ndarray:
        output = _call(self.f, self.source, values)
        if (output.terms, output.groups) != (self.first.terms, self.first.groups):
            raise InputError(
                "the function given to apply returned other terms or groups on a second call; "
                "choose them by name, with .sel, and keep one row per draw"
            )
        return output.values


def _call(f: Callable[[Any], Any], sample: Sample, values: np.ndarray) -> Derived:
    given = as_data_array(sample, values.copy())
    with np.errstate(all="ignore"):
        try:
            result = f(given)
        except KeyError as error:
            labels = [f"{dim}= takes {listing(given[dim].values)}" for dim in given.dims[1:]]
            raise InputError(
                f"the function given to apply asked for a label that the draws lack ({error}); "
                f"in .sel(), {' and '.join(labels)}"
            ) from error
        return _read_output(result, given, sample)


def derive(f: Callable[[Any], Any], sample: Sample, run: Run) -> tuple[Sample, Run, list[Check]]:
    """The sample and run of f(draws), and the doubts about them."""
    if not callable(f):
        raise InputTypeError(f"apply takes a function of the draws, not {type(f).__name__}")
    draws = sample.estimate + sample.roots
    first = _call(f, sample, draws)
    function = DrawFunction(f, sample, first)
    values = function(draws)
    estimate = _center(function, draws, values)
    name = getattr(f, "__name__", "f")
    name = name if name.isidentifier() else "f"
    return carry(
        function, sample, run, (first.terms, first.by, first.groups), values, estimate, name
    )


def carry(
    function: Callable[[np.ndarray], np.ndarray],
    sample: Sample,
    run: Run,
    labels: tuple[tuple[str, ...], By, tuple[Any, ...]],
    values: np.ndarray,
    estimate: np.ndarray,
    name: str,
) -> tuple[Sample, Run, list[Check]]:
    """`derive` for a function of plain arrays, given its `values` at the draws and its centre."""
    (terms, by, groups), subsets = labels, sample.subset_estimates
    derived = Sample(
        terms=terms,
        by=by,
        groups=groups,
        estimate=estimate,
        roots=values - estimate,
        subset_sizes=sample.subset_sizes,
        subset_estimates=None if subsets is None else function(subsets),
    )
    if sample.center_ratio is not None or sample.widened is not None:
        widened = function(sample.estimate + widened_roots(sample)) - estimate
        # Errors of the centre can cancel in f, but they never make it more certain.
        sd = Batches.of(widened, sample.subset_sizes).sd()[0]
        narrower = (sd < batches_of(derived).sd()[0]).reshape(estimate.shape)
        derived = replace(derived, widened=np.where(narrower, derived.roots, widened))
    steps = tuple(_step(function, sample, step) for step in run.steps)
    run = replace(run, steps=steps, applied=(*run.applied, name))
    return derived, run, _checks(derived, values)


def inherited(checks: Iterable[Check], source: Sample, derived: Sample) -> list[Check]:
    """The source's checks, as far as they are true of the derived sample. Doubts all stay."""
    if _is_rescaled(source, derived):
        return list(checks)
    return list(map(_of_the_source, checks))


def _of_the_source(check: Check) -> Check:
    if check.name not in OF_TERMS or check.status == "skipped":
        return check
    if check.status == "ok":
        return Check(check.name, "skipped", "It passed before apply, and was not made again.")
    return replace(check, message=BEFORE + Message(check.message).marked.removeprefix(BEFORE))


@np.errstate(all="ignore")
def _is_rescaled(source: Sample, derived: Sample) -> bool:
    """Whether each term has only changed its origin and its unit, which no check depends on."""
    if (source.terms, source.groups) != (derived.terms, derived.groups):
        return False
    before, after = source.roots, derived.roots
    slope = np.nansum(before * after, axis=0) / np.nansum(before**2, axis=0)
    close = np.abs(after - slope * before) < 1e-6 * _range(after)
    return bool((close | (np.isnan(before) & np.isnan(after))).all())


def _center(function: DrawFunction, draws: np.ndarray, values: np.ndarray) -> np.ndarray:
    """f at the centre, once f is seen to treat the draws alike and each on its own."""
    estimate = function.source.estimate
    # Putting the centre in every draw's place shows if f treats them alike.
    repeated = function(np.broadcast_to(estimate, (len(values), *estimate.shape)))
    size = np.fmax.reduce(np.abs(values))
    rounding = 1e-6 * _range(values) + 1e-12 * size
    if (_range(repeated) > rounding).any():
        raise InputError(
            "the function given to apply gave different results for equal draws, so it has no "
            "value at the centre; it cannot use random numbers or another posterior's draws. "
            f"Compare groups with {option('by=')}, or work on .draws directly"
        )
    if (np.abs(function(draws[:2]) - values[:2]) > rounding).any():
        raise InputError(
            "the function given to apply mixes draws, as .mean() or .std() over them does, and "
            "that leaves out uncertainty; it must treat each draw on its own"
        )
    # At a pole f is so large that the draws would be lost in its rounding error.
    return np.where((size > 0) & (np.abs(repeated[0]) > 1e10 * size), np.nan, repeated[0])


def _range(values: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(values) - np.fmin.reduce(values)


def _step(function: Callable[[np.ndarray], np.ndarray], source: Sample, step: Step) -> Step:
    if step.estimate is None:
        return replace(step, center_ratio=None)
    roots = source.roots[: min(step.draws, STEP_DRAWS)]
    if step.center_ratio is None or len(roots) < 2:
        return replace(step, estimate=function(step.estimate[None])[0], center_ratio=None)
    then = replace(
        source,
        roots=roots,
        center_ratio=step.center_ratio,
        subset_sizes=None,
        widened=None,
    )
    stacked = np.concatenate([np.zeros_like(roots[:1]), roots, widened_roots(then)])
    values = function(step.estimate + stacked)
    plain, wide = (Batches.of(part).sd()[0] for part in np.split(values[1:], 2))
    ratio = np.sqrt(np.maximum(divide(wide, plain, 1) ** 2 - 1, 0))
    return replace(step, estimate=values[0], center_ratio=ratio.reshape(values[0].shape))


def _checks(derived: Sample, values: np.ndarray) -> list[Check]:
    def names(chosen: np.ndarray) -> str:
        return listing(column_names(derived, chosen))

    lost = np.isnan(values).sum(0)
    singular = np.isnan(derived.estimate) & (lost < len(values))
    lost_wide = lost if derived.widened is None else np.isnan(derived.widened).sum(0)
    more = (lost_wide > lost) & ~singular
    sentences, checks = [], []
    if lost.any():
        sentences.append(
            f"up to {lost.max():,} of {len(values):,} draws of {names(lost > 0)} are not finite "
            "or rest on a failed draw, and are left out of the summaries"
        )
    if more.any():
        sentences.append(
            f"with the centre's error, up to {lost_wide[more].max():,} of {len(values):,} draws "
            f"of {names(more)} are not finite, and are left out of the intervals"
        )
    if singular.any():
        sentences.append(f"{names(singular)} has no finite value at the centre, so no summary")
    if sentences:
        affected = ((lost > 0) | more | singular).any(0)
        terms = tuple(term for term, hit in zip(derived.terms, affected, strict=True) if hit)
        share = float(np.maximum(lost, lost_wide).max() / len(values))
        message = f"in apply, {'; '.join(sentences)}; check where the function is defined"
        checks.append(Check("apply", "doubtful", message, terms, share))
    if derived.widened is not None:
        either = (values == 0) | (values == 1) | np.isnan(values)
        yes_no = either.all(0) & (_range(derived.widened) > 0)
        if yes_no.any():
            message = (
                f"the mean of {names(yes_no)} is a probability that takes the centre as exact; "
                "for one that includes the centre's error, average the draws of .to_xarray()"
            )
            checks.append(Check("probability", "doubtful", message))
    return checks


def _read_output(result: Any, given: xr.DataArray, sample: Sample) -> Derived:
    """Flatten `result`, which f returned for the draws `given`."""
    parts = result if isinstance(result, Mapping) else {None: result}
    arrays = {key: _labelled(part, given) for key, part in parts.items()}
    if not arrays or any(array.size == 0 for array in arrays.values()):
        raise InputError("the function given to apply returned no values")
    # Parts that are not all by the same groups carry their group in the term's name.
    dims = [dim for dim in group_dims(sample) if _is_shared(dim, arrays.values())]
    by, groups, occurring = _groups_along(dims, next(iter(arrays.values())), sample)
    terms, columns = [], []
    for key, array in arrays.items():
        array = array.transpose("draw", *dims, ...)
        terms += _names(key, array, array.dims[1 + len(dims) :])
        columns.append(array.to_numpy().reshape(len(given), len(occurring), -1)[:, occurring])
    for labels in (terms, groups):
        if repeated := [label for label, count in Counter(labels).items() if count > 1]:
            raise InputError(
                f"the function given to apply returned {listing(repeated)} more than once; "
                "return a dict with a name for each result"
            )
    return Derived(tuple(terms), by, groups, np.concatenate(columns, axis=2, dtype=float))


def _is_shared(dim: str, arrays: Iterable[xr.DataArray]) -> bool:
    labels = {tuple(array.get_index(dim)) if dim in array.dims else None for array in arrays}
    return len(labels) == 1 and None not in labels


def _groups_along(
    dims: list[str], array: xr.DataArray, sample: Sample
) -> tuple[By, tuple[Any, ...], np.ndarray]:
    """A result's `by` and groups, and a mask of those among all combinations of its labels."""
    axes = [group_dims(sample).index(dim) for dim in dims]
    names = tuple(by_columns(sample.by)[axis] for axis in axes)
    rows = list(product(*map(array.get_index, dims)))
    if len(dims) < 2:
        by, groups = (names[0], tuple(row[0] for row in rows)) if dims else (None, ())
        return by, groups, np.ones(len(rows), bool)
    known = {tuple(row[axis] for axis in axes) for row in group_rows(sample)}
    occurring = np.array([row in known for row in rows])
    occurring |= not occurring.any()  # as when the function has changed the labels
    return names, tuple(compress(rows, occurring)), occurring


def _labelled(part: Any, given: xr.DataArray) -> xr.DataArray:
    if isinstance(part, list | tuple) and any(isinstance(item, xr.DataArray) for item in part):
        raise InputTypeError(
            f"the function given to apply returned a {type(part).__name__} of arrays; "
            "return a dict, whose keys name the results"
        )
    values = np.asarray(part)
    if values.dtype.kind not in "biuf":
        raise InputTypeError(
            f"the function given to apply returned {type(part).__name__} (dtype {values.dtype}); "
            "it must return real numbers: a DataArray, an array, or a dict of them"
        )
    if not isinstance(part, xr.DataArray):
        if values.shape == given.shape:
            part = given.copy(data=values)
        else:
            dims = [f"axis {axis}" if axis else "draw" for axis in range(values.ndim)]
            part = xr.DataArray(values, dims=dims)
    if part.sizes.get("draw") != len(given):
        raise InputError(
            f"the function given to apply must return one result per draw, but for {len(given):,} "
            f"draws it returned shape {part.shape}; keep the 'draw' dim, as in d.sum('term'), "
            "and use .summary() to average over draws"
        )
    return part


def _names(key: Any, array: xr.DataArray, dims: tuple[Any, ...]) -> list[str]:
    name = array.name if key is None else key
    if not dims:
        leftover = array.coords.get("term")
        if name is None and leftover is not None and leftover.ndim == 0:
            name = leftover.item()
        return ["value" if name is None else str(name)]
    labels = [", ".join(map(str, each)) for each in product(*map(array.get_index, dims))]
    if name is None and dims == ("term",):
        return labels
    return [f"{'value' if name is None else name}[{label}]" for label in labels]
