"""A data file, and what cannot safely be guessed about it."""

import codecs
import os
from dataclasses import KW_ONLY, dataclass

from streamvi.errors import InputError


class UnreadableError(Exception):
    """The message completes 'Cannot read FILE: '."""


@dataclass(frozen=True)
class File:
    """A data file, to give in place of its path. An option that is left out is detected.

    Args:
        path: a delimited text, Parquet or .xlsx file, or a folder of Parquet files.
        separator: the character between a text file's cells.
        decimal: "." or ",". The other may then group thousands, as in 1,234.5.
        encoding: of a text file, by Python's name for it.
        sheet: the name of a workbook's sheet.
    """

    path: str | os.PathLike
    _: KW_ONLY
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise InputError(f"path must be a path, not {type(self.path).__name__}.")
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


def option(name: str, value: str) -> str:
    """How to give an option, in Python and on the command line."""
    return f"sv.File(path, {name}={value!r}) or --{name} {value!r}"
