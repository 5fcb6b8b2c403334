"""Arrow streams, which can be read only once, and DuckDB's queries, which can be run again."""

from collections.abc import Iterator, Sequence
from threading import RLock
from typing import Any

import pandas as pd
import pyarrow as pa

from bbdask.data.columns import Schema
from bbdask.data.convert import MAX_DECLARED_LEVELS, arrow_field, declared, field_of
from bbdask.data.readers.names import positions
from bbdask.data.readers.spool import SpooledSource
from bbdask.data.readers.written import declares_order, is_unnamed_index, meant_type
from bbdask.data.table import Reader
from bbdask.errors import InputError

_ONCE = "a stream can be read only once, so make it anew; bb.table(stream) serves several fits"
# Streams whose reading broke off, by id. What is left of one would pass for the whole.
_broken: dict[int, Any] = {}
# A DuckDB connection has one open result at a time, and a second query ends the first.
_one_query = RLock()


class ArrowStreamSource(SpooledSource):
    """A copy of all wanted columns, made at once, as no later fit could ask for more."""

    def __init__(self, data: Any, wanted: Sequence[str] | None) -> None:
        super().__init__()
        if id(data) in _broken:
            raise InputError(f"an earlier read of this Arrow stream broke off; {_ONCE}")
        try:
            # Through the C interface, Ctrl-C in a Python generator would become an error.
            is_reader = isinstance(data, pa.RecordBatchReader)
            self._stream = data if is_reader else pa.RecordBatchReader.from_stream(data)
        except (pa.ArrowException, OSError, ValueError) as error:
            raise InputError(f"the Arrow stream gives no table ({error}); {_ONCE}") from error
        where = positions(self._stream.schema.names, wanted)
        self._where = {n: at for n, at in where.items() if wanted or not is_unnamed_index(n)}
        self.schema = {
            n: arrow_field(self._stream.schema[at].type) for n, at in self._where.items()
        }
        if self.schema:
            _broken[id(data)] = data
            self.reader(list(self.schema))
            del _broken[id(data)]
            if not sum(self.lengths or ()):
                raise InputError(f"the Arrow stream has no rows, or was read before; {_ONCE}")
        del self._stream

    def batches(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        places = [self._where[name] for name in columns]
        fields = [self._stream.schema[at] for at in places]
        levels: dict[str, dict[Any, None]] = {f.name: {} for f in fields if declares_order(f)}
        try:
            for batch in self._stream:
                batch = batch.select(places)
                for name, seen in levels.items():
                    if len(seen) <= MAX_DECLARED_LEVELS:
                        seen.update(dict.fromkeys(field_of(batch[name]).levels or ()))
                yield batch
        except Exception as error:  # whatever the stream's maker raises
            raise InputError(f"the Arrow stream broke off ({error}); {_ONCE}") from error
        for field in fields:
            if seen := levels.get(field.name, {}):
                self.schema[field.name] = declared(pd.Index(list(seen)), meant_type(field).ordered)


class DuckDBSource(SpooledSource):
    """A DuckDB relation, which is run for the columns in use."""

    def __init__(self, relation: Any, wanted: Sequence[str] | None) -> None:
        super().__init__()
        self._relation, self._where = relation, positions(relation.columns, wanted)
        with _one_query:
            types = pa.table(relation.limit(0)).schema.types
        self.schema: Schema = {name: arrow_field(types[at]) for name, at in self._where.items()}
        for name, at in self._where.items():
            if relation.types[at].id == "enum":
                self.schema[name] = declared(pd.Index(dict(relation.types[at].children)["values"]))

    def reader(self, columns: list[str]) -> Reader:
        with _one_query:
            return super().reader(columns)

    def measure(self, columns: list[str]) -> None:
        with _one_query:
            super().measure(columns)

    def batches(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        # By position, which needs no quoting.
        chosen = ", ".join(f"#{self._where[name] + 1}" for name in columns)
        try:
            for batch in pa.RecordBatchReader.from_stream(self._relation.project(chosen)):
                yield batch.rename_columns(columns)
        except Exception as error:  # DuckDB's own, or Arrow's with its text
            raise InputError(f"the DuckDB query failed: {error}") from error

    def __getstate__(self) -> dict[str, Any]:
        """A connection cannot go to a worker, so a copy of the rows does."""
        self.reader(list(self.schema))
        return vars(self) | {"_relation": None}
