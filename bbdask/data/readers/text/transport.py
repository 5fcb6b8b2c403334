"""The checks of a SAS transport file that pyreadstat leaves out.

It would read a file that was cut short as a shorter table, and a second data set as more rows.
"""

import re

from bbdask.data.readers.text.streams import InputFile
from bbdask.errors import InputError, StorageError

_RECORD = 80
_BLOCK = _RECORD << 16
_HEADER = re.compile(rb"HEADER RECORD\*{7}(\w+) *HEADER RECORD!{7}(.{32})", re.DOTALL)
_DESCRIPTION = 140  # the bytes for one variable, whose width is in the fifth and sixth


def check_transport(source: InputFile) -> None:
    """Refuse all but one data set that ends, after a whole row, with a whole record."""
    headers, size, last = [], 0, b""
    with source.open() as stream:
        while block := stream.read(_BLOCK):
            if not size and block.startswith(b"**COMPRESSED**"):
                raise InputError(
                    f"{source.path!r} is from PROC CPORT, which only SAS can read; save it as "
                    ".sas7bdat, or with the XPORT engine"
                )
            found = (each for each in _HEADER.finditer(block) if each.start() % _RECORD == 0)
            headers += [(each[1], size + each.start() + _RECORD, each[2]) for each in found]
            size, last = size + len(block), block[-_RECORD:]
        if sum(kind.startswith(b"MEMB") for kind, _, _ in headers) > 1:
            raise InputError(f"{source.path!r} holds several data sets; save each on its own")
        starts = {kind[:3]: (start, text) for kind, start, text in headers}
        is_whole = size % _RECORD == 0 and starts.keys() >= {b"NAM", b"OBS"}
        if is_whole:
            (names, counts), (rows, stated) = starts[b"NAM"], starts[b"OBS"]
            stream.seek(names)
            variables = (stream.read(_DESCRIPTION) for _ in range(_number(counts[:10])))
            width = sum(int.from_bytes(variable[4:6]) for variable in variables)
            count, rest = divmod(size - rows, max(width, 1))
            padded = rest < _RECORD and not last[_RECORD - rest :].strip(b" ")
            is_whole = padded and count >= _number(stated[:15])  # only version 8 states it
    if not is_whole:
        raise StorageError(
            f"{source.path!r} is not a whole SAS file (it ends too soon); copy or save it again"
        )


def _number(digits: bytes) -> int:
    return int(digits) if digits.strip().isdigit() else 0
