"""A data file, and what cannot safely be guessed about it."""

import codecs
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import IO

from streamvi.errors import InputError


class UnreadableError(Exception):
    """The message completes 'Cannot read FILE: '."""


@dataclass(frozen=True)
class File:
    """A data file, to give in place of its path. An option that is left out is detected.

    Args:
        path: a data file, a folder of Parquet files, an open file, or "-" for standard input.
        separator: the character between a text file's cells.
        decimal: "." or ",". The other may then group thousands, as in 1,234.5.
        encoding: of a text file, by Python's name for it.
        sheet: the name of a workbook's sheet.
        missing: one or more further marks of missing values, such as "?" or -99.
    """

    path: str | os.PathLike | IO
    _: KW_ONLY
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: str | float | Sequence[str | float] | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.path, str | os.PathLike) or is_open_file(self.path)):
            raise InputError(
                f"path must be a path or an open file, not {type(self.path).__name__}."
            )
        missing_marks(self)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if (mark := self.separator) is not None and not (
            isinstance(mark, str) and len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0'
        ):
            raise InputError(f"separator must be one ASCII character, not {mark!r}.")
        try:
            "a".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, TypeError) as error:
            raise InputError(f"There is no text encoding {self.encoding!r}.") from error


def is_open_file(data: object) -> bool:
    return all(callable(getattr(data, method, None)) for method in ("read", "readline"))


def missing_marks(file: File) -> list[str]:
    """The option `missing`, as a list of text."""
    given = () if file.missing is None else file.missing
    marks = given if isinstance(given, list | tuple | set) else [given]
    if not all(isinstance(mark, str | Real) for mark in marks):
        raise InputError(f"missing must be text or numbers, not {file.missing!r}.")
    return [str(mark).strip() for mark in marks]


def option(name: str, value: str) -> str:
    """How to give an option, in Python and on the command line."""
    return f"sv.File(path, {name}={value!r}) or --{name}{'=' if value[:1] == '-' else ' '}{value!r}"
