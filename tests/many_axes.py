"""Takes entries of the catalogue through batches with many axes, which can crash the process."""

import sys

import chex
import jax
import numpy as np
from catalogue import CATALOGUE, cells_allowed, with_gradient
from reference import ordinary

BATCH = (5, 4, 1, 9, 9)


def run(name):
    function = jax.jit(with_gradient(CATALOGUE[name]))
    flat = ordinary(np.random.default_rng(0), np.prod(BATCH), cells_allowed(name, 20))
    flat = [np.float32(x) for x in flat]
    found, expected = function(*(x.reshape(*BATCH, -1) for x in flat)), function(*flat)
    chex.assert_trees_all_close(*jax.tree.map(np.ravel, (found, expected)), rtol=2e-3, atol=2e-3)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        run(name)
        print("passed", name, flush=True)
