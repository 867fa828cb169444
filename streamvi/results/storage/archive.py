"""The container: a zip of one JSON document and some .npy arrays. Nothing in it is ever run."""

import contextlib
import io
import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from streamvi.errors import InputError

FORMAT, VERSION = "streamvi-model", 3
_DOCUMENT = "model.json"

Document = dict[str, Any]
"""Parsed JSON, with arrays in place. What is read from it must be `checked` or `typed`."""


class ForeignError(Exception):
    """The message completes 'Cannot load FILE: '."""


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    partial = target.parent / f".streamvi-{secrets.token_hex(6)}.partial"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is not a regular file.")
        with partial.open("xb") as file:
            if target.exists():
                partial.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write(file: IO[bytes], document: Document) -> None:
    """Each array in the document becomes a member, and is replaced by {"npy": its name}."""
    with zipfile.ZipFile(file, "w") as archive:

        def store(value: np.generic | np.ndarray) -> object:
            if isinstance(value, np.generic):
                return value.item()
            name = f"{len(archive.filelist)}.npy"
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value, order="C"), (1, 0), False)
            return {"npy": name}

        text = json.dumps({"format": FORMAT, "version": VERSION, **document}, default=store)
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)


def read(file: IO[bytes]) -> Document:
    """The document, with its arrays in place. Together they are no larger than the file."""
    if file.read(2) != b"PK":
        raise ForeignError("it is not a streamvi model")
    left = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:

        def member(name: str) -> bytes:
            nonlocal left
            info = archive.getinfo(name)
            left -= info.file_size
            if info.compress_type != zipfile.ZIP_STORED or left < 0:
                raise ValueError(f"{name} is compressed, or larger than the file")
            return archive.read(info)

        text = member(_DOCUMENT) if _DOCUMENT in archive.namelist() else "{}"
        head = json.loads(text)
        if not isinstance(head, dict) or head.get("format") != FORMAT:
            raise ForeignError("it is not a streamvi model")
        if type(head["version"]) is not int or head["version"] < 1:
            raise ValueError(f"its version is {head['version']!r}")
        if head["version"] > VERSION:
            raise ForeignError(
                f"it has format version {head['version']}, and this streamvi reads up to "
                f"{VERSION}. Install a newer one"
            )

        def fetch(record: Document) -> Document | np.ndarray:
            return _array(member(record["npy"])) if list(record) == ["npy"] else record

        return json.loads(text, object_hook=fetch)


def _array(content: bytes) -> np.ndarray:
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    size = math.prod(shape) * dtype.itemsize
    if fortran or dtype.kind not in "biufmM" or stream.tell() + size != len(content):
        raise ValueError("an array has a wrong type or size")
    values = np.frombuffer(content, dtype, offset=stream.tell())
    return values.reshape(shape).astype(dtype.newbyteorder("="))


def require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"its {what} are not consistent")


def checked(value: object, *shape: int | None, kind: str = "f") -> np.ndarray:
    """A finite array of this shape, where None is any length. Floats must be 64-bit."""
    if not (
        isinstance(value, np.ndarray)
        and (value.dtype == float if kind == "f" else value.dtype.kind == kind)
        and value.ndim == len(shape)
        and all(wanted in (None, size) for wanted, size in zip(shape, value.shape, strict=True))
        and np.isfinite(value).all()
    ):
        raise ValueError(f"an array is not finite, or lacks the shape {shape}")
    return value


def typed(value: Any, *kinds: type) -> Any:
    """A JSON value of the first type, whose items (if any) are of the next, and so on."""
    if kinds[0] is not type(value):
        raise ValueError(f"{type(value).__name__} stands where {kinds[0].__name__} should")
    items: Any = value if kinds[1:] else ()
    for item in items:
        typed(item, *kinds[1:])
    return value
