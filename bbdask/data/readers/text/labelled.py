"""Files that store typed variables with value labels, as Stata, SAS and SPSS write them."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bbdask.data.columns import Field, Kind
from bbdask.data.convert import arrow_kind
from bbdask.data.readers.text.conversion import without_codes
from bbdask.data.readers.text.options import TextOptions, as_type
from bbdask.data.readers.text.streams import InputFile
from bbdask.data.readers.text.table import TextFile
from bbdask.errors import InputError, listing, option

_LABELLED = pa.dictionary(pa.int32(), pa.string())


@dataclass(frozen=True)
class LabelledColumn:
    """A column of one file: the type it is read as, and its value labels by code."""

    type: pa.DataType
    labels: dict[float, str]
    is_float32: bool

    @property
    def kind(self) -> Kind:
        return arrow_kind(self.type)


def variable_of(
    source: InputFile,
    name: str,
    stored: pa.DataType,
    labels: Mapping[float, str],
    options: TextOptions,
) -> LabelledColumn:
    """How to read a column that is stored as this type, with labels if it holds numbers."""
    declared, missing = options.types.get(name), options.missing_in(name) or ()
    kept = {
        code: label.strip() or str(_digits(code))
        for code, label in sorted(labels.items())
        if _digits(code) not in missing
    }
    if arrow_kind(stored) == "number" and kept and declared != "number":
        variable = LabelledColumn(_LABELLED, kept, False)
    else:
        is_float32 = stored == pa.float32()
        variable = LabelledColumn(pa.float64() if is_float32 else stored, {}, is_float32)
    if declared == "text" and variable.kind != "time":
        return replace(variable, type=pa.string())
    if declared not in (None, variable.kind):
        raise InputError(
            f"column {name!r} of {source.path!r} is stored as {variable.kind!r}, and "
            f"{option('types=')} cannot make it {declared!r}; convert it where the file was made"
        )
    return variable


class LabelledTable(TextFile):
    """A variable with value labels is text, with its levels in the order of their codes."""

    def __init__(self, sources: list[InputFile], options: TextOptions) -> None:
        self.files = [(source, self._variables(source, options)) for source in sources]
        super().__init__({source.path: list(found) for source, found in self.files}, options)
        self._separate_codes()
        self.schema = {name: self._field(name) for name in self.names}

    @abstractmethod
    def _variables(self, source: InputFile, options: TextOptions) -> dict[str, LabelledColumn]:
        """A file's columns, from its header."""

    @abstractmethod
    def _frames(self, source: InputFile, columns: list[str]) -> Iterator[tuple[int, pd.DataFrame]]:
        """Chunks of these columns, with codes for labels, each with the count of rows before it."""

    def file_rows(self) -> list[int]:
        first = [self._frames(source, list(variables)[:1]) for source, variables in self.files]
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
                    if label in shared and label != _digits(code):
                        labels[code] += f" ({_digits(code)})"
                        while labels[code] in taken:
                            labels[code] += f" ({_digits(code)})"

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
                for _, frame in self._frames(source, list(codes)):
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

    def _everywhere(self, name: str) -> list[LabelledColumn]:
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
            for start, frame in self._frames(source, columns):
                yield pa.record_batch(
                    {
                        name: self._values(frame[name], variables[name], to, source, start)
                        for name, to in types.items()
                    }
                )

    def _values(
        self,
        column: pd.Series,
        variable: LabelledColumn,
        to: pa.DataType,
        source: InputFile,
        start: int,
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


def _unlabelled(variable: LabelledColumn) -> list[float]:
    """The numbers that labels spell, if a code without a label is shown as its number."""
    if variable.type == _LABELLED:
        return []
    return [float(x) for x in variable.labels.values() if re.fullmatch(r"-?\d+(\.\d+)?", x)]


def _digits(number: float | None) -> str | None:
    return None if number is None else repr(number).removesuffix(".0")
