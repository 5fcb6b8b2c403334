import itertools

import pyarrow as pa
import pytest

from bbdask.data.readers.text import delimited, records
from bbdask.data.readers.text.opening import open_text


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a new file, and give its path."""
    numbers = itertools.count()

    def write(content, suffix=".csv"):
        path = tmp_path / f"file{next(numbers)}{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return write


@pytest.fixture
def load():
    """Read files whole. `from_batches` fails unless all batches have the same types."""

    def whole(paths, columns=None, **options):
        file = open_text(paths if isinstance(paths, list) else [paths], **options)
        return pa.Table.from_batches(file.batches(columns or list(file.schema)))

    return whole


@pytest.fixture
def read(save, load):
    return lambda content, *columns, **options: load(save(content), list(columns), **options)


@pytest.fixture
def small_blocks(monkeypatch):
    """Make a file of a few kilobytes as awkward as one of gigabytes."""
    monkeypatch.setattr(records, "BLOCK_BYTES", 500)
    monkeypatch.setattr(delimited, "HEAD_BYTES", 1000)
