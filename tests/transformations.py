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
MESHES = {
    kind: jax.make_mesh((2,), ("batch",), (kind,)) for kind in (AxisType.Auto, AxisType.Explicit)
}


def spellings(function):
    """Each spelling's name, mesh and function. Every one gives the same."""
    both = with_gradient(function)
    mapped = jax.shard_map(with_gradient(jax.vmap(function)), in_specs=SPLIT, out_specs=SPLIT)
    yield "shard_map of grad of vmap", MESHES[AxisType.Explicit], mapped
    yield "an explicit mesh", MESHES[AxisType.Explicit], both
    yield "vmap of grad, on two devices", MESHES[AxisType.Auto], jax.vmap(both)


def run_small(name):
    function = CATALOGUE[name]
    data = [np.float32(x) for x in ordinary(np.random.default_rng(0), 4, cells_allowed(name, 5))]
    expected = jax.device_get(jax.jit(with_gradient(function))(*data))
    chex.assert_tree_all_finite(expected)

    def check(found, spelling):
        chex.assert_trees_all_close(
            jax.device_get(found), expected, rtol=2e-3, atol=2e-3, custom_message=spelling
        )

    for spelling, mesh, spelled in spellings(function):
        with jax.set_mesh(mesh):
            check(jax.jit(spelled)(*jax.device_put(data, NamedSharding(mesh, SPLIT))), spelling)
    with cpu_route("accelerator"):
        exported = jax.export.export(jax.jit(with_gradient(function)))(*data)
    check(exported.call(*data), "the accelerator's shape, exported")
    # Called directly, as a script would.
    np.testing.assert_allclose(function(*map(jax.numpy.asarray, data)), expected[0], 2e-3, 2e-3)


def lower_large(name):
    """Past every threshold: of cells, of problems in a block, and of an accelerator's memory."""
    function, shape = CATALOGUE[name], (2**17, cells_allowed(name, 17))
    for _, mesh, spelled in spellings(function):
        argument = jax.ShapeDtypeStruct(shape, np.float32, sharding=NamedSharding(mesh, SPLIT))
        with jax.set_mesh(mesh):
            text = jax.jit(spelled).lower(*[argument] * 3).as_text()
        # A batched call into LAPACK can hang.
        assert not re.search(r"@lapack_.*: \(tensor<\d+x\d+x\d+x", text)
    argument = jax.ShapeDtypeStruct(shape, np.float32)
    export = jax.export.export(jax.jit(with_gradient(function)), platforms=["cpu", "cuda"])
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
