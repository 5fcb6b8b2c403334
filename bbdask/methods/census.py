"""The first look at a table: how many rows, which are incomplete, which levels, how many units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bbdask.data.columns import Column, row_count, take
from bbdask.data.identity import hash_ids
from bbdask.data.table import Table
from bbdask.errors import InputError, listing
from bbdask.methods.fingerprint import digest_rows
from bbdask.methods.roles import Roles, complete_rows, gaps
from bbdask.rounds import add
from bbdask.runtime.jobs import Loads

MAX_LEVELS = 10_000
MAX_GROUPS = 1_000
SAMPLED_IDS = 2**14


@dataclass(frozen=True)
class Levels:
    """Each value's count, or None once there are too many values to keep."""

    counts: dict[Any, int] | None

    @classmethod
    def of(cls, column: Column) -> "Levels":
        if isinstance(column, pd.Categorical):
            codes, values = column.codes, column.categories
        else:
            codes, values = pd.factorize(column)
        counts = np.bincount(codes, minlength=len(values))
        used = np.flatnonzero(counts)
        if len(used) > MAX_LEVELS:
            return cls(None)
        return cls(dict(zip(pd.Index(values[used]).tolist(), counts[used].tolist(), strict=True)))

    def __add__(self, other: "Levels") -> "Levels":
        if self.counts is None or other.counts is None:
            return Levels(None)
        counts = add(self.counts, other.counts)
        return Levels(counts if len(counts) <= MAX_LEVELS else None)


@dataclass(frozen=True)
class IdSample:
    """The smallest hashes of a column's ids, each with the unit that it lies in.

    They give the number of ids, exactly while it is small, and show an id that spans units.
    """

    ids: np.ndarray
    units: np.ndarray
    nested: bool = True

    @classmethod
    def of(cls, ids: np.ndarray, units: np.ndarray, nested: bool = True) -> "IdSample":
        codes, distinct = pd.factorize(ids)
        homes = np.empty_like(distinct)
        homes[codes] = units
        smallest = np.argsort(distinct)[:SAMPLED_IDS]
        nested = nested and bool((homes[codes] == units).all())
        return cls(distinct[smallest], homes[smallest], nested)

    def __add__(self, other: "IdSample") -> "IdSample":
        ids, units = np.append(self.ids, other.ids), np.append(self.units, other.units)
        return IdSample.of(ids, units, self.nested and other.nested)

    @property
    def count(self) -> int:
        if len(self.ids) < SAMPLED_IDS:
            return len(self.ids)
        return round((SAMPLED_IDS - 1) * 2.0**64 / float(self.ids[-1]))


@dataclass(frozen=True, kw_only=True)
class Census:
    """`rows` counts the complete rows, and `lengths` all the rows of each piece."""

    rows: int
    dropped: int
    lengths: Sequence[int]
    missing: Mapping[str, int] = field(default_factory=dict)
    levels: Mapping[str, Mapping[Any, int]] = field(default_factory=dict)
    #: The number of clusters (an estimate past 16,384), or else of rows.
    units: int
    mean_weight: float = 1.0
    digest: str | None = None


def count_piece(roles: Roles, with_digest: bool, label: Any, loads: Loads) -> dict[str, Any]:
    raw = loads[0]()
    masks = gaps(raw)
    columns = take(raw, complete_rows(masks)) if masks else raw
    counted = [name for name in roles.model if roles.offered[name].kind in ("text", "boolean")]
    counted += [n for n in (roles.unit, roles.subjects) if n and isinstance(raw[n], pd.Categorical)]
    total: dict[str, Any] = {
        "lengths": [row_count(raw)],
        "rows": row_count(columns),
        "missing": {name: int(mask.sum()) for name, mask in masks.items()},
        "levels": {name: Levels.of(columns[name]) for name in {*counted, roles.by} if name},
        "digest": [digest_rows(raw)] if with_digest else None,
    }
    if (weights := roles.sampling_weights(columns)) is not None:
        total["weight"] = float(weights.sum())
    if roles.unit is not None:
        units = hash_ids(columns[roles.unit])
        total["units"] = IdSample.of(units, units)
        if roles.subjects not in (None, roles.unit):
            total["groups"] = IdSample.of(hash_ids(columns[str(roles.subjects)]), units)
    return total


def from_counts(roles: Roles, total: dict[str, Any]) -> Census:
    if "groups" in total and not total["groups"].nested:
        raise InputError(
            f"some groups of {roles.subjects!r} span several values of cluster={roles.unit!r}; "
            "a group must lie within one cluster"
        )
    rows = total["rows"]
    return Census(
        rows=rows,
        dropped=sum(total["lengths"]) - rows,
        lengths=total["lengths"],
        missing=total["missing"],
        levels={name: of.counts for name, of in total["levels"].items() if of.counts is not None},
        units=total["units"].count if "units" in total else rows,
        mean_weight=total["weight"] / rows if "weight" in total and rows else 1.0,
        digest=total["digest"] and "".join(total["digest"]),
    )


def from_metadata(roles: Roles, table: Table, lengths: Sequence[int]) -> Census | None:
    """A store's own counts, where they are enough."""
    if roles.unit not in (None, table.cluster) or roles.subjects not in (None, roles.unit):
        return None
    profile = table.profile(roles.columns)
    if profile is None or (roles.by is not None and roles.by not in profile.levels):
        return None
    units = profile.rows
    if roles.unit is not None and table.grains is not None:
        if roles.unit in profile.levels:
            units = len(profile.levels[roles.unit])
        else:
            units = int(table.grains[1][-1]) - profile.missing.get(roles.unit, 0)
    return Census(
        rows=profile.rows,
        dropped=profile.dropped,
        lengths=lengths,
        missing={name: count for name, count in profile.missing.items() if count},
        levels=profile.levels,
        units=units,
        digest=table.identity,
    )


def require_usable(census: Census, roles: Roles, missing: str) -> None:
    counts = ", ".join(f"{count:,} in {name!r}" for name, count in census.missing.items())
    if census.dropped and missing == "raise":
        raise InputError(f"values are missing ({counts}); missing='drop' leaves those rows out")
    if not census.rows:
        cause = f" without a missing value ({counts})" if census.dropped else ""
        raise InputError(f"the data has no rows{cause}")
    if census.rows == 1:
        raise InputError("the data has only one row to use, and one row cannot show its spread")
    if not census.mean_weight > 0:
        raise InputError(f"the weights column {roles.weights!r} is zero in every row")
    if roles.unit is not None and census.units < 2:
        raise InputError(
            f"column {roles.unit!r} has only one cluster, and one cluster cannot show its spread"
        )
    if roles.by is not None and not 0 < len(census.levels.get(roles.by, ())) <= MAX_GROUPS:
        raise InputError(
            f"by={listing([roles.by])} has more than {MAX_GROUPS:,} distinct values; "
            "bin it, or did you mean cluster=?"
        )
