"""Chunk files: raw bytes and then their CRC32C, as Zarr's crc32c codec has them.

A chunk is checked against the checksum that the store recorded for it, not just against its own
last bytes. That also catches chunks that were swapped, or belong to a newer store.
"""

import errno
import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import google_crc32c
import numpy as np

from bbdask.data.locations import Location
from bbdask.data.store import rereads

# (path, checksum, start, at, end): fill the bytes `at` to `end` from the offset `start` of a file.
Request: TypeAlias = tuple[str, int, int, int, int]

CHECKSUM_BYTES = 4
MAX_REMEMBERED = 2**16
_BLOCK_BYTES = 2**18

# By path, what a file was like when it was found sound.
_verified: dict[str, Any] = {}


class BadChunkError(Exception):
    """Its arguments are a chunk's path, and what is wrong with it."""


def write_chunk(file: Location, values: np.ndarray) -> int:
    """Write a chunk and return its checksum. Two tasks may write the same one at once."""
    data = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
    checksum = google_crc32c.value(data)
    if file.local:
        # Not truncated, so that a second writer only ever puts the same bytes in place.
        flags = os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0)
        with open(os.open(file.path, flags, 0o666), "wb") as stream:
            stream.write(data.data)
            stream.write(_trailer(checksum))
    else:
        file.fs.pipe_file(file.path, b"".join([data.data, _trailer(checksum)]))
    return checksum


def read_whole(fs: Any, path: str, checksum: int) -> np.ndarray:
    return _checked(path, _fetch(fs, [(path, None, None)])[0], checksum)


def read_ranges(store: Location, memory: np.ndarray, requests: Sequence[Request]) -> None:
    """Serve the requests. A file is verified once in a process, and again if it changes."""
    if not (store.local and hasattr(os, "preadv")):
        _read_remote(store.fs, memory, requests)
        return
    for path, checksum, start, at, end in _after_rereading(memory, requests):
        _read_local(path, checksum, start, memory[at:end])


def _after_rereading(memory: np.ndarray, requests: Sequence[Request]) -> Sequence[Request]:
    """Serve those for files that were verified and have not changed, and give the others."""
    if not rereads.AVAILABLE:
        return requests
    paths, stamps, others = [], [], []
    places: list[int] = []
    for request in requests:
        known = _verified.get(request[0])
        if known is not None and known[0] == request[1]:
            paths.append(request[0])
            stamps.append(known[1])
            places += request[2:]
        else:
            others.append(request)
    return others if paths and rereads.read_unchanged(memory, paths, stamps, places) else requests


def _read_local(path: str, checksum: int, start: int, out: np.ndarray) -> None:
    try:
        file = os.open(path, os.O_RDONLY)
    except (FileNotFoundError, NotADirectoryError):
        raise BadChunkError(path, "is missing") from None
    try:
        status = os.fstat(file)
        stamp = checksum, rereads.stamp_of(status)
        if not _fill(file, out, start):
            raise BadChunkError(path, "is cut short")
        if _verified.get(path) != stamp:
            end = status.st_size - CHECKSUM_BYTES
            found = google_crc32c.extend(_extend(0, file, 0, start), out)
            found = _extend(found, file, start + len(out), end)
            if found != checksum or os.pread(file, 5, max(end, 0)) != _trailer(checksum):
                raise BadChunkError(path, "fails its checksum")
            _remember(path, stamp)
    finally:
        os.close(file)


def _fill(file: int, out: np.ndarray, start: int) -> bool:
    done = os.preadv(file, [out.data], start)
    # One call reads at most 2 GB.
    return done == len(out) or (done > 0 and _fill(file, out[done:], start + done))


def _extend(checksum: int, file: int, start: int, stop: int) -> int:
    for at in range(start, stop, _BLOCK_BYTES):
        checksum = google_crc32c.extend(checksum, os.pread(file, min(_BLOCK_BYTES, stop - at), at))
    return checksum


def _read_remote(fs: Any, memory: np.ndarray, requests: Sequence[Request]) -> None:
    """Serve requests through fsspec: whole files to verify them, and then only the ranges."""
    sizes = {}  # of the files that are read by range
    for path, checksum, _, at, end in requests:
        seen, size = _verified.get(f"{hash(fs)}:{path}", (None, 0))
        # What takes most of a chunk may as well take all, and be verified anew.
        if seen == checksum and 2 * (end - at) < size:
            sizes[path] = size
    checksums = {path: checksum for path, checksum, *_ in requests}
    entire, found = [path for path in checksums if path not in sizes], {}
    for path, data in zip(entire, _fetch(fs, [(path, None, None) for path in entire]), strict=True):
        found[path] = _checked(path, data, checksums[path])
        _remember(f"{hash(fs)}:{path}", (checksums[path], len(found[path])))
    ranges = [(path, start, start + end - at) for path, _, start, at, end in requests]
    fetched = iter(_fetch(fs, [part for part in ranges if part[0] in sizes]))
    for path, _, start, at, end in requests:
        part = np.frombuffer(next(fetched), np.uint8) if path in sizes else found[path][start:]
        if len(part) < end - at:
            raise BadChunkError(path, "is cut short")
        memory[at:end] = part[: end - at]
    # Asked for last: if it is still there, the ranges came from the file that was verified.
    trailers = _fetch(fs, [(path, end, end + CHECKSUM_BYTES + 1) for path, end in sizes.items()])
    for path, trailer in zip(sizes, trailers, strict=True):
        if trailer != _trailer(checksums[path]):
            raise BadChunkError(path, "fails its checksum")


def _fetch(fs: Any, ranges: Sequence[tuple[str, int | None, int | None]]) -> list[bytes]:
    """The bytes of each (path, start, stop), all requested at once."""
    if not ranges:
        return []
    paths, starts, stops = map(list, zip(*ranges, strict=True))
    replies = fs.cat_ranges(paths, starts, stops, on_error="return")
    pairs = zip(replies, ranges, strict=True)
    return [_alone(fs, *part) if isinstance(reply, Exception) else reply for reply, part in pairs]


def _alone(fs: Any, path: str, start: int | None, stop: int | None) -> bytes:
    """A range that failed among the others. Only the file system's word on the file is damage."""
    try:
        return fs.cat_file(path, start=start, end=stop)
    except (FileNotFoundError, NotADirectoryError):
        raise BadChunkError(path, "is missing") from None
    except OSError as error:
        if error.errno == errno.EINVAL and start:  # the range begins past the end
            raise BadChunkError(path, "is cut short") from error
        raise


def _checked(path: str, data: bytes, checksum: int) -> np.ndarray:
    body = np.frombuffer(data, np.uint8)[:-CHECKSUM_BYTES]
    if data[-CHECKSUM_BYTES:] != _trailer(checksum) or google_crc32c.value(body) != checksum:
        raise BadChunkError(path, "fails its checksum")
    return body


def _trailer(checksum: int) -> bytes:
    return checksum.to_bytes(CHECKSUM_BYTES, "little")


def _remember(path: str, stamp: Any) -> None:
    if len(_verified) >= MAX_REMEMBERED:
        _verified.clear()
    _verified[path] = stamp
