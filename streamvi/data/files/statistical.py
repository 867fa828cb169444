"""The files of Stata, SPSS and SAS, whose numbers may stand for labels."""

import io
import struct
import tempfile
import warnings
from pathlib import Path

import pandas as pd

from streamvi.data.files.file import UnreadableError
from streamvi.errors import import_extra

_DAMAGE = ArithmeticError, LookupError, StopIteration, ValueError, struct.error


def _labelled(codes: pd.Series, labels: pd.Series) -> pd.Series:
    """A factor in the order of its codes, if every value has a label. Otherwise the numbers."""
    named = labels.astype(object)
    if not all(isinstance(label, str) for label in named[codes.notna()].unique()):
        return codes
    return pd.Series(pd.Categorical(named, named[codes.sort_values().index].dropna().unique()))


def _without_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """These programs write missing text as empty text."""
    text = [
        name for name, dtype in frame.dtypes.items() if dtype.kind == "O" and dtype != "category"
    ]
    return frame.assign(**{name: frame[name].mask(frame[name] == "") for name in text})


def read_stata(content: io.BytesIO) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            codes = pd.read_stata(io.BytesIO(content.getvalue()), convert_categoricals=False)
            labels = pd.read_stata(content)
    except _DAMAGE as error:
        raise UnreadableError(f"it looks like a Stata file, but: {error}") from error
    factors = {
        name: _labelled(codes[name], labels[name]) for name in labels.select_dtypes("category")
    }
    return _without_blanks(codes.assign(**factors))


def read_with_readstat(content: io.BytesIO, kind: str) -> pd.DataFrame:
    """`kind` is "sav" for SPSS, and "sas7bdat" or "xport" for SAS."""
    readstat = import_extra("pyreadstat", "spss")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "data").write_bytes(content.getbuffer())
        try:
            frame, facts = getattr(readstat, f"read_{kind}")(str(path))
        except (*_DAMAGE, readstat.ReadstatError, readstat.PyreadstatError) as error:
            raise UnreadableError(f"it looks like an SPSS or SAS file, but: {error}") from error
    pairs = facts.variable_value_labels.items()
    factors = {name: _labelled(frame[name], frame[name].map(labels)) for name, labels in pairs}
    return _without_blanks(frame.assign(**factors))
