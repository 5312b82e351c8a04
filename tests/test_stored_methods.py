"""Methods and cells that were saved, trained or not, load again."""

import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pcs_jax as pcs

WITH_PARAMETERS = {
    "pcs": lambda: pcs.PCS(0.1),
    "ridge": lambda: pcs.Ridge(0.1),
    "grr": lambda: pcs.GeneralizedRidge(np.full(3, 0.1)),
    "kernel": lambda: pcs.Kernel([0.1, 0.2, 0.3]),
    "fixed": lambda: pcs.Fixed(np.full((3, 3), 0.1), first_stage=np.arange(3)),
}


def reloaded(tree, like):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, tree)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, like)


@pytest.mark.parametrize("name", WITH_PARAMETERS)
@pytest.mark.parametrize("trained_in_x64", [False, True])
@pytest.mark.parametrize("loaded_in_x64", [False, True])
def test_a_trained_method_loads_into_a_fresh_one(name, trained_in_x64, loaded_in_x64):
    make = WITH_PARAMETERS[name]
    with jax.enable_x64(trained_in_x64):
        trained = eqx.apply_updates(make(), jax.tree.map(lambda x: jnp.ones(x.shape), make()))
    with jax.enable_x64(loaded_in_x64):
        jax.tree.map(assert_array_equal, reloaded(trained, make()), trained)
        untrained = jax.tree.leaves(reloaded(make(), make()))[0]
    assert float(untrained.flat[0]) == 0.1


def test_cells_pickled_before_counts_existed_still_work():
    cells = pcs.Cells([1.0, 2.0, 4.0], 1.0, 5.0)
    expected = pcs.shrink(cells).estimate
    del vars(cells)["counted"]
    loaded = pickle.loads(pickle.dumps(cells))
    assert loaded.counted is None
    assert_array_equal(pcs.shrink(loaded).estimate, expected)
    assert len(jax.tree.leaves(loaded)) == 3
