"""What the readers of all formats have in common."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa

from bbdask.data.readers.spool import SpooledSource
from bbdask.data.readers.text.options import TextOptions
from bbdask.errors import InputError, unknown_column


class TextFile(SpooledSource):
    """One or more files as a table, with columns matched by name."""

    def __init__(self, names_by_path: Mapping[str, Sequence[str]], options: TextOptions) -> None:
        super().__init__()
        self.options, self._names_by_path = options, names_by_path
        self.names = list(dict.fromkeys(n for names in names_by_path.values() for n in names))
        by_column = options.missing_values if isinstance(options.missing_values, Mapping) else {}
        for name in [*options.types, *by_column]:
            if name not in self.names:
                raise unknown_column(name, self.names)

    def batches(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        for name in columns:
            for path, names in self._names_by_path.items():
                if name not in names:
                    raise InputError(
                        f"in {path!r}, {unknown_column(name, names)} (other files have it, and "
                        "every file must have the columns that are used)"
                    )
        return self._read(columns)

    @abstractmethod
    def _read(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        """The batches, none of them empty, of distinct columns that every file has."""
