"""No call from Python reaches a kernel with arrays that it does not expect."""

import dataclasses
import shutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import cells_for, method_for
from numpy.testing import assert_allclose, assert_array_equal
from reference import ROOT, ordinary, python

import pcs_jax as pcs
from pcs_jax._arrays.platform import cpu_route
from pcs_jax._kernels import library
from pcs_jax._kernels.signature import fits
from pcs_jax._methods.registry import named_methods

BRIDGE, DETAIL = library.load()
pytestmark = pytest.mark.skipif(BRIDGE is None, reason=DETAIL)
BATCH, J = 9, 5
ROUTE = "from pcs_jax._kernels.library import describe_route as d; print(d())"
GIVEN = {
    "given eb": pcs.EmpiricalBayes(tau2=0.5),
    "given trend": pcs.TrendEmpiricalBayes(tau2=0.5),
    "given ridge": pcs.Ridge(2.0),
    "given grr": pcs.GeneralizedRidge(np.ones(J)),
    "given kernel": pcs.Kernel(np.ones(J)),
    "given beta": pcs.BetaBinomial(alpha=2.0, beta=3.0),
    "given gamma": pcs.GammaPoisson(alpha=2.0, beta=3.0),
}
WITH_KERNELS = [name for name, cls in named_methods().items() if "_kernels" in vars(cls)]


def replacements(rng):
    """Scalars, integers, other float types and other shapes, some of which do not broadcast."""
    yield from (2.0, 2, True, np.float32(2), jnp.array(2), np.float16([2]))
    for shape in [(1,), (J,), (BATCH,), (BATCH, 1), (2, 1, J), (BATCH, J), (J - 1,), (0,)]:
        yield rng.integers(1, 4, shape).astype(rng.choice([np.int8, np.int64, np.float32, float]))


def with_field(tree, field, value):
    return eqx.tree_at(lambda x: getattr(x, field), tree, value, is_leaf=lambda x: x is None)


def assert_same_or_both_raise(function, cells, method):
    def outcome():
        try:
            return jax.device_get(jax.tree.leaves(function(cells, method)))
        except (TypeError, ValueError) as error:
            return str(error)

    found = outcome()
    with cpu_route("jax"):
        expected = outcome()
    if isinstance(expected, str):
        assert found == expected
    else:
        for ours, theirs in zip(found, expected, strict=True):
            assert_allclose(ours, theirs, 1e-4, 1e-5, strict=True)


@pytest.mark.parametrize(
    "name", [x if x == "pcs" else pytest.param(x, marks=pytest.mark.slow) for x in WITH_KERNELS]
)
def test_any_field_of_the_cells_may_be_replaced(name, rng):
    """Each case compiles twice, so a seeded few of the values stand for all."""
    method = method_for(name, J)
    cells = cells_for(method, *ordinary(rng, BATCH, J))
    function = pcs.intervals if name == "ols" else pcs.shrink
    for field in ("mean", "variance", "count", "dof", "status", "covariance"):
        values = list(replacements(rng))
        for index in rng.choice(len(values), 3 if name in ("pcs", "ols") else 1, replace=False):
            assert_same_or_both_raise(function, with_field(cells, field, values[index]), method)


@pytest.mark.parametrize(
    "name", [x if x == "pcs" else pytest.param(x, marks=pytest.mark.slow) for x in ["pcs", *GIVEN]]
)
def test_any_field_of_a_method_may_be_replaced(name, rng):
    method = GIVEN.get(name, pcs.PCS())
    cells = cells_for(method, *ordinary(rng, BATCH, J))
    for field in dataclasses.fields(method):
        for value in () if field.metadata.get("static") else replacements(rng):
            assert_same_or_both_raise(pcs.shrink, cells, with_field(method, field.name, value))


@pytest.mark.parametrize("value", [2.0, 2, jnp.array(2)])
@pytest.mark.parametrize("route", ["kernels", "jax"])
def test_a_replaced_field_means_what_it_does_in_the_constructor(value, route, rng):
    mean, variance, count = ordinary(rng, BATCH, J)
    cells = pcs.Cells(mean, variance, count)
    with cpu_route(route):
        found = pcs.shrink(
            with_field(cells, "variance", value), with_field(pcs.PCS(), "strength", value)
        )
        expected = pcs.shrink(pcs.Cells(mean, 2, count), pcs.PCS(2.0))
    assert not found.status.any()
    assert_allclose(found.estimate, expected.estimate, rtol=1e-12)


CELL, STATUS, SCALAR = np.ones(J), np.int8(0), np.float64(1)


@pytest.mark.parametrize(
    ("kernel", "operands", "results"),
    [
        ("pcs.estimates", [CELL] * 3 + [STATUS], [CELL, STATUS]),
        ("pcs.estimates", [CELL] * 3 + [STATUS] + [SCALAR] * 20, [CELL, STATUS]),
        ("pcs.estimates", [CELL] * 3 + [STATUS, np.int64(2)], [CELL, STATUS]),
        ("pcs.estimates", [CELL] * 3 + [STATUS, np.float32(2)], [CELL, STATUS]),
        ("pcs.estimates", [CELL, CELL[:1], CELL, STATUS, SCALAR], [CELL, STATUS]),
        ("pcs.estimates", [CELL] * 3 + [STATUS, SCALAR], [CELL[1:], STATUS]),
        ("pcs.estimates", [CELL] * 3 + [STATUS, SCALAR], [CELL[:0], STATUS]),
        ("pcs.estimates", [CELL] * 3 + [STATUS, SCALAR], [CELL]),
        ("pcs.estimates", [CELL[:0]] * 3 + [STATUS, SCALAR], [CELL[:0], STATUS]),
        ("pcs.target", [CELL] * 3 + [STATUS, SCALAR, np.ones((J, 9))], [CELL, STATUS]),
        ("mallows.search", [np.ones(10)] * 3, [np.ones(10), STATUS]),
        ("ols.intervals", [CELL] * 3 + [STATUS, np.ones(24)], [CELL, CELL, STATUS]),
    ],
)
def test_both_sides_refuse_other_arrays(kernel, operands, results):
    assert not any(fits(x, operands, results) for x in library.signatures(kernel))
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in results]
    call = jax.ffi.ffi_call(library.target_name(), types)
    with pytest.raises(Exception, match="for arrays of these types and shapes"):
        jax.block_until_ready(call(*operands, kernel=kernel, batch_rank=np.int64(0)))


@pytest.mark.parametrize("edited", [None, "_kernels/src/rules.h", "_methods/pcs.py"])
def test_only_kernels_built_from_these_sources_load(edited, tmp_path):
    for copy in ("clone", "install"):
        unwanted = shutil.ignore_patterns("*.so", "__pycache__")
        shutil.copytree(ROOT / "pcs_jax", tmp_path / copy / "pcs_jax", ignore=unwanted)
    for name in ("bridge", DETAIL):
        shutil.copy(library._find(name), tmp_path / "install/pcs_jax/_kernels")
    if edited:
        with (tmp_path / "clone/pcs_jax" / edited).open("a") as file:
            file.write("\n")
    # Without an editable install's own folder and import hook.
    code = f"""
import sys
from pathlib import Path
sys.meta_path[:] = [x for x in sys.meta_path if isinstance(x, type)]
import jax
sys.path[:] = ["clone", "install", *(x for x in sys.path if not Path(x, "pcs_jax").exists())]
{ROUTE}"""
    said = python("-c", code, cwd=tmp_path)
    assert ("built from other sources" if edited else "route: CPU kernels") in said


def test_kernels_that_cannot_be_registered_leave_the_jax_code():
    code = f"""
import jax, pcs_jax as pcs
def refuse(*arguments, **options):
    raise jax.errors.JaxRuntimeError("FFI version 0.0 is too old")
jax.ffi.register_ffi_target = refuse
print(pcs.shrink(pcs.Cells([0.0, 2], 1, 1)).estimate[0])
{ROUTE}"""
    estimate, said = python("-c", code).splitlines()
    assert_allclose(float(estimate), 1 / 3, rtol=1e-6)
    assert (
        "JAX code (slower" in said and "too old" in said and "--force-reinstall --no-deps" in said
    )


def test_the_switch_and_the_route_in_words():
    assert "JAX code (PCS_JAX_NATIVE=0" in python("-c", ROUTE, PCS_JAX_NATIVE="0")
    narrowest = library.runnable_widths(BRIDGE)[0]
    assert f"CPU kernels ({narrowest})" in python("-c", ROUTE, PCS_JAX_NATIVE=narrowest)
    with pytest.raises(AssertionError, match="PCS_JAX_NATIVE must be"):
        python("-c", ROUTE, PCS_JAX_NATIVE="off")


@pytest.mark.parametrize("name", ["pcs", "eb"])
def test_a_kernels_derivative_transposes_both_ways(name, rng):
    def estimate(y):
        return pcs.shrink(pcs.summarize(y, np.arange(12) % 4, 4), name).estimate

    y, change, goal = (
        rng.normal(size=12) + np.arange(12) % 4,
        rng.normal(size=12),
        rng.normal(size=4),
    )

    @jax.jit
    def run(y):
        value, pull = jax.vjp(estimate, y)
        push = jax.linear_transpose(lambda x: pull(x)[0], value)
        solved, _ = jax.scipy.sparse.linalg.gmres(
            lambda x: x + push(pull(x)[0])[0], goal, tol=1e-12
        )
        return push(change)[0], solved, jax.jacrev(estimate)(y)

    pushed, solved, jacobian = run(y)
    assert_allclose(pushed, jacobian @ change, atol=1e-10)
    assert_allclose(solved + jacobian @ jacobian.T @ solved, goal, atol=1e-8)


@pytest.mark.parametrize(("rows", "cells"), [(6, 2), (400, 2), (400, 20)])
@pytest.mark.parametrize("weighted", [False, True])
def test_rows_whose_variance_overflows_get_a_status(rows, cells, weighted, rng):
    y = np.float32(rng.normal(size=(2, rows)) * [[1e21], [1e15]])
    weights = np.ones(rows, np.float32) if weighted else None
    for route in ("kernels", "jax"):
        with cpu_route(route):
            found = pcs.summarize(y, np.arange(rows) % cells, cells, weights=weights)
        assert_array_equal(found.status, [pcs.Status.NOT_FINITE, 0])
