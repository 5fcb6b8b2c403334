"""SAS and SPSS files, in chunks through pyreadstat."""

import codecs
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bbdask.data.readers.text.dates import TIMESTAMP
from bbdask.data.readers.text.labelled import LabelledColumn, LabelledTable, variable_of
from bbdask.data.readers.text.options import TextOptions
from bbdask.data.readers.text.streams import InputFile
from bbdask.data.readers.text.transport import check_transport
from bbdask.errors import InputError, StorageError, option, require, warn

# pyreadstat starts from the top of the file for every chunk, so chunks are large.
CHUNK_CELLS = 2**22
#: The bytes by which `signature` knows a file.
SIGNATURE_BYTES = 512
PROGRAMS = {"sas7bdat": "SAS", "xport": "SAS", "sav": "SPSS", "por": "SPSS"}
_ORIGINS = {"SAS": np.datetime64("1960-01-01", "us"), "SPSS": np.datetime64("1582-10-14", "us")}
# The display formats that make a number a time, less their widths, and its unit in seconds.
# pyreadstat's own list lacks many, and most widths.
_TIME_FORMATS = {
    "SAS": {
        r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|EURDFDT"
        r"|([BE]|IS)8601(D[NTXZ]|LX)": 1,
        r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|MINGUO|NENGO"
        r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]"
        r"|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|([BE]|IS)8601DA": 86_400,
    },
    "SPSS": {r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR": 1},
}


def signature(start: bytes) -> str | None:
    """Which of `PROGRAMS`' formats a file has, by its first bytes."""
    if start.startswith(bytes(12) + b"\xc2\xea\x81\x60"):
        return "sas7bdat"
    if start.startswith((b"HEADER RECORD*******LIB", b"**COMPRESSED** ")):
        return "xport"
    if start.startswith((b"$FL2", b"$FL3")):
        return "sav"
    return "por" if start.translate(None, b"\r\n")[456:464] == b"SPSSPORT" else None


class _StatFile:
    """One file, and what its header says."""

    def __init__(self, source: InputFile, encoding: str | None) -> None:
        with source.open() as stream:
            self.form = str(signature(stream.read(SIGNATURE_BYTES)))
        self.source, self.program = source, PROGRAMS[self.form]
        if encoding and self.form == "por":
            raise InputError(
                f"{option('encoding=')} does not apply to {source.path!r}, a portable file with "
                "its own table of characters; leave it out"
            )
        # Python's own name for a codec is nearest to iconv's.
        self.encoding = encoding and codecs.lookup(encoding).name.replace("_", "-")
        if self.form == "xport":
            check_transport(source)
        with_ranges = {"user_missing": True} if self.form == "sav" else {}
        _, self.header = self.read(metadataonly=True, **with_ranges)

    def read(self, **options: Any) -> tuple[dict[str, Any], Any]:
        """Values by column, with times as numbers and all kinds of missing value alike."""
        library, path = require("pyreadstat", "files", f"a {self.program} file"), self.source.path
        read = getattr(library, f"read_{self.form}")
        given = {"encoding": self.encoding} if self.encoding else {}
        try:
            with self.source.open() as stream:
                return read(
                    stream,
                    output_format="dict",
                    disable_datetime_conversion=True,
                    **given | options,
                )
        except (library.ReadstatError, library.PyreadstatError, UnicodeDecodeError) as error:
            if not (isinstance(error, UnicodeDecodeError) or re.search("encod|charac", str(error))):
                raise self.damaged(str(error)) from error
            if self.encoding or self.form != "xport":
                raise InputError(
                    f"the text of {path!r} cannot be decoded ({error}); the file is damaged, or "
                    f"needs another {option('encoding=')}"
                ) from error
        self.encoding = "cp1252"  # a transport file does not name its own
        found = self.read(**options)
        warn(
            f"the text of {path!r} is not UTF-8 and was read as cp1252; "
            f"{option('encoding', 'cp1252')} confirms that, or name another"
        )
        return found

    def damaged(self, sign: str) -> StorageError:
        return StorageError(
            f"{self.source.path!r} is not a whole {self.program} file ({sign}); copy or save it "
            "again"
        )

    def stored(self, name: str) -> pa.DataType:
        if self.header.readstat_variable_types[name] == "string":
            return pa.string()
        return TIMESTAMP if self._unit(name) else pa.float64()

    def labels(self, name: str) -> dict[float, str]:
        """The labels of a numeric variable, but for codes that the file declares missing."""
        if self.stored(name) != pa.float64():
            return {}
        ranges = self.header.missing_ranges.get(name, ())
        return {
            code: label
            for code, label in self.header.variable_value_labels.get(name, {}).items()
            if isinstance(code, float | int)
            and not np.isnan(code)
            and not any(each["lo"] <= code <= each["hi"] for each in ranges)
        }

    def column(self, name: str, values: Any) -> pd.Series:
        if self.stored(name) == pa.string():
            return pd.Series(values, dtype="str")
        numbers = np.array(values, np.float64)
        if not (unit := self._unit(name)):
            return pd.Series(numbers)
        if (np.abs(numbers * unit) > 1e12).any():
            raise InputError(
                f"column {name!r} of {self.source.path!r} has a date format, but holds "
                f"{numbers[np.nanargmax(np.abs(numbers))]:g}, which is no date; mend its format"
            )
        return pd.Series(_ORIGINS[self.program] + np.rint(numbers * unit * 1e6).astype("m8[us]"))

    def _unit(self, name: str) -> int | None:
        shown = (self.header.original_variable_types[name] or "").upper().rstrip("0123456789.")
        units = _TIME_FORMATS[self.program]
        return next((units[names] for names in units if re.fullmatch(names, shown)), None)


class ReadStatTable(LabelledTable):
    def __init__(self, sources: list[InputFile], options: TextOptions) -> None:
        self._opened = {source.path: _StatFile(source, options.encoding) for source in sources}
        super().__init__(sources, options)

    def _variables(self, source: InputFile, options: TextOptions) -> dict[str, LabelledColumn]:
        file = self._opened[source.path]
        return {
            name: variable_of(source, name, file.stored(name), file.labels(name), options)
            for name in file.header.column_names
        }

    def _frames(self, source: InputFile, columns: list[str]) -> Iterator[tuple[int, pd.DataFrame]]:
        file, start = self._opened[source.path], 0
        size = rows = max(1, CHUNK_CELLS // len(columns))
        declared = file.header.number_rows
        while rows == size and start != declared:
            values, _ = file.read(usecols=columns, row_offset=start, row_limit=size)
            frame = pd.DataFrame({name: file.column(name, values.pop(name)) for name in columns})
            if rows := len(frame):
                yield start, frame
            start += rows
        if declared is not None and start != declared:
            raise file.damaged(f"it has {start:,} of its {declared:,} rows")
