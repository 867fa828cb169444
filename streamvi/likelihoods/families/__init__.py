"""Each module here is one family, which it defines as `FAMILY`. Users choose it by its name.

As in R, options may follow the name: "binomial(link = 'probit')", or "student_t(df = 4)".
"""

import functools
import importlib
import pkgutil
import re
import sys
from collections.abc import Hashable

import numpy as np

from streamvi.errors import InputError, choose
from streamvi.likelihoods.family import Family
from streamvi.runtime import Array

_SAME = {
    "binomial": "bernoulli",
    "beta": "Beta beta_family",
    "gaussian": "normal",
    "negative_binomial": "negative.binomial negativebinomial negbinomial nbinom2 nb",
    "ordinal": "cumulative",
    "student_t": "student t t_family",
    "zero_inflated_negative_binomial": "zero_inflated_negbinomial zinb",
    "zero_inflated_poisson": "zip",
}
"""What R's packages call the same families."""
_ANSWERS = {
    "Gamma": "R's has the inverse link by default. For the log link, use 'gamma'.",
    "lognormal": "Fit log(y) in the Gaussian family, or y in 'gamma'.",
    "quasibinomial": "Use 'binomial' with an effect for each row, or 'beta' for shares.",
    **dict.fromkeys(("quasipoisson", "nbinom1"), "Use 'negative_binomial'."),
}
_CALL = re.compile(r"\s*([\w.]+)\s*(?:\((.*)\))?\s*")
_OPTION = re.compile(r"\s*(?:(\w+)\s*=\s*)?(c\([^()]*\)|[^,()]+?)\s*(?:,|$)")


def names() -> list[str]:
    """The names of all the families, with the default first."""
    return sorted((m.name for m in pkgutil.iter_modules(__path__)), key="gaussian".__ne__)


def named(text: str, **options: object) -> type[Family]:
    """The family of this name, with the options in its text and any of these that are not None."""
    name, found = _parsed(text) if isinstance(text, str) else (text, {})
    for key, value in ((key, value) for key, value in options.items() if value is not None):
        if not isinstance(value, Hashable) or found.setdefault(key, value) != value:
            raise InputError(f"The family {text!r} cannot have {key}={value!r}.")
    if name == "Gamma" and "link" in found:
        name = "gamma"
    if isinstance(name, str) and name in _ANSWERS:
        raise InputError(f"There is no family {name!r}. {_ANSWERS[name]}")
    name = next((ours for ours, same in _SAME.items() if name in same.split()), name)
    if not isinstance(name, str) or f"{__name__}.{name}" not in sys.modules:
        choose("family", name, *names())
    family = importlib.import_module(f"{__name__}.{name}").FAMILY
    choose(f"The link of the family {name!r}", found.get("link", family.link), *family.links)
    if found.get("link") == family.link:
        del found["link"]
    for key in sorted(found.keys() - {"link", *family.options}):
        raise InputError(f"The family {name!r} has no option {key}.")
    return _configured(family, tuple(sorted(found.items()))) if found else family


def _read(arguments: str) -> dict[str, object] | None:
    found: dict[str, object] = {}
    for key, word in _OPTION.findall(arguments):
        try:
            many = word.startswith("c(")
            found[key or "link"] = tuple(map(float, word[2:-1].split(","))) if many else float(word)
        except ValueError:
            found[key or "link"] = word.strip("'\"")
    whole = not _OPTION.sub("", arguments).strip() and len(found) == len(_OPTION.findall(arguments))
    return found if whole else None


def _parsed(text: str) -> tuple[str, dict[str, object]]:
    call = _CALL.fullmatch(text)
    options = _read(call[2] or "") if call else None
    return (text, {}) if call is None or options is None else (call[1], dict(options))


def _spelt(value: object) -> str:
    if isinstance(value, tuple):
        return f"c({', '.join(map(_spelt, value))})"
    return value if isinstance(value, str) else repr(float(np.asarray(value))).removesuffix(".0")


@functools.cache
def _configured(family: type[Family], options: tuple[tuple[str, object], ...]) -> type[Family]:
    given = dict(options)
    own = {"link": given.pop("link", family.link)} | (family.configured(**given) if given else {})
    text = f"{family.name}({', '.join(f'{key} = {_spelt(value)}' for key, value in options)})"
    own |= {"text": text, "__reduce__": lambda rows: (of_rows, (text, rows.y, rows.trials))}
    return type(family.__name__, (family,), own)


def of_rows(text: str, y: Array, trials: Array) -> Family:
    """Some responses in a family. Pickles name this function."""
    return named(text)(y, trials)
