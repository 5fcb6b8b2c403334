"""Which legacy code page a file is in, judged by how much like words its labels read.

Detectors that are trained on prose misjudge a few place names among numbers.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache

from bbdask.data.readers.text.streams import InputFile, whole_lines
from bbdask.errors import InputError, listing, option, warn

_WESTERN = "äöüßéèàçáíóúñãêâôåøæ"
_CYRILLIC = "оеаинтсрвлкмдпуяыьгзбчйжі"
#: For each page, a handicap for being rare, and its frequent letters.
_PAGES = {
    "cp1252": (0.0, _WESTERN + "Šœºª"),
    "cp1250": (0.6, "áéíóúöüýčěřšžůłąęśżńćőűăşţ"),
    "cp1251": (0.6, _CYRILLIC),
    "gbk": (0.6, ""),
    "cp932": (0.6, ""),
    "mac_roman": (0.5, _WESTERN),
    "cp850": (0.5, _WESTERN),
    "cp949": (1.2, ""),
    "cp950": (1.2, ""),
    "cp1254": (1.0, "çöüğışİ"),
    "cp1253": (1.5, "αοιετσνηυρπκμλςάέίόή"),
    "cp1257": (1.8, "āēīūėšžąįųõäöü"),
    "cp1255": (1.8, "יוהלארתבמשנםעדח"),
    "cp1256": (1.8, "اليمونرتبةعدسه"),
    "cp866": (1.8, _CYRILLIC),
    "cp852": (2.4, "áéíóúýčěřšžůłąęśżńćőű"),
    "cp874": (2.4, "านรอกเงมยลวดทสตะีัิ่้"),
}
#: For the pages with two bytes to a character: the everyday ones, and the cost of each.
_EVERYDAY = {
    "gbk": (rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]", 1.5),
    "cp932": (rb"[\x81-\x83\x88-\x98].", 1.5),
    "cp949": (rb"[\xb0-\xc8][\xa1-\xfe]", 1.3),
    "cp950": (rb"[\xa1\xa4-\xc6].", 1.6),
}
_SIGNS = "\u00a0€£¥°§²³µ–—’“”«»¡¿№×±"
_WORD_ENDS = "ìòù"  # as in Italian
#: Pages whose costs are this close are both likely.
_CLOSE = 0.55
_MAX_PIECES = 2000
# Digits and the usual delimiters lie below "@", and are never half of a character.
_PIECE = re.compile(rb"[@-\xff]+")


class CodePages:
    """The encodings of one table's files, where the user has named none."""

    def __init__(self, sources: list[InputFile]) -> None:
        self._sources = sources
        self._found: dict[str, str] = {}

    def to_utf8(self, path: str, lines: bytes) -> bytes:
        """Whole lines of a file, which is read from its top, as UTF-8."""
        if path not in self._found:
            if lines.isascii():
                return lines
            if _is_utf8(lines):
                self._found[path] = "utf-8"
            else:
                self._guess()
        page = self._found[path]
        # Escapes keep apart the labels whose bytes this page lacks.
        return lines if page == "utf-8" else lines.decode(page, "backslashreplace").encode()

    def _guess(self) -> None:
        """Settle all files at once, so that a label reads the same in each."""
        samples = {source.path: _sample(source) for source in self._sources}
        found = dict.fromkeys(samples, "utf-8")
        legacy = {
            path: pieces
            for path, pieces in samples.items()
            if path not in self._found and not _has_utf8(pieces)
        }
        others = [piece for path in samples.keys() - legacy for piece in samples[path]]
        known = set(_words(filter(_is_utf8, others), "utf-8"))
        shared = next(iter(_ranked(set().union(*legacy.values()), known)))
        readings: dict[bytes, str] = {}
        for path in sorted(legacy, key=lambda path: -len(legacy[path])):
            pieces = legacy[path]
            page, *rivals = _likely(pieces, known, shared)
            rivals = [r for r in rivals if _shape(pieces, r, known) != _shape(pieces, page, known)]
            for piece in pieces:
                other = readings.setdefault(piece, page)
                if _read(piece, other) != _read(piece, page):
                    rivals.append(other)
            if rivals:
                raise InputError(
                    f"{path!r} is not UTF-8, and its values or levels differ between the likely "
                    f"code pages; {_choice(pieces, [page, rivals[0]])}"
                )
            found[path] = page
            known.update(_words(pieces, page))
        self._found = found | self._found
        for page in dict.fromkeys(found[path] for path in legacy):
            paths = [path for path in legacy if found[path] == page]
            examples = [_read(piece, page)[:30] for piece in sorted(legacy[paths[0]])[:3]]
            warn(
                f"the text of {listing(paths, 3)} is not UTF-8 and was read as {page}, which "
                f"gives {listing(examples)}; {option('encoding', page)} confirms that, or name "
                "another"
            )


def encoding_advice(value: bytes) -> str:
    """Show how some likely code pages read `value`. Only the user knows which is right."""
    return _choice([value], list(_ranked(_pieces([value])))[:3])


def _choice(pieces: Collection[bytes], pages: list[str]) -> str:
    piece = max(sorted(pieces), key=lambda piece: len({_read(piece, page) for page in pages}))
    shown = [f"{option('encoding', page)} reads {_read(piece, page)[:40]!r}" for page in pages]
    return "name the file's code page: " + ", ".join(shown)


def _sample(source: InputFile) -> set[bytes]:
    """Stretches of letters that are not ASCII, from all parts of a file."""
    pieces: set[bytes] = set()
    for block in whole_lines(source.blocks(None, 4 << 20), source.path):
        lines = [] if block.isascii() else [x for x in block.splitlines() if not x.isascii()]
        pieces |= _pieces(lines[:1000] + lines[1000 :: len(lines) // 1000 + 1] + lines[-10:])
        if len(pieces) >= _MAX_PIECES:
            break
    return set(sorted(pieces)[:: len(pieces) // _MAX_PIECES + 1])


def _pieces(lines: list[bytes]) -> set[bytes]:
    return {piece for piece in _PIECE.findall(b"\n".join(lines)) if not piece.isascii()}


def _is_utf8(text: bytes) -> bool:
    return text.decode(errors="replace").encode() == text


def _has_utf8(pieces: set[bytes]) -> bool:
    """Whether a file is UTF-8 at least in part. A word of a code page can be so by chance."""
    valid = set(filter(_is_utf8, pieces))
    if not valid or valid == pieces:
        return valid == pieces
    page = next(iter(_ranked(pieces - valid)))
    return any(
        _cost(piece.decode(), page) + 2 < _cost(_read(piece, page), page) for piece in valid
    ) and (page not in _EVERYDAY or 5 * len(valid) > len(pieces))


def _read(piece: bytes, page: str) -> str:
    return piece.decode(page, "replace")


def _words(pieces: Iterable[bytes], page: str) -> list[str]:
    text = unicodedata.normalize("NFC", _read(b" ".join(pieces), page))
    return [word for word in text.replace("|", " ").split() if not word.isascii()]


def _shape(pieces: set[bytes], page: str, known: set[str]) -> tuple[int, int]:
    """What numbers depend on: the bars that part values, and the words that match other files'."""
    return _read(b" ".join(pieces), page).count("|"), len(known.intersection(_words(pieces, page)))


def _likely(pieces: set[bytes], known: set[str], shared: str) -> list[str]:
    """The likely pages for one file, best first. It takes evidence to leave the `shared` one."""
    costs = _ranked(pieces, known)
    best = next(iter(costs))
    if costs[shared] <= costs[best] + _PAGES[shared][0] + 1:
        best = shared
    return [best, *(page for page in costs if page != best and costs[page] <= costs[best] + _CLOSE)]


def _ranked(pieces: Collection[bytes], known: Collection[str] = ()) -> dict[str, float]:
    """The cost of reading these pieces in each page, least first. Known words speak for a page."""
    costs = {}
    for page, (handicap, _) in _PAGES.items():
        cost = sum(_cost(_read(piece, page), page) for piece in pieces)
        costs[page] = handicap + cost - 3 * sum(word in known for word in _words(pieces, page))
    return dict(sorted(costs.items(), key=lambda item: item[1]))


@lru_cache(1 << 16)
def _cost(text: str, page: str) -> float:
    """How unlike a word this is: about 1 for each frequent letter, and more for anything odd."""
    cost = 0.0
    for before, char, after in zip(f" {text}", text, f"{text[1:]} ", strict=False):
        if before.islower() and char.isupper() and not (before + char).isascii():
            cost += 3
        if char.isascii():
            continue
        beside_ascii = any(x.isascii() and x.isalpha() for x in (before, after))
        code = char.encode(page, "ignore")
        if not code:
            cost += 10
        elif len(code) == 2:
            everyday, each = _EVERYDAY[page]
            cost += (each if re.fullmatch(everyday, code) else 5) + 2 * beside_ascii
        elif char in _SIGNS:
            inside = before.isalpha() and after.isalpha()
            cost += 1 + (char not in "\u00a0’–") * (2 * inside + after.isalpha())
        elif unicodedata.category(char)[0] not in "LM":
            cost += 4
        elif unicodedata.name(char).startswith("LATIN"):
            cost += _rarity(char, page) + (not beside_ascii)
            if char in _WORD_ENDS:
                cost += 1 if after.isalpha() else -1
        else:
            # In other scripts every letter counts, and they do not mix with ASCII.
            cost += _rarity(char, page) - 0.3 * (not char.isupper())
            cost += 3 * beside_ascii + 0.8 * (len(text) == 1)
    return cost


def _rarity(letter: str, page: str) -> int:
    frequent = _PAGES[page][1]
    return 1 if letter in frequent or letter.lower() in frequent else 2
