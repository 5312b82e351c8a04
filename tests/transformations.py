"""Takes entries of the catalogue through JAX's transformations. Needs two CPU devices."""

import gc
import re
import sys

import chex
import jax
import numpy as np
from catalogue import CATALOGUE, cells_allowed, with_gradient
from jax.sharding import AxisType, NamedSharding
from reference import ordinary

from pcs_jax._arrays.platform import cpu_route

SPLIT = jax.P("batch")
MESH = jax.make_mesh((2,), ("batch",), (AxisType.Explicit,))


def spellings(function):
    """Two ways to the value and gradient over two devices, which between them take every path."""
    yield jax.shard_map(with_gradient(jax.vmap(function)), in_specs=SPLIT, out_specs=SPLIT)
    yield with_gradient(function)


def run_small(name):
    function = CATALOGUE[name]
    data = [np.float32(x) for x in ordinary(np.random.default_rng(0), 4, cells_allowed(name, 5))]
    with jax.set_mesh(MESH):
        placed = jax.device_put(data, NamedSharding(MESH, SPLIT))
        first, second = jax.device_get([jax.jit(f)(*placed) for f in spellings(function)])
    chex.assert_tree_all_finite(first)
    chex.assert_trees_all_close(first, second, rtol=2e-3, atol=2e-3)

    with cpu_route("accelerator"):
        exported = jax.export.export(jax.jit(function))(*data)
    for plain in (function, exported.call):
        np.testing.assert_allclose(plain(*map(jax.numpy.asarray, data)), first[0], 2e-3, 2e-3)


def lower_large(name):
    """Past every threshold: of cells, of problems in a block, and of an accelerator's memory."""
    function, shape = CATALOGUE[name], (2**17, cells_allowed(name, 17))
    for spelled in spellings(function):
        argument = jax.ShapeDtypeStruct(shape, np.float32, sharding=NamedSharding(MESH, SPLIT))
        with jax.set_mesh(MESH):
            text = jax.jit(spelled).lower(*[argument] * 3).as_text()
        # A batched call into LAPACK can hang.
        assert not re.search(r"@lapack_.*: \(tensor<(?!1x)\d+x\d+x\d+x", text)
    argument = jax.ShapeDtypeStruct(shape, np.float32)
    export = jax.export.export(jax.jit(function), platforms=["cpu", "cuda"])
    text = export(*[argument] * 3).mlir_module()
    assert "callback" not in text and "pcs_jax_kernel" not in text


if __name__ == "__main__":
    gc.set_threshold(200_000)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_debug_nans", True)
    for name in sys.argv[1:]:
        run_small(name)
        lower_large(name)
        print("passed", name, flush=True)
