"""Stata's .dta files, in chunks through pandas."""

import re
import struct
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bbdask.data.columns import Field, Kind
from bbdask.data.convert import arrow_kind
from bbdask.data.readers.text.conversion import without_codes
from bbdask.data.readers.text.dates import TIMESTAMP
from bbdask.data.readers.text.options import TextOptions, as_type
from bbdask.data.readers.text.streams import InputFile
from bbdask.data.readers.text.table import TextFile
from bbdask.errors import BBDaskError, InputError, StorageError, listing, option

CHUNK_BYTES = 16 << 20
_FIRST_MISSING_CODE = 2_147_483_621  # labels from here on belong to ., .a, ..., .z
_LABELLED = pa.dictionary(pa.int32(), pa.string())


@dataclass(frozen=True)
class _Variable:
    """A column of one file: the type it is read as, and its value labels by code."""

    type: pa.DataType
    labels: dict[float, str]
    is_float32: bool

    @property
    def kind(self) -> Kind:
        return arrow_kind(self.type)


@contextmanager
def _reader(source: InputFile) -> Iterator[Any]:
    try:
        with (
            source.open() as stream,
            pd.read_stata(stream, iterator=True, convert_categoricals=False) as reader,
        ):
            yield reader
    except BBDaskError:
        raise
    except (ValueError, struct.error, KeyError, IndexError, OverflowError) as error:
        raise StorageError(
            f"{source.path!r} is not a whole Stata file ({error}); copy or save it again"
        ) from error


def _frames(source: InputFile, columns: list[str]) -> Iterator[tuple[int, pd.DataFrame]]:
    """Chunks of these columns, each with the number of rows before it."""
    with _reader(source) as reader:
        reader.variable_labels()  # reads the header
        rows = max(1, CHUNK_BYTES // reader._setup_dtype().itemsize)
        for start in range(0, reader._nobs, rows):
            yield start, reader.read(rows, columns=columns)


def _variables(source: InputFile, options: TextOptions) -> dict[str, _Variable]:
    with _reader(source) as reader:
        label_sets = reader.value_labels()
        # pandas has no public way to a variable's storage type or its set of labels.
        storage, set_names = list(reader._dtyplist), list(reader._lbllist)
        first = reader.read(1) if reader._nobs else reader.read()
    variables = {}
    for name, stored, set_name in zip(first.columns, storage, set_names, strict=True):
        labels: dict[float, str] = {
            int(code): label.strip() or str(code)
            for code, label in sorted(label_sets.get(set_name, {}).items())
            if code < _FIRST_MISSING_CODE and str(code) not in (options.missing_in(name) or ())
        }
        if first[name].dtype.kind == "M":
            to = TIMESTAMP
        elif not isinstance(stored, np.dtype) or stored.kind not in "if":
            to = pa.string()
        elif labels and options.types.get(name) != "number":
            to = _LABELLED
        else:
            to = pa.int64() if stored.kind == "i" else pa.float64()
        variable = _Variable(to, labels if to == _LABELLED else {}, stored == np.float32)
        declared = options.types.get(name)
        if declared == "text" and variable.kind != "time":
            variable = replace(variable, type=pa.string())
        elif declared not in (None, variable.kind):
            raise InputError(
                f"column {name!r} of {source.path!r} is stored as {variable.kind!r}, "
                f"and {option('types=')} cannot make it {declared!r}; convert it in Stata"
            )
        variables[name] = variable
    return variables


class StataTable(TextFile):
    def __init__(self, sources: list[InputFile], options: TextOptions) -> None:
        self.files = [(source, _variables(source, options)) for source in sources]
        super().__init__({source.path: list(found) for source, found in self.files}, options)
        self._separate_codes()
        self.schema = {name: self._field(name) for name in self.names}

    def file_rows(self) -> list[int]:
        first = [_frames(source, list(variables)[:1]) for source, variables in self.files]
        return [sum(len(frame) for _, frame in frames) for frames in first]

    def _field(self, name: str) -> Field:
        variables, missing = self._everywhere(name), self.options.missing_in(name) or ()
        if variables[0].type == _LABELLED:
            labels = dict.fromkeys(label for one in variables for label in one.labels.values())
            return Field("text", tuple(label for label in labels if label not in missing))
        is_narrow = all(one.kind == "number" and one.is_float32 for one in variables)
        return Field(variables[0].kind, precision="float32" if is_narrow else None)

    def _separate_codes(self) -> None:
        """Add its code to each label that stands for several, as in "Springfield (2)"."""
        suspects = [name for name in self.names if self._shared_labels(name, None)]
        used = self._used_codes(suspects)
        for name in suspects:
            shared = self._shared_labels(name, used[name])
            taken = {label for one in self._everywhere(name) for label in one.labels.values()}
            for labels in (variable.labels for variable in self._everywhere(name)):
                for code, label in labels.items():
                    if label in shared and label != str(code):
                        labels[code] += f" ({code})"
                        while labels[code] in taken:
                            labels[code] += f" ({code})"

    def _shared_labels(self, name: str, used: list[set[float]] | None) -> set[str]:
        """The labels of several codes, among those `used` in each file or else all that may be."""
        variables = self._everywhere(name)
        if any(variable.kind != "text" for variable in variables):
            return set()
        by_file = []
        for index, variable in enumerate(variables):
            codes = used[index] if used else {*variable.labels, *_unlabelled(variable)}
            by_file.append({(c, variable.labels.get(c) or _digits(c)) for c in codes})
        # Files that number the same labels in their own ways, as `encode` does, match by label.
        code_books = by_file if self._is_recoded(name) else [set().union(*by_file)]
        counts = [Counter(label for _, label in pairs) for pairs in code_books]
        shared = {label for count in counts for label in count if label and count[label] > 1}
        return shared - set(self.options.missing_in(name) or ())

    def _is_recoded(self, name: str) -> bool:
        """Whether some code has one label in one file and another in another."""
        pairs = {pair for variable in self._everywhere(name) for pair in variable.labels.items()}
        return len(pairs) > len(dict(pairs))

    def _used_codes(self, names: list[str]) -> dict[str, list[set[float]]]:
        used: dict[str, list[set[float]]] = {name: [] for name in names}
        for source, variables in self.files:
            if codes := {name: set[float]() for name in names if name in variables}:
                for _, frame in _frames(source, list(codes)):
                    for name in codes:
                        codes[name].update(frame[name].dropna().unique().tolist())
            for name in codes:
                used[name].append(codes[name])
        return used

    def merged_labels(self, name: str, *, thorough: bool = True) -> str | None:
        if not self._is_recoded(name):
            return None
        pairs = {pair for variable in self._everywhere(name) for pair in variable.labels.items()}
        counts = Counter(label for _, label in sorted(pairs))
        if self.schema[name].kind != "text" or max(counts.values()) == 1:
            return None
        return (
            f"the files give column {name!r} different value labels, so rows were matched by "
            f"label, which merges the codes of {listing(x for x in counts if counts[x] > 1)}; "
            f"{as_type(name, 'number')} matches them by code"
        )

    def _everywhere(self, name: str) -> list[_Variable]:
        return [variables[name] for _, variables in self.files if name in variables]

    def _type(self, name: str) -> pa.DataType:
        types = {variable.type for variable in self._everywhere(name)}
        if types == {pa.int64(), pa.float64()}:
            return pa.float64()
        if len(types) > 1:
            raise InputError(
                f"column {name!r} is of different kinds in different files, or labelled only in "
                f"some; say {as_type(name, 'text')} or {as_type(name, 'number')}"
            )
        return types.pop()

    def _read(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        types = {name: self._type(name) for name in columns}
        for source, variables in self.files:
            for start, frame in _frames(source, columns):
                yield pa.record_batch(
                    {
                        name: self._values(frame[name], variables[name], to, source, start)
                        for name, to in types.items()
                    }
                )

    def _values(
        self, column: pd.Series, variable: _Variable, to: pa.DataType, source: InputFile, start: int
    ) -> pa.Array:
        name = str(column.name)
        missing = self.options.missing_in(name)
        values = pa.array(column.to_numpy(), from_pandas=True)
        if variable.kind == "time":
            return values.cast(to)
        if column.dtype.kind in "if":
            values = without_codes(values.cast(pa.float64()), missing)
            if variable.kind == "number":
                return values.cast(to)
            codes = values
            at = pc.index_in(codes, pa.array(list(variable.labels), pa.float64()))
            values = pa.array(list(variable.labels.values()), pa.string()).take(at)
            if to == _LABELLED and values.null_count > codes.null_count:
                index = pc.index(pc.and_(codes.is_valid(), values.is_null()), True).as_py()
                raise InputError(
                    f"column {name!r} has value labels, but none for {codes[index].as_py():g} in "
                    f"row {start + index + 1} of {source.path!r}; say {as_type(name, 'number')} "
                    f"for the numbers (with {option('missing_values=')} for codes such as "
                    f"'refused'), or {as_type(name, 'text')} for labels where there are any"
                )
            if values.null_count > codes.null_count:
                values = pc.coalesce(values, pa.array(map(_digits, codes.to_pylist()), pa.string()))
        values = pc.utf8_trim_whitespace(values.cast(pa.string()))
        values = pc.if_else(pc.is_in(values, pa.array(["", *(missing or ())])), None, values)
        if to != _LABELLED:
            return values
        levels = pa.array(self.schema[name].levels, pa.string())
        return pa.DictionaryArray.from_arrays(pc.index_in(values, levels), levels)


def _unlabelled(variable: _Variable) -> list[float]:
    """The numbers that labels spell, if a code without a label is shown as its number."""
    if variable.type == _LABELLED:
        return []
    return [float(x) for x in variable.labels.values() if re.fullmatch(r"-?\d+(\.\d+)?", x)]


def _digits(number: float | None) -> str | None:
    return None if number is None else repr(number).removesuffix(".0")
