"""Which files a path, a folder or a glob stands for."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from glob import has_magic
from typing import Any

from bbdask.data.locations import Location
from bbdask.data.readers.formats import SUFFIXES
from bbdask.errors import InputError, StorageError, listing, warn

DELTA = "Delta"
# Table formats, in which a log and not the folder says which files are current.
# A format's mark: a pattern for a name in its folder, and one for a name inside that, if needed.
_TABLE_MARKS = {
    DELTA: ("_delta_log", None),
    "Hudi": (r"\.hoodie(_partition_metadata.*)?", None),
    "Iceberg": ("metadata", r".*\.metadata\.json(\.gz)?"),
    "Paimon": ("snapshot", r"snapshot-\d+"),
    "Lance": ("_versions", r"\d+\.manifest"),
    "Hive ACID": (r"((delete_)?delta_0\d{6}|base)_0\d{6}(_v?\d+)*|_orc_acid_version", None),
    "DuckLake": (r"ducklake-[0-9a-f-]{36}(-delete)?\.parquet", None),
    "Spark streaming (_spark_metadata)": ("_spark_metadata", None),
    "Databricks (_started_, _committed_)": (r"_(started|committed)_(vacuum)?\d+", None),
}
_ZARR_MARKS = {"zarr.json", ".zgroup", ".zarray", "_bbdask"}
_DATA = f"({'|'.join(map(re.escape, [*SUFFIXES, '.zarr']))})"
_NOT_DATA = re.compile(
    r"(?i)^((readme|licen[cs]e)(\.txt)?|thumbs\.db|desktop\.ini|(~\$|\.~lock|\._).*)$"
    r"|\.(md|crc|md5|sha\d+|log|pdf|html|ya?ml|py|r|do|ipynb|sas|sas7bcat|sps|spv)$"
    r"|(\$folder\$|:zone\.identifier)$"
    r"|(meta|schema|manifest|info|config|package|state).*\.json$"
)
_NOT_DATA_FOLDER = re.compile(
    r"\.(git|hg|svn|dvc|idea|vscode|venv|ipynb_checkpoints|Rproj\.user|\w*cache|Trash.*)"
    r"|__MACOSX|__pycache__|_delta_log|_change_data"
)
# What a download, a copy, a writer or an editor leaves beside the data.
_LEFTOVER = re.compile(
    r"(?i)(\.(_copying_|te?mp|gstmp|part|partial|filepart|(cr)?download|pending|incomplete"
    r"|bak|backup|old|orig|swp)|~|^#.*#|\.in-?progress(\..*)?"
    r"|\.(partial|old)-([0-9a-f]{12}-\d+-)?[0-9a-f]{8}"
    rf"|{_DATA}\.(?!\d+$)[0-9a-f]{{8}}|\.(te?mp|bak){_DATA})$"
)
_COPY = re.compile(r"(?i)^copy of |( \(\d+\)|( -)? copy( \(?\d+\)?)?)(?=\.|$)")


@dataclass(frozen=True)
class DataFile:
    """A file, a Zarr store, or a part of the Delta table `delta`."""

    place: Location
    is_zarr: bool = False
    delta: Location | None = None


class FileFinder:
    """Finds the data under the paths of one table, listing each folder once."""

    def __init__(self) -> None:
        self._listings: dict[Location, dict[str, Any]] = {}
        self._tables: dict[Location, tuple[Location, str] | None] = {}
        self._skipped: dict[str, None] = {}
        self._unchecked: dict[Location, str] = {}

    def find(self, given: Location, alone: bool) -> tuple[Location, list[DataFile]]:
        """The part of a path that is no pattern, and the data there, in natural order."""
        kind = given.kind()
        if kind == "file":
            return given, [DataFile(given) if alone else self._named(given)]
        base, pattern = (given, []) if kind else _split(given)
        with given.guard("list"):
            found = _distinct(self._matching(base, pattern))
        if not found:
            but = f", only {listing(self._skipped)}, which are left out" if self._skipped else ""
            raise StorageError(f"there are no data files in {str(given)!r}{but}; check the path")
        return base, sorted(found, key=lambda item: natural_key(item.place.path))

    def report(self) -> None:
        """Warn of whatever may make the rows too few or too many."""
        if self._skipped:
            warn(
                f"left out {listing(self._skipped)}: hidden, empty, unfinished, backup and JSON "
                "files are not read; if a copy is under way, wait for it, and if these hold "
                "data, rename them or give their paths in a list"
            )
        for folder, form in self._unchecked.items():
            warn(
                f"the files are read as listed, though {str(folder)!r} is a table of the format "
                f"{form}; only its log knows whether they are current"
            )

    def _named(self, file: Location) -> DataFile:
        """One of a list of files, which may be what a shell made of a glob."""
        if table := self._table_around(file.resolved().parent):
            if table[1] == DELTA:
                return DataFile(file, delta=table[0])
            self._unchecked[table[0]] = table[1]
        return DataFile(file)

    def _matching(self, folder: Location, pattern: list[str]) -> Iterator[DataFile]:
        if pattern in ([], ["**"]):
            yield from self._in_folder(folder)
            return
        (part, *rest), entries = pattern, self._listing(folder)
        if part == "**":
            yield from self._matching(folder, rest)
            rest = pattern
        # A name that exists stands for itself, whatever its characters.
        literal = part in entries
        for name in [part] if literal else [n for n in entries if fnmatchcase(n, part)]:
            asked_for = literal or bool(_LEFTOVER.search(part))
            if entries[name]["type"] == "directory":
                if asked_for or self._is_data(folder, name):
                    yield from self._matching(folder / name, rest)
            elif not rest and (asked_for or self._is_data(folder, name)):
                yield DataFile(folder / name, delta=self._delta_around(folder))

    def _in_folder(self, folder: Location) -> Iterator[DataFile]:
        if _ZARR_MARKS.intersection(self._listing(folder)):
            yield DataFile(folder, is_zarr=True)
        elif delta := self._delta_around(folder):
            yield DataFile(folder, delta=delta)
        else:
            for name, entry in self._listing(folder).items():
                if self._is_data(folder, name):
                    is_folder = entry["type"] == "directory"
                    yield from (
                        self._in_folder(folder / name) if is_folder else [DataFile(folder / name)]
                    )

    def _is_data(self, folder: Location, name: str) -> bool:
        """Whether to read this. What is left out, and yet might hold rows, is noted."""
        entries = self._listing(folder)
        size = entries[name].get("size")
        if entries[name]["type"] == "directory":
            finished = name == "_temporary" and "_SUCCESS" in entries
            if finished or _NOT_DATA_FOLDER.fullmatch(name):
                return False
            # A column may be named _id, and a value may end in .old.
            doubtful = "=" not in name and (name.startswith((".", "_")) or _LEFTOVER.search(name))
        else:
            hidden = name.startswith(".") or (name.startswith("_") and "=" not in name)
            is_marker = size == 0 or (hidden and not re.match(r"[._]+(part|\d)", name))
            if _NOT_DATA.search(name) or (is_marker and not re.search(_DATA, name.lower())):
                return False
            doubtful = hidden or size == 0 or _LEFTOVER.search(name) or name.endswith(".json")
            original = _COPY.sub("", name)
            if not doubtful and original != name and entries.get(original, {}).get("size") == size:
                warn(
                    f"{str(folder / name)!r} looks like a copy of {original!r}, and both are "
                    "read; if it is one, move it away, or its rows count twice"
                )
        if doubtful:
            self._skipped[str(folder / name)] = None
        return not doubtful

    def _delta_around(self, folder: Location) -> Location | None:
        """The Delta table that a folder is or lies in. A table of another format is refused."""
        table = self._table_around(folder.resolved())
        if table and table[1] != DELTA:
            raise InputError(
                f"{str(table[0])!r} is a table of the format {table[1]}, which bbdask cannot "
                "read: its folder may hold deleted or uncommitted rows; export it to plain "
                "Parquet, or pass a data frame from a library that reads it"
            )
        return table[0] if table else None

    def _table_around(self, folder: Location) -> tuple[Location, str] | None:
        if folder not in self._tables:
            form = self._table_format(folder)
            table = (folder, form) if form else None
            if form != DELTA and folder.parent != folder:
                outer = self._table_around(folder.parent)
                # Databricks leaves its markers in the folders of Delta tables too.
                table = outer if outer and (outer[1] == DELTA or not table) else table
            self._tables[folder] = table
        return self._tables[folder]

    def _table_format(self, folder: Location) -> str | None:
        """The format of the table whose folder this is, if it is one."""
        names = self._names(folder)
        for form, (mark, inner) in _TABLE_MARKS.items():
            for name in filter(re.compile(mark).fullmatch, names):
                if inner is None or any(re.fullmatch(inner, n) for n in self._names(folder / name)):
                    return form
        return None

    def _names(self, folder: Location) -> list[str]:
        if folder in self._listings:
            return list(self._listings[folder])
        # The folders above the data need not be open to the user, and a web server has none.
        if "http" not in folder.fs.protocol and (folder.path or not folder.fs.async_impl):
            with suppress(PermissionError, FileNotFoundError, NotADirectoryError):
                return folder.entries()
        return []

    def _listing(self, folder: Location) -> dict[str, Any]:
        if folder not in self._listings:
            entries = self._listings[folder] = {}
            for entry in folder.fs.ls(folder.path, detail=True):
                place = Location(folder.fs, entry["name"].rstrip("/"))
                if entry.get("islink"):
                    entry = {"type": place.kind()}
                # An object store may have an empty object that marks a folder of its name.
                if place != folder and (entry["type"] == "directory" or place.name not in entries):
                    entries[place.name] = entry
        return self._listings[folder]


def _distinct(found: Iterable[DataFile]) -> list[DataFile]:
    """Each file once, though a link such as latest -> 2024 leads to its folder again."""
    first: dict[Location, DataFile] = {}
    for item in found:
        place = item.place
        real = place.resolved() if item.is_zarr else place.parent.resolved() / place.name
        if real not in first or real == place:
            first[real] = item
    return list(first.values())


def _split(pattern: Location) -> tuple[Location, list[str]]:
    """The folder above a pattern's first wildcard, and the names below it."""
    base, parts = pattern, list[str]()
    while has_magic(base.path) and base.kind() != "directory":
        base, parts = base.parent, [base.name, *parts]
    if not parts or (base.path and base.kind() != "directory"):
        raise StorageError(f"there is no file or folder {str(base)!r}; check the path")
    return base, parts


def natural_key(path: str) -> tuple[list[Any], str]:
    """Sort part.2 before part.10, as Dask does."""
    parts = re.split(r"([0-9]+)", path)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path
