"""Bring a document of an earlier format version up to the current one."""

from typing import Any


def upgraded(document: dict[str, Any]) -> dict[str, Any]:
    if document["version"] < 2:
        document["recipe"]["family"] = "gaussian"
        document["answer"]["curvature"] = None
        document["fit"]["shared"] = [[None] * len(level) for level in document["fit"]["levels"]]
        if document["rows"] is not None:
            document["rows"]["crossed"] = []
    return document
