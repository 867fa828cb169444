"""Fits on several virtual CPU devices, and programs lowered for CUDA."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamvi as sv
from streamvi.api.cli import main
from streamvi.inference import arrays
from streamvi.inference.sweeps import sweep
from streamvi.linalg import layout
from streamvi.linalg.reduction import absorb, reduce_rows
from streamvi.runtime import devices
from tests.helpers import (
    DATA,
    assert_matches_dense,
    assert_same_fit,
    ragged_codes,
    simulate,
    table,
)

FORMULA = "y ~ x + (1 + x | h/g)"


@pytest.mark.slow
def test_uneven_shards_and_an_empty_one_give_the_fit_of_one_device(tmp_path):
    data = table().assign(h=lambda d: d.h.clip(upper=1))
    one, many = (sv.fit(FORMULA, data, device=device) for device in (None, "all"))
    assert sorted(many._record.model.tree.counts[-1]) == [0, 4, 20]
    assert {a.device for a in many._record.model.placed().rows.grouped.addressable_shards} == set(
        jax.devices()
    )
    assert_same_fit(many, one)
    pd.testing.assert_frame_equal(many.random_effects("g"), one.random_effects("g"), atol=1e-6)
    many.save(tmp_path / "model.svi")
    assert_allclose(sv.load(tmp_path / "model.svi").predict(data), one.predict(data), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "vmp", "intervals": "mean-field", "tol": 1e-9},
        {"intervals": "exact", "draws": 256, "stream": True},
    ],
)
def test_other_methods_take_several_devices(options):
    one, many = (
        sv.fit("y ~ x + (1 | g)", table(), device=device, **options)
        for device in (None, "cpu:1,cpu:2")
    )
    assert_same_fit(many, one)


@pytest.mark.slow
def test_gibbs_takes_several_devices():
    fit = sv.fit(
        "y ~ x + (1 | g)", table(), device="all", method="gibbs", chains=2, draws=400, warmup=50
    )
    reference = sv.fit("y ~ x + (1 | g)", table()).summary()
    assert (abs(fit.summary()["mean"] - reference["mean"]) < 0.25 * reference.sd).all()


@pytest.mark.slow
def test_arrays_and_their_gradients_on_several_devices(x64):
    rng = np.random.default_rng(0)
    case = simulate(rng, ragged_codes(rng, 2), (1, 2))
    y, X, Z, groups, prior = case.arguments

    def loss(y, groups):
        post = sv.mfvb(y, X, Z, groups, prior, tol=1e-10)
        return post.elbo + (post.effects[1].mean ** 2).sum() + post.covariances[0].scale.sum(), post

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    slope, post = gradient(y, sv.Groups(*case.codes, device=jax.devices()))
    assert_matches_dense(post, case.dense(), case.codes)
    assert_allclose(slope, gradient(y, groups)[0], atol=1e-9)


def test_shards_are_balanced_by_work():
    towns = np.random.default_rng(0).permutation([900, 800, 700, 500, 300, *[3] * 400])
    district = np.repeat(np.arange(len(towns)), towns)
    counts = sv.Groups(district, np.arange(len(district)), device="all")._index.layout.tree.counts[
        -1
    ]
    assert counts.sum() == len(district)
    assert np.ptp(counts) <= 6


def traffic(groups_per_district):
    """The number of values in each collective operation of a compiled sweep."""
    town = np.arange(30 * groups_per_district)
    groups = sv.Groups(town // groups_per_district, town, device="all")
    X = np.random.default_rng(0).normal(size=(len(town), 2))
    shapes = jax.eval_shape(arrays.linear_model, arrays.checked(X[:, 0], X, (X, X), groups))
    model = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
    placed = model.placed()
    text = jax.jit(sweep).lower(placed, np.eye(5)).compile().as_text()
    kinds = (
        "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter|collective-broadcast"
    )
    return sorted(
        math.prod(map(int, filter(None, shape.split(","))))
        for result in re.findall(rf"= (.*?) (?:{kinds})(?:-start)?\(", text)
        for shape in re.findall(r"\[([\d,]*)\]", result)
    )


@pytest.mark.slow
def test_only_small_sums_cross_devices_in_a_sweep(x64, monkeypatch):
    monkeypatch.setattr(layout, "block_size", lambda mesh: 500)
    # A log determinant, 8 scatter entries, a triangle from each device, the entries' forms in β,
    # and the two parts of their covariance.
    assert traffic(10) == traffic(300) == [1, 8, 3 * 3 * 3, 8 * 3 * 3, 2 * 8 * 8]


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("tpu", "no device 'tpu'. JAX has: cpu:0, cpu:1, cpu:2"),
        ("cpu:7", "no device 'cpu:7'"),
        ("cpu:x", "no device"),
        ("", "no device"),
        ("cpu,cpu:0", "distinct"),
        (2, "device must be"),
        ([], "device must be"),
    ],
)
def test_a_device_that_is_absent_is_named(device, message):
    with pytest.raises(sv.InputError, match=message):
        sv.fit(FORMULA, table(), device=device)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_the_command_line_says_how_to_get_a_gpu(capsys):
    words = ["fit", str(DATA / "sleepstudy.csv"), "Reaction ~ (1 | Subject)", "--no-cache"]
    assert main([*words, "--device", "gpu"]) == 2
    assert re.search(r"no device 'gpu'.*\[cuda\]", capsys.readouterr().err)


def cuda_programs():
    """For 60,000 towns in 3,000 districts, in float32, where products would default to TF32."""
    town = np.repeat(np.arange(60_000), 1 + np.arange(60_000) % 7)
    groups = sv.Groups(town // 20, town)
    shuffled = sv.Groups(np.random.default_rng(0).permutation(town))
    y, X = (jax.ShapeDtypeStruct((len(town), *shape), jnp.float32) for shape in [(), (6,)])

    def fit(method):
        return lambda y, X: method(y, X, (X[:, :2], X[:, :2]), groups)

    def reduce(y, X):
        batch = absorb(jnp.zeros((2, 6, 60_000)), X.T, jnp.asarray(town))
        return batch, *(reduce_rows(X.T, g._index.layout, 2) for g in (groups, shuffled))

    def loss(y, X):
        post = fit(sv.mfvb)(y, X)
        return post.elbo + post.effects[1].mean.sum()

    programs = {"rows": reduce, "mfvb": fit(sv.mfvb), "vmp": fit(sv.vmp)}
    return programs | {"gradient": jax.grad(loss, (0, 1))}, (y, X)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rows", "mfvb", "vmp", "gradient"])
def test_programs_lower_for_cuda(name, monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda mesh=None: "gpu")
    programs, arguments = cuda_programs()
    text = jax.export.export(jax.jit(programs[name]), platforms=["cuda"])(*arguments).mlir_module()

    calls = set(re.findall(r"custom_call @([\w$.]+)", text))
    assert calls
    assert all(call.startswith(("cu", "Sharding")) for call in calls), calls
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)|python_\w*callback", text)

    # Every counted loop is short, apart from that over sweeps.
    counts = set()
    for function in text.split("func.func"):
        if function.startswith(" private @chlo.scan"):  # the portable form of JAX's own cumsum
            continue
        constants = dict(re.findall(r"(%\w+) = stablehlo.constant dense<(\d+)>", function))
        for condition in re.findall(r"\bcond \{(.*?)\} do \{", function, re.DOTALL):
            counts.add(int(constants[re.search(r"compare +LT, %\w+, (%\w+)", condition)[1]]))
    assert counts or name == "rows"
    assert max(counts - {200, 20_000}, default=0) <= 16, counts

    products = re.findall(r"stablehlo\.dot_general .*", text)
    assert products or name == "rows"
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
