"""Every array function fits inside other people's JAX code."""

import decimal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from catalogue import CATALOGUE
from numpy.testing import assert_allclose
from reference import ROOT, ordinary, python

import pcs_jax as pcs
from pcs_jax._arrays.batching import vectorize, with_few_axes
from pcs_jax._arrays.platform import cpu_route

SCRIPT = ROOT / "tests" / "transformations.py"


@pytest.mark.parametrize(
    "name",
    [x if x == "pcs" else pytest.param(x, marks=pytest.mark.slow) for x in CATALOGUE],
)
def test_every_spelling_under_the_strict_modes(name):
    assert f"passed {name}" in python(SCRIPT, name, devices=2)


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["eb", "multilevel", "gamma_poisson", "covariance", "weighted rows", "limits", "limit draws"],
)
def test_a_batch_with_five_axes_does_not_crash(name):
    assert f"passed {name}" in python(SCRIPT.with_name("many_axes.py"), name)


@pytest.mark.parametrize("batch", [(2, 3, 4), (2, 1, 3, 2), (3, 0, 2)])
def test_many_axes_broadcast_in_every_pattern(rng, batch):
    rows = jax.jit(vectorize(lambda a, b, c: a @ b + c, [2, 1, 0]))
    for _ in range(12):
        a, b, c = (tuple(np.where(rng.random(len(batch)) < 0.5, batch, 1)) for _ in range(3))
        a, b, c = rng.normal(size=(*a, 2, 3)), rng.normal(size=(*b[1:], 3)), rng.normal(size=c)
        assert_allclose(rows(a, b, c), (a @ b[..., None])[..., 0] + c[..., None], strict=True)


def test_merging_axes_copies_nothing_that_replications_share():
    seen = []
    record = with_few_axes(lambda *arrays: seen.extend(x.shape for x in arrays), [1, 2])
    record(jnp.zeros((2, 3, 50, 4)), jnp.zeros((2, 3, 1, 4, 4)))
    assert seen == [(6, 50, 4), (6, 1, 4, 4)]


@pytest.mark.parametrize(
    "column",
    [
        list,
        np.array,
        pd.Series,
        pl.Series,
        pa.array,
        lambda x: pa.chunked_array([x]),
        lambda x: pd.array(x, "Int64"),
        lambda x: np.array(x, ">u8"),
        lambda x: list(map(decimal.Decimal, x)),
    ],
)
def test_large_integers_do_not_wrap_in_any_column(column):
    big = column([3 * 10**9] * 2 + [5 * 10**9] * 2)
    with jax.enable_x64(False):
        assert_allclose(pcs.summarize(big, [0, 0, 1, 1], 2, weights=big).mean, [3e9, 5e9])
        cells = pcs.Cells(big, big, big)
        assert_allclose([cells.mean, cells.variance, cells.count], [[3e9, 3e9, 5e9, 5e9]] * 3)
        assert_allclose(pcs.Cells.from_counts(big, exposure=big).count, [3e9, 3e9, 5e9, 5e9])
        with pytest.raises(TypeError, match="group must hold integer"):
            pcs.summarize([1.0, 2, 3, 4], big, 2)


def test_columns_keep_their_float_type_and_their_gaps():
    assert pcs.Cells(pl.Series([1, 2], dtype=pl.Float32), 1, 2).mean.dtype == np.float32
    for column in (
        pd.array([1, None, 3], "Int64"),
        pl.Series([1, None, 3]),
        pa.array([1, None, 3]),
    ):
        assert pcs.summarize(column, [0, 0, 0], 1).mean == 2
    with pytest.raises(TypeError, match="y must be an array of real"):
        pcs.summarize(pd.Series(["1", "2"]), [0, 0], 1)
    assert_allclose(jax.jit(lambda x: pcs.Cells([x, 3 * 10**9], 1, 2).mean)(1.0), [1, 3e9])


@pytest.mark.parametrize("x64", [False, True])
def test_a_large_array_is_copied_whole_and_may_be_donated(rng, x64):
    given = rng.normal(size=(4, 2**18)).T
    expected = given.astype(float if x64 else np.float32)
    with jax.enable_x64(x64):
        traced, mean = jax.jit(lambda: pcs.Cells(given, 1, 2).mean)(), pcs.Cells(given, 1, 2).mean
        given[...] = 0
        assert mean.dtype == expected.dtype and not mean.committed
        assert_allclose(traced, expected, rtol=0)
        assert_allclose(jax.jit(jnp.negative, donate_argnums=0)(mean), -expected, rtol=0)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_running_total_in_a_scan(rng, weighted):
    y, group = rng.normal(size=(5, 20)), rng.integers(3, size=(5, 20))

    def summary(y, group):
        return pcs.summarize(y, group, 3, weights=y**2 if weighted else None, variance="pooled")

    def add(total, chunk):
        return pcs.merge(total, summary(*chunk)), None

    total, _ = jax.lax.scan(add, summary(y[0, :0], group[0, :0]), (y, group))
    assert_allclose(total.variance, summary(y.ravel(), group.ravel()).variance)
    assert total.status == 0


def test_scratch_memory_is_bounded_however_a_batch_is_spelled():
    def mallows(*data):
        return pcs.shrink(pcs.Cells(*data), "mallows").estimate.sum()

    def risk(*data):
        return pcs.asymptotic_risk(*data[:2]).sum()

    data = [jax.ShapeDtypeStruct((10**5, 9), np.float32)] * 3
    for spelled in (jax.grad(mallows), jax.vmap(jax.grad(mallows)), jax.vmap(jax.grad(risk))):
        memory = jax.jit(spelled).lower(*data).compile().memory_analysis()
        assert memory.temp_size_in_bytes < 15 * memory.argument_size_in_bytes


def test_a_method_may_close_over_a_traced_value(rng):
    cells = pcs.Cells(*ordinary(rng, 3, 4))

    def loss(share):
        class Scaled(pcs.Method):
            def fit(self, problem):
                return pcs.Smoother(lambda mean: share * mean)

        return pcs.shrink(cells, Scaled()).estimate.sum()

    assert_allclose(jax.jit(jax.grad(loss))(0.5), cells.mean.sum())


@pytest.mark.parametrize(("spec", "batch"), [("b, 4", (7,)), ("a, 2, b, 4", (3, 2, 5))])
def test_export_with_a_batch_of_any_length(rng, spec, batch):
    shapes = [jax.ShapeDtypeStruct(jax.export.symbolic_shape(spec), float)] * 3
    exported = jax.export.export(jax.jit(CATALOGUE["pcs"]))(*shapes)
    data = ordinary(rng, *batch, 4)
    assert_allclose(exported.call(*data), CATALOGUE["pcs"](*data))


def test_an_optimizer_with_parameters_of_its_own_is_refused():
    method = pcs.Ridge(optimizer=optax.lookahead(optax.sgd(0.1), 5, 0.5))
    with pytest.raises(TypeError, match="plain array of parameters"):
        pcs.shrink(pcs.Cells([0.0, 1, 2], 1, 5), method)


@pytest.mark.parametrize("size", [4, 50])
@pytest.mark.optimized
@pytest.mark.slow
def test_the_accelerators_shape_loses_nothing_at_a_large_offset(rng, size):
    mean, variance, count = ordinary(rng, 64, size)
    variance[::4, 1], count[1::4, 0] = 0, 0
    mean[2::4, 0], variance[2::4, 0] = 1e4, 1e10
    data = [np.float32(x) for x in (1e4 + mean, variance, count)]
    y, group = np.float32(1e4 + rng.normal(size=20_000)), rng.integers(20 * size, size=20_000)

    @eqx.filter_jit
    def results(data, y):
        cells = pcs.Cells(*data)
        rows = [pcs.summarize(y, group % j, j).variance for j in (size, 20 * size)]
        gradient = jax.grad(lambda m: (pcs.shrink(pcs.Cells(m, *data[1:])).estimate[:, 2]).sum())
        return pcs.weights(cells), pcs.risk_estimate(cells), gradient(data[0]), rows

    exact = results(*jax.tree.map(lambda x: jnp.asarray(x, float), (data, y)))
    with cpu_route("accelerator"):
        found = results(data, y)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, exact)), strict=True):
        assert_allclose(ours, theirs, rtol=2e-3, atol=2e-5)
