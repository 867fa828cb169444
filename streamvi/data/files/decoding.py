"""The characters of a text file."""

import codecs
import re
from collections.abc import Iterator

from streamvi.data.files.file import UnreadableError, option
from streamvi.data.files.opening import Opener

PIECE = 2**22  # bytes
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _contents(opener: Opener) -> Iterator[bytes]:
    with opener() as stream:
        while content := stream.read(PIECE):
            yield content


def _decoded(opener: Opener, encoding: str, errors: str = "strict") -> Iterator[str]:
    return codecs.iterdecode(_contents(opener), encoding, errors)


def detect(opener: Opener, named: str | None) -> str:
    """An encoding in which the whole file is text."""
    start = next(_contents(opener), b"")[:200]
    marked = [name for mark, name in _MARKS.items() if start.startswith(mark)][:1]
    if not marked and start.count(0) > len(start) / 4:
        marked = ["utf-16-le" if start.index(0) % 2 else "utf-16-be"]
    for encoding in [named] if named else marked or ["utf-8", "cp1252"]:
        try:
            if any("\0" in text and not named for text in _decoded(opener, encoding)):
                break
            return encoding
        except UnicodeError as error:
            if named:
                raise UnreadableError(f"it is not text in {named}") from error
            if encoding == "utf-8" and (line := _damaged_line(opener)):
                raise UnreadableError(f"it is UTF-8, but line {line} has a damaged byte") from error
    raise UnreadableError(
        "it is in no known format, nor text in UTF-8, UTF-16 or Windows-1252. Name any other "
        "encoding, as "
        f"in {option('encoding', 'shift_jis')}"
    )


def _damaged_line(opener: Opener) -> int | None:
    """The first line that is not UTF-8, if most of what lies beyond ASCII is."""
    beyond_ascii = bad = 0
    line = 1
    for text in _decoded(opener, "utf-8", "surrogateescape"):
        strays = [stray.start() for stray in re.finditer("[\udc80-\udcff]", text)]
        line += 0 if bad else text.count("\n", 0, strays[0] if strays else None)
        beyond_ascii += len(text) - len(text.encode("ascii", "ignore"))
        bad += len(strays)
    return line if beyond_ascii > 2 * bad else None


def characters(opener: Opener, encoding: str) -> Iterator[str]:
    for k, text in enumerate(_decoded(opener, encoding)):
        yield text.removeprefix("\N{BYTE ORDER MARK}" * (k == 0)).replace("\N{NO-BREAK SPACE}", " ")
