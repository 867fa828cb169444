"""Everything that is public, pinned. A line of interface.txt may gain options, and never go."""

import argparse
import dataclasses
import inspect
import re
from pathlib import Path

import streamvi as sv
from streamvi.api import cli
from streamvi.api.arrays import ArrayDesign
from streamvi.inference import gibbs, posterior
from streamvi.results.plots.figures import Plots
from tests.helpers import ROOT

RETURNED = [Plots, posterior.Gaussian, posterior.Effects, posterior.Draws]
RETURNED += [gibbs.Chains, gibbs.EffectMoments, posterior.LinearPredictor, ArrayDesign]
MADE_BY_USERS = {sv.File, sv.InverseChiSquared, sv.InverseGWishart}
MADE_BY_USERS |= {sv.sparse.Blocks, sv.sparse.LevelBlocks, sv.fragments.WishartMessage}
MADE_BY_USERS |= {sv.fragments.InverseGWishartPrior, sv.fragments.IteratedInverseGWishart}
MADE_BY_USERS |= {sv.Groups, sv.HalfT, sv.HuangWand, sv.Normal, sv.Prior, sv.MarginalLikelihood}
MADE_BY_USERS |= {sv.sklearn.MixedRegressor, sv.fragments.GaussianMessage, sv.Spline}
JAX_PROTOCOL = {"tree_flatten", "tree_unflatten"}


def signature(function):
    given = inspect.signature(function).parameters.values()
    bare = [a.replace(annotation=a.empty) for a in given if a.name != "self"]
    return str(inspect.Signature(bare))


def members(name, cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("streamvi")]
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    declared = (key for base in ours for key in (*vars(base), *inspect.get_annotations(base)))
    for key in sorted({*fields, *declared} - JAX_PROTOCOL):
        value = None if key in fields else getattr(cls, key, None)
        generated = key.startswith("set_") and key.endswith("_request")
        if (key == "__call__" or not key.startswith("_")) and not generated:
            yield f"{name}.{key}{signature(value) if inspect.isroutine(value) else ''}"


def interface():
    for module in (sv, sv.fragments, sv.sparse, sv.sklearn):
        for key in module.__all__:
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            assert value.__doc__, name
            called = inspect.isfunction(value) or value in MADE_BY_USERS
            yield name + (
                signature(value.__init__ if inspect.isclass(value) else value) if called else ""
            )
            yield from members(name, value) if inspect.isclass(value) else ()
    for cls in RETURNED:
        yield from members(cls.__name__, cls)
    (commands,) = (a for a in cli.parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in {"": cli.parser(), **commands.choices}.items():
        for action in parser._actions:
            words = ["streamvi", command, *(action.option_strings or [action.dest.upper()])]
            if "-h" not in words:
                yield " ".join(filter(None, [*words, "|".join(action.choices or ())]))


def test_the_interface_is_the_pinned_one():
    assert list(interface()) == (Path(__file__).parent / "interface.txt").read_text().splitlines()


def test_every_entry_and_option_is_in_the_reference():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    code = " ".join(re.findall(r"`+([^`]+)`+", text))
    for line in interface():
        entry = (
            line.split(" ", 1)[1]
            if line.startswith("streamvi ")
            else line.split("(")[0].split(".")[-1]
        )
        options = re.findall(r"[(,] ?\**(\w+)", line)
        for word in {*re.findall(r"[-\w]+", entry), *options} - {"__call__", "COMMAND"}:
            assert re.search(rf"(?<![-\w]){word}(?![-\w])", code), f"{word} of {line}"
