"""Simulated data, and comparisons with the dense reference."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamvi as sv
from streamvi.data.reading import RowSource
from streamvi.data.sources import with_formula
from streamvi.inference import arrays
from streamvi.runtime import host, programs
from tests.dense_mfvb import dense_mfvb

ROOT = Path(__file__).parents[1]
DATA = ROOT / "examples" / "data"


def slow(*parameters):
    return pytest.param(*parameters, marks=pytest.mark.slow)


@contextmanager
def running(way):
    """Run every program "at once" or "compiled", whichever would pay."""
    token = programs.choice.set(way)
    try:
        yield
    finally:
        programs.choice.reset(token)


def public(name):
    return pd.read_csv(DATA / f"{name}.csv")


@host()
def model_matrix(formula, data, weights=None, family="gaussian"):
    return RowSource(*with_formula(formula, data), weights, family).read()


def linear_model(*arguments):
    """The reduced model of the arrays and prior that `sv.mfvb` takes."""
    return jax.jit(arrays.linear_model)(arrays.checked(*arguments, crossed=True))


def table(seed=0):
    """Simulated: 6 schools `h` of 4 classes `g` of 6 rows."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(24), 6)
    x, z = rng.normal(size=(2, len(g)))
    effects = rng.normal(size=(24, 2))
    y = 1 + 2 * x + effects[g, 0] + effects[g, 1] * x + 2 * rng.normal(size=6)[g // 4]
    return pd.DataFrame(
        {
            "y": y + 0.5 * rng.normal(size=len(g)),
            "x": x,
            "z": z,
            "age": rng.integers(1, 60, len(g)),
            "f": rng.choice(list("abc"), len(g)),
            "k": rng.choice(list("uv"), len(g)),
            "w": rng.uniform(0.5, 2, len(g)),
            "g": g,
            "h": g // 4,
        }
    )


def fit_in_memory_and_streamed(formula, source, **options):
    """Both fits, of the data that `source()` gives."""
    return [sv.fit(formula, source(), stream=stream, **options) for stream in (False, True)]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def assert_same_fit(a, b, rtol=1e-6):
    """Equal summaries, whatever the rows are called."""
    a, b = a.summary().to_numpy(), b.summary().to_numpy()
    assert a.shape == b.shape
    assert_allclose(a / b[:, 1:2], b / b[:, 1:2], rtol=rtol, atol=rtol)


@dataclass
class Case:
    """A simulated model with a prior that has no default parts."""

    y: np.ndarray
    X: np.ndarray
    Z: tuple
    codes: tuple
    beta_mean: np.ndarray
    beta_cov: np.ndarray
    noise: tuple
    levels: list

    @property
    def prior(self):
        return sv.Prior(
            beta_mean=self.beta_mean,
            beta_cov=self.beta_cov,
            noise=sv.HalfT(df=self.noise[0], scale=self.noise[1]),
            levels=[sv.HuangWand(df=df, scale=scale) for df, scale in self.levels],
        )

    @property
    def arguments(self):
        return self.y, self.X, self.Z, sv.Groups(*self.codes), self.prior

    def dense(self, **options):
        terms = list(zip(self.Z, self.codes, strict=True))
        return dense_mfvb(
            self.y, self.X, terms, self.beta_mean, self.beta_cov, self.noise, self.levels, **options
        )


def ragged_codes(rng, depth, roots=5, rows=5):
    """Sorted nested codes, with from one to three children a group and from one row a leaf."""
    parents, count = [], roots
    for _ in range(depth - 1):
        parents.append(np.repeat(np.arange(count), rng.integers(1, 4, count)))
        count = len(parents[-1])
    codes = [np.repeat(np.arange(count), rng.integers(1, 2 * rows, count))]
    for parent in reversed(parents):
        codes.insert(0, parent[codes[0]])
    return tuple(codes)


def simulate(rng, codes, qs, p=2):
    n = len(codes[0])

    def columns(width):
        return np.column_stack([np.ones(n), rng.normal(size=(n, width))])[:, :width]

    X, Z = columns(p), tuple(map(columns, qs))
    y = X @ rng.normal(size=p) + 0.7 * rng.normal(size=n)
    for z, code in zip(Z, codes, strict=True):
        y += (z * rng.normal(size=(code.max() + 1, z.shape[1]))[code]).sum(1)
    root = rng.normal(size=(p, p))
    levels = [(rng.uniform(1, 4), rng.uniform(0.5, 3, q)) for q in qs]
    noise = (rng.uniform(1, 4), rng.uniform(0.5, 3))
    return Case(y, X, Z, tuple(codes), rng.normal(size=p), root @ root.T + np.eye(p), noise, levels)


def assert_matches_dense(post, dense, codes, tol=1e-7):
    """Every output: means, covariance and cross-covariance blocks, variance parameters, ELBO."""

    def close(ours, theirs):
        assert np.shape(ours) == np.shape(theirs)
        assert_allclose(ours, theirs, rtol=tol, atol=tol)

    assert post.converged
    close(post.beta.mean, dense["beta_mean"])
    close(post.beta.cov, dense["beta_cov"])
    if dense["noise"]:
        close(post.noise.xi, dense["noise"].xi)
        close(post.noise.scale, dense["noise"].Lambda[0, 0])
    assert_allclose(post.elbo, dense["elbo"][-1], rtol=0, atol=tol)
    p = start = len(dense["beta_mean"])
    positions = []
    for level, effects in enumerate(post.effects):
        close(effects.mean, dense["u_mean"][level])
        close(effects.cov, dense["u_cov"][level])
        close(post.covariances[level].xi, dense["levels"][level].xi)
        close(post.covariances[level].scale, dense["levels"][level].Lambda)
        own = start + np.arange(effects.mean.size).reshape(effects.mean.shape)
        close(effects.cov_beta, dense["cov"][own, :p])
        a_row = np.unique(codes[level], return_index=True)[1]
        for cov, outer, code in zip(effects.cov_ancestors, positions, codes[:level], strict=True):
            close(cov, dense["cov"][own[:, :, None], outer[code[a_row]][:, None]])
        positions.append(own)
        start += own.size


def design_matrix(case):
    """The dense [X Z], with the effects level by level and group by group."""
    wide = [
        (np.eye(code.max() + 1)[code][:, :, None] * z[:, None]).reshape(len(z), -1)
        for z, code in zip(case.Z, case.codes, strict=True)
    ]
    return np.hstack([case.X, *wide])


def blocks_of_dense(case, vector, matrix):
    """Cut a dense vector and matrix into the blocks that the nesting leaves non-zero."""
    p = start = case.X.shape[1]
    levels, positions = [], []
    for z, code in zip(case.Z, case.codes, strict=True):
        own = start + np.arange((code.max() + 1) * z.shape[1]).reshape(-1, z.shape[1])
        a_row = np.unique(code, return_index=True)[1]
        others = [
            own,
            *(at[outer[a_row]] for at, outer in zip(positions, case.codes, strict=False)),
        ]
        diagonal, *ancestors = (matrix[own[:, :, None], other[:, None]] for other in others)
        levels.append(sv.sparse.LevelBlocks(vector[own], diagonal, matrix[own, :p], ancestors))
        positions.append(own)
        start += own.size
    return sv.sparse.Blocks(vector[:p], matrix[:p, :p], levels)


def assert_never_falls(history):
    history = np.asarray(history)
    assert (np.diff(history) >= -1e-12 * np.abs(history[1:]).clip(100)).all()


def two_processes(folder, job):
    """Run a job of process_worker.py, on loopback, and return the exit statuses."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.process_worker", str(port), str(rank), folder, job],
            cwd=ROOT,
            env=environment | {"JAX_PLATFORMS": "cpu"},
        )
        for rank in range(2)
    ]
    try:
        return [worker.wait(600) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
