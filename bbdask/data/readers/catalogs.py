"""Table formats, in which a log and not the folder says which files are current."""

import re
from collections.abc import Callable

from bbdask.data.locations import Location

DELTA = "Delta"

# A format's mark: a pattern for a name in its folder, and one for a name inside that, if needed.
_MARKS = {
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


def table_format(folder: Location, names_in: Callable[[Location], list[str]]) -> str | None:
    """The format of the table whose folder this is, if it is one."""
    names = names_in(folder)
    for form, (mark, inner) in _MARKS.items():
        for name in filter(re.compile(mark).fullmatch, names):
            if inner is None or any(re.fullmatch(inner, n) for n in names_in(folder / name)):
                return form
    return None
