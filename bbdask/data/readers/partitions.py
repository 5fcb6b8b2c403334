"""Partition columns: those with one value for each file, which folders named key=value give."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from bbdask.data.chunking import Span, edges_of, pieces_of
from bbdask.data.columns import Columns, take
from bbdask.data.compute import then
from bbdask.data.convert import arrow_field, compacted, from_arrow
from bbdask.data.table import Bounds, Reader, Source
from bbdask.data.zones import zone_of_objects
from bbdask.errors import InputError
from bbdask.runtime.jobs import Job

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
# Among numbers or dates these can only mean a missing value; among words they may be words.
_BLANKS = {"", "NULL", "NaN", "nan", "NaT", "None"}
_TIME = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,9})?)?)?"
_OFFSET = r"(Z|[+-]\d\d(:?\d\d)?)"
_TYPES = (
    (r"0|-?[1-9]\d{0,17}", pa.int64()),
    (r"-?(0|[1-9]\d{0,14})(\.\d+)?|-?\d(\.\d+)?[eE][+-]\d+|-?\d\.\d+E\d+", pa.float64()),
    ("(?i)true|false", pa.bool_()),
    (r"\d{4}-\d\d-\d\d", pa.date32()),
    *((_TIME, pa.timestamp(unit)) for unit in ("us", "ns")),
    *((_TIME + _OFFSET, pa.timestamp(unit, "UTC")) for unit in ("us", "ns")),
)


def folder_values(folders: Sequence[str]) -> tuple[dict[str, pa.Array], dict[str, str]]:
    """The columns that each file's folders give, and for any that is not in all, such a folder."""
    found = []
    for folder in folders:
        pairs = [part.partition("=") for part in folder.split("/")]
        found.append({unquote(key): unquote(value) for key, is_, value in pairs if is_ and key})
    names = dict.fromkeys(name for values in found for name in values)
    columns = {n: _typed([values.get(n, _NO_VALUE) for values in found]) for n in names}
    lacking = {n: at for at, own in zip(folders, found, strict=True) for n in names if n not in own}
    return columns, lacking


def _typed(labels: list[str]) -> pa.Array:
    """The labels in the first type that fits them all and keeps them apart."""
    filled = [None if label == _NO_VALUE or label in _BLANKS else label for label in labels]
    distinct = set(filter(None, filled))
    for pattern, of in _TYPES:
        if distinct and all(re.fullmatch(pattern, label) for label in distinct):
            with suppress(pa.ArrowInvalid):
                values = pa.array(filled, pa.string()).cast(of)
                if len(set(values.drop_null().to_numpy(zero_copy_only=False))) == len(distinct):
                    return _with_offset(values, distinct) if arrow_field(of).zone else values
    return pa.array([None if label == _NO_VALUE else label for label in labels])


def _with_offset(instants: pa.Array, labels: set[str]) -> pa.Array:
    """Times in the zone of their labels' UTC offset, if they share one."""
    zone = zone_of_objects(np.array([pd.Timestamp(label) for label in labels], object))
    return instants.cast(pa.timestamp(instants.type.unit, zone))


class PartitionedSource(Source):
    """A source of several files, with their partition columns added.

    `partitions` has each file's value, and `lacking` a folder that gives none, by column.
    """

    def __init__(
        self, files: Source, partitions: Mapping[str, pa.Array], lacking: Mapping[str, str]
    ) -> None:
        self._files, self._lacking = files, lacking
        added = {name: values for name, values in partitions.items() if name not in files.schema}
        # A writer names folders in UTC, and notes the zone in the files.
        for name, zone in files.partition_zones.items():
            if name in added and arrow_field(added[name].type).zone:
                added[name] = added[name].cast(pa.timestamp(added[name].type.unit, zone))
        self._values = {name: from_arrow(values) for name, values in added.items()}
        self.schema = files.schema | {name: arrow_field(v.type) for name, v in added.items()}
        self.lengths = files.lengths

    @cached_property
    def _edges(self) -> list[int]:
        return edges_of(self._files.file_rows())

    def merged_labels(self, name: str, *, thorough: bool = True) -> str | None:
        return None if name in self._values else self._files.merged_labels(name, thorough=thorough)

    def bounds(self, name: str) -> Bounds | None:
        if name not in self._values:
            return self._files.bounds(name)
        return Bounds(self._edges, self._values[name], self._values[name])

    def measure(self, columns: list[str]) -> None:
        stored = [name for name in columns if name not in self._values]
        self._files.measure(stored or list(self._files.schema))
        self.lengths = self._files.lengths

    def reader(self, columns: list[str]) -> Reader:
        values = {name: self._values[name] for name in columns if name in self._values}
        for name in values.keys() & self._lacking.keys():
            raise InputError(
                f"column {name!r} is not in {self._lacking[name] or '.'!r}, though other files lie "
                f"in a folder {name}=...; move those files, or leave out that column"
            )
        if stored := [name for name in columns if name not in values]:
            reader = self._files.reader(stored)
            self.lengths, self.in_memory = self._files.lengths, self._files.in_memory
        else:
            if self.lengths is None:
                self.measure(columns)
            reader = Reader(blank={}, cut=lambda _: Job(dict), edges=edges_of(self.lengths or ()))
        if not values:
            return reader
        if self._edges[-1] != sum(self.lengths or ()):
            raise InputError("the files changed while in use; open them again")

        def repeated(spans: list[Span]) -> Callable[[Columns], Columns]:
            pieces = pieces_of(spans, self._edges)
            own = take(values, np.array([file for file, _, _ in pieces], np.intp))
            counts = [stop - start for _, start, stop in pieces]
            return partial(_added, columns, {n: compacted(v) for n, v in own.items()}, counts)

        return replace(
            reader,
            blank=repeated([])(reader.blank),
            cut=lambda spans: then(reader.cut(spans), repeated(spans)),
        )


def _added(order: list[str], values: Columns, counts: list[int], stored: Columns) -> Columns:
    columns = stored | {name: column.repeat(counts) for name, column in values.items()}
    return {name: columns[name] for name in order}
