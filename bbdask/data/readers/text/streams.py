"""From a path to blocks of UTF-8 bytes: fsspec, compression and encodings."""

import bz2
import codecs
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO, Any

import fsspec
import pyarrow as pa

from bbdask.data.readers.formats import LABELLED_SUFFIXES
from bbdask.data.retries import with_retries
from bbdask.errors import BBDaskError, InputError, StorageError, listing, option

LONGEST_ROW = 16 << 20
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_DECOMPRESSORS: dict[bytes | tuple[bytes, ...], Any] = {
    b"\x1f\x8b": gzip.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_TABLES = (".csv", ".tsv", ".tab", ".xlsx", ".xls", *LABELLED_SUFFIXES)
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


@dataclass(frozen=True)
class InputFile:
    """A file that can be opened again and again."""

    path: str
    storage_options: Mapping[str, Any] | None = None

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The decompressed bytes. Compression is told from the content, as names can lie."""
        try:
            with ExitStack() as stack:
                # Not `fsspec.open`, which takes the brackets of "data[1].csv" for a glob.
                system, path = fsspec.core.url_to_fs(self.path, **self.storage_options or {})
                stream = stack.enter_context(with_retries(system).open(path))
                magic = stream.read(10)
                stream.seek(0)
                if magic.startswith((b"PK\3\4", b"PK\5\6")):
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                        stream = stack.enter_context(self._member(archive))
                    stream.seek(0)
                for start, decompress in _DECOMPRESSORS.items():
                    if magic.startswith(start):
                        stream = stack.enter_context(decompress(stream))
                yield stream
        except BBDaskError:
            raise
        except FileNotFoundError as error:
            raise StorageError(f"there is no file {self.path!r}") from error
        except _DAMAGE as error:
            raise StorageError(
                f"{self.path!r} cannot be read ({error}); if it is damaged or was cut short, "
                "copy it again"
            ) from error

    def stamp(self) -> list[Any]:
        """What changes when the file is written again."""
        system, path = fsspec.core.url_to_fs(self.path, **self.storage_options or {})
        try:
            info = with_retries(system).info(path)
        except OSError:  # opening it will say why
            return []
        return [info.get(key) for key in ("size", "mtime", "ETag")]

    def _member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        names = [name for name in archive.namelist() if not _is_junk(name)]
        tables = [name for name in names if name.lower().endswith(_TABLES)] or names
        if len(tables) != 1:
            held = f"several files ({listing(tables)})" if tables else "no file"
            raise InputError(f"{self.path!r} holds {held}; unzip it and name the ones to read")
        try:
            return archive.open(tables[0])
        except RuntimeError as error:  # a password, or a method that Python lacks
            raise InputError(f"{self.path!r} cannot be opened ({error}); unzip it") from error

    def blocks(self, encoding: str | None, size: int) -> Generator[bytes]:
        """The text as UTF-8. What claims to be UTF-8 is checked later, column by column."""
        with self.open() as stream:
            block = stream.read(max(size, 4))
            mark = next((mark for mark in _MARKS if block.startswith(mark)), b"")
            encoding = _MARKS.get(mark) or encoding or _unmarked_encoding(block[:1000])
            is_utf8 = codecs.lookup(encoding).name in ("utf-8", "utf-8-sig")
            decoder, line = codecs.getincrementaldecoder(encoding)(), 1
            block = block[len(mark) :] or stream.read(size)
            try:
                while block:
                    if not is_utf8:
                        block = decoder.decode(block).encode()
                        line += block.count(b"\n")
                    yield block
                    block = stream.read(size)
                decoder.decode(b"", final=True)
            except UnicodeDecodeError as error:
                line += error.object[: error.start].decode(encoding, "replace").count("\n")
                raise InputError(
                    f"{self.path!r}, line {line}: {error.object[error.start : error.end]!r} is "
                    f"not {encoding} text; the file is damaged, or needs another "
                    + option("encoding=")
                ) from None


def _is_junk(name: str) -> bool:
    path = PurePosixPath(name)
    hidden = path.name.startswith(".") or path.name.lower() in ("thumbs.db", "desktop.ini")
    return hidden or name.endswith("/") or "__MACOSX" in path.parts


def _unmarked_encoding(start: bytes) -> str:
    """UTF-16 shows in its zero bytes: digits and delimiters have one, always on the same side."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def whole_lines(blocks: Iterator[bytes], path: str) -> Iterator[bytes]:
    """The same bytes, in blocks that end where a line does."""
    rest = b""
    for block in blocks:
        # A last \r waits for the \n that may follow it.
        end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
        if end:
            yield b"".join([rest, memoryview(block)[:end]])
            rest = b""
        rest += block[end:]
        if len(rest) > LONGEST_ROW:
            raise InputError(f"{path!r} has a line of over {LONGEST_ROW >> 20} MiB; is it CSV?")
    if rest := rest.rstrip(b"\x1a"):  # DOS ends a file with Ctrl-Z
        yield rest + b"\n"
