"""Delimited files as one table.

Opening surveys every column in the first `HEAD_BYTES`, which fixes the kinds. Reading goes on
with the survey for the wanted columns only, so no cell is converted before it has been checked.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import accumulate

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bbdask.data.columns import Field, Schema
from bbdask.data.readers.text.codepages import CodePages
from bbdask.data.readers.text.conversion import Conversion, convert, decide, usual_decimal
from bbdask.data.readers.text.layout import is_value, is_word
from bbdask.data.readers.text.options import TextOptions, as_type
from bbdask.data.readers.text.records import DelimitedFile, Records, totals_advice
from bbdask.data.readers.text.streams import InputFile
from bbdask.data.readers.text.survey import MAX_DISTINCT, Survey, cleaned
from bbdask.data.readers.text.table import TextFile
from bbdask.errors import InputError, listing, warn

HEAD_BYTES = 32 << 20
#: A chunk's place in the table: the number of its file, and its first row there.
Position = tuple[int, int]
END: Position = (1 << 62, 0)


class DelimitedTable(TextFile):
    def __init__(self, sources: list[InputFile], options: TextOptions) -> None:
        pages = CodePages(sources)
        self.files = [DelimitedFile(source, options, pages) for source in sources]
        super().__init__({file.path: file.layout.names for file in self.files}, options)
        self._surveys = {name: Survey(name, options) for name in self.names}
        #: For each column, the last chunk that its survey has seen.
        self._reached: dict[str, Position] = dict.fromkeys(self.names, (0, 0))
        self._unnamed = {name for file in self.files for name in file.layout.unnamed}
        for size in accumulate(len(chunk.text) for chunk in self._chunks(self.names)):
            if size >= HEAD_BYTES:
                break
        self._survey_while(self._is_empty, [n for n in self.names if n not in self._unnamed])
        self._survey_while(self._has_one_offset, self.names)
        self._decimal = usual_decimal(self._surveys.values())
        self.schema = self._find_schema()

    def _is_empty(self, name: str) -> bool:
        """A column that is empty so far has no kind until its first values are found."""
        is_unknown = self.options.types.get(name) in (None, "time")  # times have a zone to find
        return is_unknown and not self._surveys[name].seen.keys() - {"NA"}

    def _has_one_offset(self, name: str) -> bool:
        """One offset is the column's zone only if summer time does not follow further down."""
        survey = self._surveys[name]
        has_one = len(survey.offsets) == 1 and "offset" in survey.seen
        return has_one and decide(survey, None).kind == "time"

    def _find_schema(self) -> Schema:
        schema = {}
        for name, survey in self._surveys.items():
            if name in self._unnamed and name not in self.options.types:
                if not survey.rows.total():
                    continue
                if name == self.names[0]:
                    # Row names are labels: they must not count among "every numeric column".
                    if _is_row_count(survey):
                        continue
                    survey.options = replace(self.options, types={name: "text"})
            kind = self._plan(name).kind
            schema[name] = Field(kind, zone=survey.zone if kind == "time" else None)
        return schema

    def _chunks(self, columns: list[str]) -> Iterator[Records]:
        for number, file in enumerate(self.files):
            if present := [name for name in columns if name in file.layout.names]:
                for chunk in file.chunks(present):
                    for name in present:
                        if (number, chunk.row) > self._reached[name]:
                            self._surveys[name].add(chunk)
                            self._reached[name] = (number, chunk.row)
                    yield chunk
        self._reached.update(dict.fromkeys(columns, END))

    def _survey_while(self, is_open: Callable[[str], bool], names: list[str]) -> None:
        """Read on in these columns until the question is settled for each, or the files end."""
        while columns := [name for name in names if self._reached[name] != END and is_open(name)]:
            for _ in self._chunks(columns):
                if not any(map(is_open, columns)):
                    break

    def _plan(self, name: str) -> Conversion:
        return decide(self._surveys[name], self._decimal)

    def _checked_plan(self, name: str) -> Conversion:
        plan, kind, seen = self._plan(name), self.schema[name].kind, self._surveys[name].seen
        if plan.fault:
            raise InputError(plan.fault)
        if plan.kind != kind:
            late = [seen[t] for t in ("not true/false", "padded", "beyond uint64") if t in seen]
            example = late[0] if plan.kind == "text" and late else list(seen.values())[-1]
            raise InputError(
                f"column {name!r} begins as {kind!r} but turns to {plan.kind!r} far down, with "
                f"{example}; say {as_type(name, plan.kind)}"
            )
        return plan

    def _refuse_units(self, file: DelimitedFile) -> None:
        """Stop at a row such as "kg,cm,-" under the header, whichever columns are wanted."""
        row = file.layout.below_header
        if row is None or any(map(is_value, row.cells)):
            return
        faults, has_label = {}, False
        for name, cell in zip(file.layout.names, row.cells, strict=False):
            kind = self.schema[name].kind if name in self.schema else "text"
            if kind == "text":
                has_label |= is_word(cell)
            elif cell:
                cells = {name: pa.array([cell.encode(errors="replace")])}
                alone = Survey(name, replace(self.options, types={name: kind}))
                alone.add(Records(file.path, ",", b"\n", 1, row.start + 1, cells=cells))
                if alone.rows["word"]:
                    faults[cell] = decide(alone, None).fault
                elif alone.rows.total():  # such as $5
                    return
        # "Ann,refused,refused" is data.
        if len(faults) > has_label:
            raise InputError(next(iter(faults.values())))

    def file_rows(self) -> list[int]:
        return [sum(c.row_count for c in f.chunks([f.layout.names[0]])) for f in self.files]

    def _read(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        self._survey_while(lambda name: self._plan(name).provisional, columns)
        for name in columns:
            self._checked_plan(name)
        for file in self.files:
            self._refuse_units(file)
        totals = _TotalsCheck()
        for chunk in self._chunks(columns):
            batch = pa.record_batch(
                {
                    name: convert(cells, self._checked_plan(name), self.options.missing_in(name))
                    for name, cells in chunk.cells.items()
                }
            )
            if self.options.skip_footer is None:
                totals.add(batch, chunk)
            yield batch
        for name in columns:
            if self.schema[name].zone not in (None, self._surveys[name].zone):
                warn(
                    f"column {name!r} begins in UTC but has other offsets far down, from "
                    f"{self._surveys[name].seen['offset']}; its hours and dates are those of UTC"
                )

    def merged_labels(self, name: str, *, thorough: bool = True) -> str | None:
        if self.schema[name].kind != "number" or name in self.options.types:
            return None
        survey = self._surveys[name]
        if self._reached[name] == END and not {"formatted", "float"} & survey.seen.keys():
            return None  # bare digits spell each number in one way
        sample = sorted(survey.distinct.get("number", ()))
        if thorough and (self._reached[name] != END or len(sample) >= MAX_DISTINCT):
            parts = [pc.unique(chunk.cells[name]) for chunk in self._chunks([name])]
            cells = pc.unique(pa.chunked_array(parts, pa.binary())).cast(pa.string())
        else:
            cells = pa.array(sample, pa.string())
        values = convert(cells, self._checked_plan(name), self.options.missing_in(name))
        # Each value's spellings, of which there should be one.
        spelled = pd.Series(cleaned(cells).to_pandas().array, pd.arrays.ArrowExtensionArray(values))
        spelled = spelled[spelled.index.notna()].drop_duplicates()
        repeats = spelled.index[spelled.index.duplicated()]
        if repeats.empty:
            return None
        merged = sorted(spelled[repeats[0]])
        return (
            f"column {name!r} was read as numbers, which merges {listing(merged, 3)}; "
            f"if they are different labels, say {as_type(name, 'text')}, and if not, "
            + as_type(name, "number")
        )


def _is_row_count(survey: Survey) -> bool:
    """Whether a column counts 0, 1, 2, ... or 1, 2, 3, ..., as far as its sample shows."""
    values = survey.distinct.get("number", set())
    return not survey.rows["word"] and any(
        values == set(map(str, range(first, first + len(values)))) for first in (0, 1)
    )


class _TotalsCheck:
    """Warns of a totals row that has no label: a file's last value is the sum of the others."""

    def __init__(self) -> None:
        self.sums: dict[str, float] = {}
        self.positive: dict[str, float] = {}

    def add(self, batch: pa.RecordBatch, chunk: Records) -> None:
        for name, values in zip(batch.column_names, batch.columns, strict=True):
            if not (pa.types.is_integer(values.type) or pa.types.is_floating(values.type)):
                continue
            if chunk.row == 1:
                self.sums[name] = self.positive[name] = 0
            values = values.cast(pa.float64(), safe=False)
            self.sums[name] += pc.sum(values, min_count=0).as_py()
            self.positive[name] += pc.sum(pc.greater(values, 0), min_count=0).as_py()
            last, rows = values[-1].as_py() or 0, chunk.row + len(values) - 1
            # Among values of both signs, such a sum can be chance.
            telling = self.positive[name] > max(5, 0.9 * rows) and 0 < last < math.inf
            if chunk.is_last and telling and math.isclose(2 * last, self.sums[name]):
                warn(
                    f"in column {name!r}, {chunk.place(chunk.row_count - 1)} is the sum of the "
                    f"rows above; {totals_advice(1)}"
                )
