"""Get at a file's bytes, as often as need be, wherever they are and however they are packed."""

import bz2
import contextlib
import functools
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from streamvi.data.files.file import File, UnreadableError
from streamvi.errors import InputError
from streamvi.frozen import Frozen

Opener = Callable[[], contextlib.AbstractContextManager[IO[bytes]]]
ZIP = b"PK\x03\x04"
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_DAMAGE = EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
_NOT_DATA = r"(?i)(.*/)?(\.|__MACOSX/|read ?me|licen[cs]e).*|.*(/|\.md|\.pdf)"


@contextlib.contextmanager
def naming(path: object) -> Iterator[None]:
    """Blame whatever goes wrong within on a file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (pa.ArrowException, UnreadableError) as error:
        raise InputError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error


class OpenFile(Frozen):
    """A file that can be read twice. What comes from a pipe or an open file is kept in memory."""

    options: File
    title: str
    """What errors call it."""
    opener: Opener
    path: Path | None = None
    """Where those very bytes are on disk, if they are."""
    encoding: str | None = None
    """If it came as text, the encoding in which it is kept."""

    @staticmethod
    def on_disk(file: File) -> bool:
        if not isinstance(file.path, str | os.PathLike) or file.path == "-":
            return False
        path = Path(file.path).expanduser()
        return os.path.isfile(path) or os.path.isdir(path) or not os.path.exists(path)

    @classmethod
    def of(cls, file: File) -> "OpenFile":
        given: Any = getattr(sys.stdin, "buffer", sys.stdin) if file.path == "-" else file.path
        if named := isinstance(given, str | os.PathLike):
            given = Path(given).expanduser()
        if cls.on_disk(file):
            return cls(file, str(given), functools.partial(given.open, "rb"), given)
        title = given if named else getattr(given, "name", None)
        title = str(title) if isinstance(title, str | Path) else "the open file"
        with naming(title):
            try:
                content = given.read_bytes() if named else given.read()
            except ValueError as error:  # it is closed, or is not text in its own encoding
                raise UnreadableError(error) from error
        encoding = "utf-8" if isinstance(content, str) else None
        content = content.encode(errors="replace") if encoding else content
        return cls(file, title, functools.partial(io.BytesIO, content), None, encoding)

    @property
    def name(self) -> str:
        return os.path.basename(self.title)

    def start(self) -> bytes:
        """Its first bytes, which tell its format."""
        with self.opener() as stream:
            return stream.read(512)

    def content(self) -> io.BytesIO:
        with self.opener() as stream:
            return io.BytesIO(stream.read())

    def unpacked(self) -> "OpenFile":
        """The data within any compression, or within a zip archive that is not a workbook."""
        file = self
        for _ in range(3):
            start = file.start()
            found = (a for magic, a in _DECOMPRESSORS.items() if re.match(magic, start))
            if not (unpack := _member(file) if start.startswith(ZIP) else next(found, None)):
                break
            file = replace(file, opener=functools.partial(_within, file.opener, unpack), path=None)
        return file


@contextlib.contextmanager
def _within(opener: Opener, unpack: Callable[[IO[bytes]], Any]) -> Iterator[IO[bytes]]:
    with opener() as packed:
        try:
            with unpack(packed) as stream:
                yield stream
        except _DAMAGE as error:
            raise UnreadableError("the compressed file is damaged or cut short") from error


def _member(file: OpenFile) -> Callable[[IO[bytes]], IO[bytes]] | None:
    """What opens the one data file in a zip archive. A workbook has none."""
    with file.opener() as stream:
        try:
            members = zipfile.ZipFile(stream).infolist()
        except (*_DAMAGE, NotImplementedError, ValueError):
            return None
    if {"[Content_Types].xml", "mimetype"} & {member.filename for member in members}:
        return None
    members = [member for member in members if not re.fullmatch(_NOT_DATA, member.filename)]
    if len(members) != 1:
        listed = "".join(f", {member.filename}" for member in members[:5])
        raise UnreadableError(f"the archive has {len(members)} data files{listed}. Unpack it first")

    def opened(stream: IO[bytes]) -> IO[bytes]:
        try:
            return zipfile.ZipFile(stream).open(members[0].filename)
        except RuntimeError as error:
            raise UnreadableError("it is encrypted, or packed in a rare way. Unpack it") from error

    return opened
