"""The first look at a table: how many rows, which are incomplete, which levels, how many units."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bbdask.data.columns import Columns, row_count, take
from bbdask.data.formula.inputs import ROW_COUNTS
from bbdask.data.formula.levels import Distinct
from bbdask.data.identity import hash_ids
from bbdask.data.profile import MAX_LEVELS, Profile, ValueCounts, gaps
from bbdask.data.table import Table
from bbdask.errors import InputError, listing, option
from bbdask.methods.setup.groups import combinations
from bbdask.methods.setup.roles import ColumnRoles
from bbdask.runtime.jobs import Loads

MAX_GROUPS = 1_000
SAMPLED_IDS = 2**14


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

    @classmethod
    def of_units(cls, units: np.ndarray) -> "IdSample":
        """Only the small hashes are looked at, unless they turn out too few."""
        share = 3 * SAMPLED_IDS / max(len(units), 1)
        while share < 0.5:
            small = units[units < np.uint64(share * 2.0**64)]
            if len((sample := cls.of(small, small)).ids) == SAMPLED_IDS:
                return sample
            share *= max(2, 1.5 * SAMPLED_IDS / max(len(sample.ids), 1))
        return cls.of(units, units)

    def __add__(self, other: "IdSample") -> "IdSample":
        ids, units = np.append(self.ids, other.ids), np.append(self.units, other.units)
        return IdSample.of(ids, units, self.nested and other.nested)

    @property
    def count(self) -> int:
        if len(self.ids) < SAMPLED_IDS:
            return len(self.ids)
        return round((SAMPLED_IDS - 1) * 2.0**64 / float(self.ids[-1]))


@dataclass(frozen=True, kw_only=True)
class Census(Profile):
    """A table's profile, in which `missing` has no zeros, and what else a run must know of it.

    With counts, `missing` and `dropped` are of observations, and `rows` has none that counts 0.
    """

    #: The rows of each piece, complete or not.
    lengths: Sequence[int]
    #: The number of clusters (an estimate past 16,384), or else of complete rows.
    units: int
    observations: int
    mean_weight: float = 1.0
    #: Whether the sampling weights are whole numbers, and not all 0 or 1.
    whole_weights: bool = False
    digest: str | None = None
    #: The values of several `by` columns that occur together.
    combinations: tuple[tuple[Any, ...], ...] = ()
    #: For several functionals, each one's own. They count no levels.
    members: Mapping[str, "Census"] = field(default_factory=dict)

    def groups(self, roles: ColumnRoles) -> Sequence[tuple[Any, ...]]:
        if len(roles.by) != 1:
            return self.combinations
        return [(value,) for value, count in self.levels.get(roles.by[0], {}).items() if count]

    @classmethod
    def from_counts(cls, roles: ColumnRoles, total: dict[str, Any]) -> "Census":
        """From the sum of `count_piece` over the pieces."""
        if "subjects" in total and not total["subjects"].nested:
            raise InputError(
                f"some groups of {roles.subjects!r} span several values of "
                f"{option('cluster', roles.unit)}; a group must lie within one cluster"
            )
        rows, counted = total["rows"], total["levels"].levels if "levels" in total else {}
        return cls(
            rows=rows,
            dropped=total["dropped"],
            observations=total["observations"],
            missing=total["missing"],
            levels={name: counts for name, counts in counted.items() if counts is not None},
            lengths=total["lengths"],
            units=total["units"].count if "units" in total else rows,
            mean_weight=total["weight"] / total["observations"]
            if "weight" in total and rows
            else 1.0,
            whole_weights="weight" in total and look_like_counts(total["weight kinds"]),
            digest=total["digest"] and "".join(total["digest"]),
            combinations=total["groups"].values if "groups" in total else (),
            members={n: cls.from_counts(roles, own) for n, own in total.get("members", {}).items()},
        )

    @classmethod
    def from_store(
        cls, roles: ColumnRoles, table: Table, lengths: Sequence[int]
    ) -> "Census | None":
        """A store's own counts, where they are enough."""
        if roles.unit not in (None, table.cluster) or roles.subjects not in (None, roles.unit):
            return None
        if roles.counts or roles.members or roles.strata or len(roles.by) > 1:
            return None
        profile = table.profile(roles.columns)
        if profile is None or not profile.levels.keys() >= set(roles.by):
            return None
        units = profile.rows
        if roles.unit in profile.levels:
            units = len(profile.levels[roles.unit])
        elif roles.unit is not None and table.grains is not None:
            units = int(table.grains[1][-1]) - profile.missing[roles.unit]
        missing = {name: count for name, count in profile.missing.items() if count}
        known = vars(replace(profile, missing=missing))
        return cls(
            **known, lengths=lengths, units=units, observations=profile.rows, digest=table.identity
        )

    def require_usable(self, roles: ColumnRoles, missing: str) -> None:
        for own in self.members.values() if missing == "raise" else ():
            own.require_usable(roles, missing)
        counts = ", ".join(f"{count:,} in {name!r}" for name, count in self.missing.items())
        if self.dropped and missing == "raise":
            drop = option("missing", "drop")
            raise InputError(f"values are missing ({counts}); {drop} leaves those rows out")
        if not self.rows:
            cause = f" without a missing value ({counts})" if self.dropped else ""
            cause += f" with a count above 0 in {listing(roles.counts)}" if roles.counts else ""
            raise InputError(" ".join([f"the data has no rows{cause}", *roles.where[:1]]))
        if self.observations == 1:
            raise InputError("the data has only one row to use, and one row cannot show its spread")
        if not self.mean_weight > 0:
            raise InputError(f"the weights column {roles.weights!r} is zero in every row")
        if roles.unit is not None and self.units < 2:
            raise InputError(
                f"column {roles.unit!r} has only one cluster, and one cluster cannot show its "
                "spread"
            )
        if roles.by and not 0 < len(self.groups(roles)) <= MAX_GROUPS:
            by = list(roles.by) if len(roles.by) > 1 else roles.by[0]
            raise InputError(
                f"{option('by', by)} has more than {MAX_GROUPS:,} distinct values; "
                f"bin it, or did you mean {option('cluster=')}?"
            )


def count_piece(roles: ColumnRoles, with_digest: bool, _: Any, loads: Loads) -> dict[str, Any]:
    """One piece's counts, in a form that adds up."""
    raw = loads[0]()
    given = {"lengths": [row_count(raw)], "digest": [_digest_rows(raw)] if with_digest else None}
    if roles.where and (left_out := gaps({"": raw[roles.where[0]]})):
        raw = take(raw, np.flatnonzero(~left_out[""]))
    columns, total = _count_rows(roles, raw)
    if roles.members:
        each = {name: {n: raw[n] for n in own.columns} for name, own in roles.members.items()}
        total["members"] = {
            name: (_count_rows(roles.members[name], own)[1] if gaps(own) else dict(total))
            | {"lengths": None, "digest": None}
            for name, own in each.items()
        }
    total, counts = total | given, columns.get(ROW_COUNTS)
    if len(roles.by) > 1:
        total["groups"] = Distinct.of(MAX_GROUPS, combinations(columns, roles.by)[1])
    counted = [name for name in roles.model if roles.fields[name].kind in ("text", "boolean")]
    counted += [n for n in roles.labels if (n,) == roles.by or roles.fields[n].kind == "text"]
    if counted:
        total["levels"] = ValueCounts.of({name: columns[name] for name in counted}, MAX_LEVELS)
    if (weights := roles.sampling_weights(columns)) is not None:
        total["weight"] = float(weights.sum() if counts is None else weights @ counts)
        total["weight kinds"] = weight_kinds(weights)
    return total


def _count_rows(roles: ColumnRoles, raw: Columns) -> tuple[Columns, dict[str, Any]]:
    """The rows in use; and how many rows and units are, and are not."""
    masks = roles.gaps(raw)
    columns, each = roles.used(raw) if masks or roles.counts else raw, roles.observations(raw)

    def size(mask: np.ndarray) -> int:
        return int(mask.sum() if each is None else each @ mask)

    counts = columns.get(ROW_COUNTS)
    total: dict[str, Any] = {
        "rows": row_count(columns),
        "observations": row_count(columns) if counts is None else int(counts.sum()),
        "dropped": size(np.logical_or.reduce(list(masks.values()))) if masks else 0,
        "missing": {name: size(mask) for name, mask in masks.items()},
    }
    if roles.unit is not None:
        units = roles.units(columns)
        total["units"] = IdSample.of_units(units)
        if roles.subjects is not None and roles.subjects != roles.unit:
            total["subjects"] = IdSample.of(hash_ids(columns[roles.subjects]), units)
    return columns, total


def weight_kinds(weights: np.ndarray) -> np.ndarray:
    """How many weights are not whole, and how many are above 1."""
    return np.array([np.count_nonzero(weights != weights.round()), np.count_nonzero(weights > 1)])


def look_like_counts(kinds: np.ndarray) -> bool:
    return bool(kinds[1] and not kinds[0])


def _digest_rows(columns: Columns) -> str:
    digest = hashlib.sha256()
    for column in columns.values():
        if isinstance(column, np.ndarray) and not column.dtype.hasobject:
            digest.update(np.ascontiguousarray(column).view(np.uint8).data)
            continue
        missing = np.asarray(pd.isna(column))
        present = column[~missing]
        if isinstance(present, np.ndarray):
            present = pd.Categorical(present.astype(str))
        digest.update(np.ascontiguousarray(missing).view(np.uint8).data)
        digest.update(hash_ids(present).view(np.uint8).data)
    return digest.hexdigest()
