"""Fits on a GPU. With none at hand, the CPU is treated as one: the same programs are compiled, and
the same arrays are placed on the device."""

import contextlib
import functools
import io

import jax
import pytest

import streamvi as sv
from streamvi.runtime import devices, programs
from tests.kinds import KINDS, assert_same_answers, fitted, plain, rows

REAL = jax.default_backend() == "gpu"


@contextlib.contextmanager
def on_gpu():
    with pytest.MonkeyPatch.context() as patch:
        if not REAL:
            patch.setattr(devices, "platform", lambda mesh=None: "gpu")
        yield


@functools.cache
def on_cpu(kind):
    """With the results that the comparison needs already worked out."""
    with jax.default_device(jax.devices("cpu")[0]):
        assert_same_answers(fit := plain(kind), fit)
    return fit


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"][: 1 + REAL])
@pytest.mark.parametrize("kind", KINDS if REAL else ["Gaussian, nested", "other families"])
def test_a_gpu_gives_the_answers_of_the_cpu(kind, dtype):
    reference = on_cpu(kind)
    with on_gpu():
        (fit := fitted(kind, dtype=dtype)).save(file := io.BytesIO())
        assert_same_answers(fit, reference, 1e-4 if dtype == "float64" else 0.05)
    assert_same_answers(sv.load(io.BytesIO(file.getvalue())), fit)


def test_running_out_of_memory_on_the_device_says_what_to_do(monkeypatch):
    def exhausted(*_, **__):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 80GiB.")

    monkeypatch.setattr(programs.program, "run", exhausted)
    with pytest.raises(MemoryError, match="stream=True"):
        fitted("smooths")


@pytest.mark.slow
def test_where_float32_has_too_few_digits_the_fit_says_so_and_is_still_right():
    data = rows().assign(y=1e-5 * rows().y + rows().g % 7)
    with pytest.warns(sv.FitWarning, match="float32 has too few digits"):
        fit = sv.fit("y ~ x + (1 | g)", data, dtype="float32")
    assert_same_answers(fit, sv.fit("y ~ x + (1 | g)", data), 0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"dtype": "float16"}, "dtype must be"), ({"dtype": "f4", "method": "gibbs"}, "in float64")],
)
def test_a_precision_that_cannot_be_had_is_refused(options, message):
    with pytest.raises(sv.InputError, match=message):
        fitted("smooths", **options)
