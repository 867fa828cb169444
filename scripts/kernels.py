"""Count what a program that XLA compiled for a GPU does, from its text."""

import math
import re
from collections import Counter

_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%\S+) = (.*?) ([a-z][\w-]*)\((.*)")
_FREE = set("parameter constant tuple get-tuple-element bitcast opt-barrier after-all".split())


def _bytes(shapes: str) -> int:
    found = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    sizes = ((int(bits or 8), map(int, filter(None, axes.split(",")))) for bits, axes in found)
    return sum(bits // 8 * math.prod(axes) for bits, axes in sizes)


def census(text: str) -> Counter[str]:
    """The numbers of "kernels", "scatters" among them, "waits" for the host, and "bytes".

    A kernel is taken to read and write its arrays whole. A loop of unknown length counts once, and
    a branch as its costliest case. The host waits to learn which way either of those goes.
    """
    pattern = r"^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}"
    found = re.findall(pattern, text, re.MULTILINE | re.DOTALL)
    bodies = {name: body for _, name, body in found}

    def count(name: str) -> Counter[str]:
        total, shapes = Counter[str](), {}
        for line in filter(None, map(_INSTRUCTION.match, bodies[name].splitlines())):
            result, shapes[line[1]], kind, rest = line.groups()
            names = re.findall(r"%[\w.-]+", rest)
            inner = [name for name in names if name in bodies]
            if kind == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                for key, value in count(inner[-1]).items():
                    total[key] += value * (int(known[1]) if known else 1)
                total["waits"] += not known
            elif kind in ("conditional", "call"):
                total += max(map(count, inner), key=lambda case: case["kernels"])
                total["waits"] += kind == "conditional"
            elif kind not in _FREE:
                touched = {result, *names}.intersection(shapes)
                total.update(kernels=1, bytes=sum(_bytes(shapes[name]) for name in touched))
                total["scatters"] += any(" scatter(" in bodies[name] for name in inner)
        return total

    return count(next(name for entry, name, _ in found if entry))
